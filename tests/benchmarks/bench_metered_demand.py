"""The four faults of the paper's case in closed loop, with true demand 30 % off the model's."""

from ssr.config.loading import load_site
from tests.benchmarks.scorecard import Scorecard
from tests.simulation.demand import restoration
from tests.simulation.test_ieee123 import FOUR_FAULTS

STEPS = 12

card, site = Scorecard(), load_site("ieee123")
outage = [fault.model_copy(update={"at_s": 200.0}) for fault in FOUR_FAULTS]
card.table(
    f"Nominal energy in the {STEPS} steps after the faults",
    *("True demand", "The controller knows", "kWh", "Against the truth", "Final kW", "Limits broken"),
)
for scale in (0.7, 1.3):
    found = {knows: restoration(site, scale, outage, knows, STEPS) for knows in ("truth", "meters", "model")}
    for knows, one in found.items():
        share = one.kwh / found["truth"].kwh
        card.row(
            f"{scale:.0%}", knows, f"{one.kwh:.1f}", f"{share:.1%}", f"{one.final_kw:.0f}", len(one.broken)
        )
    card.holds(f"meters at {scale:.0%}", found["meters"].broken)
    card.expect(found["meters"].kwh >= 0.97 * found["truth"].kwh, f"within 3 % at {scale:.0%}")
card.finish()
