"""The restoration problem's contents."""

from collections.abc import Sequence

from ssr.formulation.milp.constraints import energy, islands, network, units
from ssr.formulation.milp.matrices import Matrices, assemble
from ssr.formulation.milp.objective import set_objective
from ssr.formulation.milp.variables import Model


def build(
    model: Model, rows: Sequence[network.NetworkRow] = (), cuts: Sequence[network.BackOff] = ()
) -> Matrices:
    islands.one_feed(model)
    islands.sequence(model)
    islands.fixed_switches(model)
    islands.supplied_loads(model)
    islands.supplied_followers(model)
    islands.no_reversal(model)
    if not model.horizon.shedding:
        islands.precedence(model)
    if model.machines:
        units.output(model)
        units.minimum(model)
        units.easing(model)
        units.load_step(model)
        units.ramp(model)
        units.overload(model)
        units.unbalance(model)
        units.apparent_power(model)
        units.reserve(model)
        energy.sustained_energy(model)
        energy.charge_room(model)
        energy.reconnection(model)
    network.voltage(model, rows)
    network.capacity(model, rows)
    network.back_off(model, cuts)
    set_objective(model)
    return assemble(model.program)
