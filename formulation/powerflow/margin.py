"""The room that a transfer on the grid must leave, where demand was measured."""

from dataclasses import dataclass

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.nodal import Nodal
from ssr.formulation.state.operating_point import OperatingPoint, Solved

ITERATIONS = 4
MOST_SHARE, MOST_PU = 0.9, 0.2


@dataclass(frozen=True, eq=False)
class Margin:
    amps: Floats
    """By conductor: what it must have to spare."""
    voltage_pu: Floats
    """By probe: how far above its lower limit it must be."""


def margin(
    point: OperatingPoint, solved: Solved, now: Loading, carrying: Bools, moved: Bools
) -> Margin | None:
    """What growth would add, by bus where `carrying` the transfer or `moved` by it. None if nothing.

    Generation in the moved area trips with its feeder, and the load that it hid must be carried. A site with
    `[solar]` says when it returns. At any other it is not counted on.
    """
    circuit, tree = now.circuit, now.tree
    if not circuit.conditions.estimated or not (carrying & now.on_grid).any():
        return None
    estimated = circuit.mask(circuit.conditions.estimated)
    factor = 1 + circuit.feeder.site.limits.load_margin * (estimated & now.on_grid[circuit.shunt_bus]).astype(
        float
    )
    if circuit.feeder.site.solar is None:
        measured = np.isin(circuit.shunt_block, circuit.shunt_block[estimated])
        factor[circuit.is_generation & moved[circuit.shunt_bus] & measured] = 0
    if (factor == 1).all():
        return None
    nodal = Nodal(circuit, point, solved.taps, solved.scale)
    leg_va = circuit.leg_va * solved.scale[circuit.leg_shunt]
    v, unmodelled = solved.v, nodal.mismatch(leg_va, solved.v)
    for _ in range(ITERATIONS):
        v = v + nodal.response(nodal.mismatch(leg_va * factor[circuit.leg_shunt], v) - unmodelled)
    # Near collapse the iteration runs away. Such a state has no room to grow, and is given none.
    rise_a = np.nan_to_num(np.abs(circuit.currents(nodal.gain, v)) - now.amps, nan=np.inf)
    more_a = np.clip(rise_a, 0, MOST_SHARE * circuit.rating_a)
    fall_pu = np.nan_to_num(now.voltage_pu - circuit.voltage_pu(v), nan=MOST_PU)
    drop_pu = np.minimum(fall_pu, MOST_PU) * np.isfinite(now.voltage_pu)
    # A regulator makes up what is lost above it, as far as it has taps left.
    boost_pu, bus_drop_pu = now.boost_left_pu(), np.zeros(len(carrying))
    np.maximum.at(bus_drop_pu, circuit.probe_bus, drop_pu)
    made_up = np.minimum(tree.nearest(boost_pu > 0, bus_drop_pu), tree.above(boost_pu))
    # Service drops are the model's guesses, and no transfer changes them.
    judged = ((carrying | moved) & now.on_grid & now.primary)[circuit.probe_bus]
    return Margin(
        more_a * tree.by_conductor(carrying & now.on_grid),
        np.maximum(drop_pu - made_up[circuit.probe_bus], 0) * judged,
    )
