"""How far the linear flow is from the nonlinear one."""

from dataclasses import dataclass, replace

import numpy as np

from ssr.formulation.arrays import Complexes
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder, Switch
from ssr.formulation.powerflow.linear import LinearFlow
from ssr.formulation.state.operating_point import OperatingPoint, PowerFlow, Solved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import far_end

LOAD_RISE = 1.2
TRANSFERS_TRIED = 4


@dataclass(frozen=True, slots=True)
class Accuracy:
    healthy_pu: float
    """About the healthy state itself: it shows whether the elements were read rightly."""
    transfer_pu: float | None
    """Still about the healthy state, after `transfer`: the error of extrapolating."""
    transfer: str | None


def _linear(circuit: Circuit, point: OperatingPoint, solved: Solved) -> tuple[LinearFlow, Complexes]:
    """Linear about the healthy voltages on the grid. An island has none, and is linear about no load."""
    about = circuit.network.healthy_v
    if point.forming or (np.abs(about[np.abs(solved.v) > 1]) < 1).any():
        unloaded = replace(point, following={})
        about = LinearFlow(circuit, unloaded, solved.taps, 0 * solved.scale, circuit.no_load_v).linear_flow()
    flow = LinearFlow(circuit, point, solved.taps, solved.scale, about)
    return flow, flow.linear_flow()


def _error(circuit: Circuit, flow: PowerFlow, point: OperatingPoint) -> tuple[float, float] | None:
    solved = flow.solve(point) if point.live.any() else None
    if solved is None:
        return None
    linear, v = _linear(circuit, point, solved)
    voltage = np.abs(circuit.voltage_pu(v) - circuit.voltage_pu(solved.v))[point.live[circuit.probe_block]]
    kva = [np.abs((circuit.conductors @ u) * circuit.currents(linear.gain, u)) / 1e3 for u in (v, solved.v)]
    return float(voltage.max(initial=0)), float(np.abs(kva[0] - kva[1]).max(initial=0))


def step_error(feeder: Feeder, flow: PowerFlow, snapshot: Snapshot) -> tuple[float, float]:
    """The largest error in this state of any voltage, per unit, and of any conductor's flow, in kVA."""
    circuit = Circuit(feeder)
    state = State(circuit, snapshot)
    return _error(circuit, flow, state.point) or ((np.nan, np.nan) if state.feeds else (0.0, 0.0))


def _transfers(healthy: State) -> list[tuple[float, Switch, Switch]]:
    """Each tie with the switch that feeds one of its ends, and the load that the pair would move."""
    feeder, found = healthy.feeder, []
    for tie in feeder.switches.values():
        if tie.normally_closed or tie.blocks[0] == tie.blocks[1] or not healthy.live[list(tie.blocks)].all():
            continue
        for block, feeds in zip(tie.blocks, tie.feeds, strict=True):
            if feeds and (usual := healthy.feeds[block].switch):
                rest = State(
                    healthy.circuit, replace(healthy.snapshot, closed=healthy.snapshot.closed - {usual.name})
                )
                if rest.live[far_end(tie, block)]:
                    found.append((float(healthy.circuit.load_kw[~rest.served].sum()), tie, usual))
    return sorted(found, key=lambda transfer: -transfer[0])


def linear_error(feeder: Feeder, flow: PowerFlow) -> Accuracy:
    """The transfer is the largest that leaves the voltages near their limits; with no tie, a rise in load."""
    circuit = Circuit(feeder)
    closed = {name for name, switch in feeder.switches.items() if switch.normally_closed}
    closed |= set(circuit.shunt_names[circuit.is_switchable & circuit.normally_on])
    healthy = State(circuit, Snapshot(frozenset(closed), frozenset(feeder.substations)))
    error = _error(circuit, flow, healthy.point)
    healthy_pu = error[0] if error else 0.0
    floor = (
        min(feeder.site.limits.voltage_pu[0], _lowest(circuit, healthy.point, circuit.network.healthy_v))
        - 0.05
    )
    for kw, tie, usual in _transfers(healthy)[:TRANSFERS_TRIED]:
        point = State(
            circuit, replace(healthy.snapshot, closed=frozenset(closed - {usual.name} | {tie.name}))
        ).point
        solved = flow.solve(point)
        if solved and _lowest(circuit, point, solved.v) > floor and (error := _error(circuit, flow, point)):
            return Accuracy(healthy_pu, error[0], f"{kw:,.0f} kW moved from {usual.name} to {tie.name}")
    heavier = replace(healthy.point, scale=healthy.point.scale * np.where(circuit.is_load, LOAD_RISE, 1))
    if error := _error(circuit, flow, heavier):
        return Accuracy(
            healthy_pu, error[0], f"every load raised by {LOAD_RISE - 1:.0%}, as no tie can take a transfer"
        )
    return Accuracy(healthy_pu, None, None)


def _lowest(circuit: Circuit, point: OperatingPoint, v: Complexes) -> float:
    return float(circuit.voltage_pu(v)[point.live[circuit.probe_block]].min(initial=1.0))
