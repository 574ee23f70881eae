"""A meter reads what a load draws at the voltage that it has. The planner needs its demand at nominal."""

from dataclasses import replace

import numpy as np

from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.powerflow.linear import zip_loads
from ssr.formulation.powerflow.settling import starting_point
from ssr.formulation.state.operating_point import PowerFlow
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot

MOST_ROUNDS = 3
CLOSE_ENOUGH = 0.003


def at_nominal_voltage(circuit: Circuit, flow: PowerFlow, snapshot: Snapshot) -> Snapshot:
    """Fresh readings are taken to be of the present state, and history of the normal one."""
    if not snapshot.demand_from:
        return snapshot
    feeder = circuit.feeder
    closed = {name for name, switch in feeder.switches.items() if switch.normally_closed}
    closed |= set(circuit.shunt_names[circuit.is_switchable & circuit.normally_on])
    normal = Snapshot(frozenset(closed), frozenset(feeder.substations))
    demand = dict(snapshot.demand)
    for origin, read_in in (("history", normal), ("meter", snapshot)):
        names = [name for name, where in snapshot.demand_from.items() if where == origin]
        _refer(circuit, flow, read_in, names, demand)
    return replace(snapshot, demand=demand)


def _refer(
    circuit: Circuit, flow: PowerFlow, read_in: Snapshot, names: list[str], demand: dict[str, float]
) -> None:
    """The voltages depend on the demand in turn, so this takes a few rounds."""
    shunts = [circuit.feeder.shunts[name] for name in names]
    read = np.array([demand[name] for name in names])
    shares = np.ones(len(names))
    for _ in range(MOST_ROUNDS if names else 0):
        state = State(circuit, replace(read_in, demand=demand))
        if not state.feeds or (solved := flow.solve(starting_point(state))) is None:
            return
        leg_v = np.maximum(np.abs(circuit.legs @ solved.v), 1e-3)
        leg_va, _ = zip_loads(circuit, np.ones(len(circuit.kva)), leg_v)
        drawn_kw = np.bincount(circuit.leg_shunt, leg_va.real / 1e3, len(circuit.kva))[shunts]
        nominal_kw = np.maximum(circuit.load_kw[shunts], 1e-9)
        last, shares = shares, np.where(state.served[shunts], np.clip(drawn_kw / nominal_kw, 0.7, 1.3), 1.0)
        demand.update(zip(names, (read / shares).tolist(), strict=True))
        if np.abs(shares - last).max() < CLOSE_ENOUGH:
            return
