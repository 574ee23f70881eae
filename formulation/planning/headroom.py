"""How much more the live network could give at each switch that leads out of it."""

from ssr.formulation.milp.routes import Routes
from ssr.formulation.powerflow.check import Checked

UNRATED_KVA = 1e5


def spare_kva(routes: Routes, present: Checked) -> dict[int, float]:
    """By route that leaves the grid: the least that a conductor on its way has to spare, for each phase."""
    return {}
