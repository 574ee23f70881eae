"""The broken limits that rest on measurement. Only these shed load on the grid."""

from collections.abc import Iterable

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.feeder.circuit import totals
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.powerflow.limits import Bounds, Violation
from ssr.formulation.powerflow.loading import Loading

MOSTLY_GUESSED = 0.3
"""With more than this share of a flow in doubt, no overload of any size is taken on trust."""
METERING_ERROR, DIFFERENCE_ERROR = 0.02, 0.03
VOLTAGE_ERROR_PU = 0.003
UNMEASURED_PU = 0.01
"""How far a voltage that nothing reports may be from the model's."""


def overload_key(feeder: Feeder, violation: Violation) -> str:
    """By block, since the worst element within one may change from reading to reading."""
    return f"{violation.kind} {feeder.blocks[violation.block].name}"


def by_key(feeder: Feeder, violations: Iterable[Violation]) -> dict[str, str]:
    ranked = sorted(violations, key=lambda violation: violation.excess / violation.limit)
    return {overload_key(feeder, violation): f"measured {violation}" for violation in ranked}


def measured_breaches(now: Loading, scale: Floats, *, beyond_error: bool = True) -> list[Violation]:
    """The ratings and low-voltage limits on the grid that are broken even without the doubtful load."""
    circuit, stated = now.circuit, Bounds.stated(now.circuit)
    if not circuit.conditions.gauges or stated.hold(now):
        return []
    tree, doubt = now.tree, _doubtful_share(now, scale)
    rated = np.array([branch.rated for branch in circuit.network.branches])[circuit.conductor_branch]
    sure_a = now.amps * (1 - tree.by_conductor(doubt)) / (1 + METERING_ERROR * beyond_error)
    # A service transformer's size is often a guess, as is the rating that OpenDSS gives a line by default.
    overloaded = (sure_a > stated.amps) & rated & (tree.by_conductor(now.on_grid & now.primary) > 0)
    drop_pu = np.nan_to_num(np.append(now.lowest_pu, np.nan)[tree.parent] - now.lowest_pu)
    sure_pu = now.voltage_pu + tree.above(np.maximum(drop_pu, 0) * doubt)[circuit.probe_bus]
    low = sure_pu + VOLTAGE_ERROR_PU * beyond_error < _sure_floor(now, stated.low_pu)
    low &= (now.on_grid & _near_gauges(now))[circuit.probe_bus]
    supported = Bounds(
        np.where(low, stated.low_pu, 0),
        np.full_like(sure_pu, np.inf),
        np.where(overloaded, stated.amps, np.inf),
    )
    return supported.broken_by(now)


def _gauged(now: Loading) -> Bools:
    """By bus: whether a reported flow feeds it directly."""
    gauges, switches = now.circuit.conditions.gauges, now.circuit.feeder.switches
    buses = [bus for name, bus in now.source_bus.items() if name in gauges]
    buses += [
        int(now.tree.far_bus[switches[name].branch])
        for name in gauges & switches.keys()
        if now.conducting[switches[name].branch]
    ]
    return now.at_buses(buses)


def _near_gauges(now: Loading) -> Bools:
    """By bus: whether it is on the way to a reported flow, or beyond one."""
    gauged = _gauged(now)
    near: Bools = (now.tree.above(gauged) > 0) | (now.tree.below(gauged) > 0)
    return near


def _doubtful_share(now: Loading, scale: Floats) -> Floats:
    """By bus: the share of what feeds it that may really be drawn elsewhere in its zone, or not at all.

    A reading gives a zone's total. So it tells the flow where nearly all of that passes, and next to nothing
    of one service transformer's.
    """
    circuit, tree, gauged = now.circuit, now.tree, _gauged(now)
    buses, kva = len(gauged), np.abs(circuit.kva) * scale
    modelled = circuit.is_load & ~circuit.mask(circuit.conditions.estimated)
    own = tree.below(totals(kva * ~modelled, circuit.shunt_bus, buses), gauged)
    whole = tree.nearest(gauged, own)
    share = np.divide(own, whole, out=np.zeros(buses), where=whole > 0)
    doubt_kva = own * (1 - share) ** 2 + tree.below(totals(kva * modelled, circuit.shunt_bus, buses))
    conductor_kva = np.abs(circuit.conductors @ now.v) * now.amps / 2e3
    through_kva = totals(conductor_kva, tree.far_bus[circuit.conductor_branch], buses)
    # The zone's total is itself a difference of readings. That does not touch a flow on the way to one.
    passed_on = tree.nearest(gauged, np.maximum(through_kva - own, 0))
    doubt_kva += DIFFERENCE_ERROR * passed_on * share * (tree.below(gauged) == gauged)
    doubt = doubt_kva / np.maximum(through_kva, 1e-9)
    return np.where(doubt > MOSTLY_GUESSED, 1.0, doubt)


def _sure_floor(now: Loading, low_pu: Floats) -> Floats:
    """By probe. Away from a substation a voltage is only worked out, from the model's impedances.

    So a shortfall that the healthy model has too may be the model's alone, and one that a regulator makes up
    before any customer is reached does no harm.
    """
    circuit, tree = now.circuit, now.tree
    measured = now.at_buses(b for n, b in now.source_bus.items() if n in circuit.conditions.source_scale)
    floor_pu = np.minimum(
        low_pu - UNMEASURED_PU * (tree.above(measured) == 0)[circuit.probe_bus],
        circuit.voltage_pu(circuit.network.healthy_v) - UNMEASURED_PU,
    )
    regulated = now.at_buses(int(tree.far_bus[regulator.branch]) for regulator in circuit.network.regulators)
    serving = tree.below(now.at_buses(circuit.shunt_bus[circuit.is_load].tolist()), regulated) > 0
    return np.where(measured[circuit.probe_bus], low_pu, floor_pu) * serving[circuit.probe_bus]
