"""From a solution to the state after each step."""

from dataclasses import replace

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.milp.variables import Solution
from ssr.formulation.state.operating_state import State, aged
from ssr.formulation.state.snapshot import UnitState
from ssr.formulation.state.topology import neighbours, operable, stopped, stranded_followers

WHOLE = 0.999
"""A forecast shows a load as served only when all of it is."""


def states(solution: Solution) -> list[tuple[State, State]]:
    """For each step: the state just before its actions, and just after."""
    d, found = solution.decisions, []
    before = d.state
    for step in range(len(d.step)):
        after = _state_after(solution, step, before)
        found.append((before, after))
        if step + 1 < len(d.step):
            running = np.flatnonzero(solution.status[d.machine_row, step] > WHOLE)
            output_kw = {d.machines[m].name: float(solution.p[m, step]) for m in running}
            before = after.moved_to(aged(d.feeder, after.snapshot, output_kw))
    return found


def _state_after(solution: Solution, step: int, before: State) -> State:
    d, was = solution.decisions, before.snapshot
    units = _units(solution, step, before)
    live = np.zeros_like(before.live)
    live[d.routes.block[solution.live[:, step]]] = True
    # A forming unit that takes time to start will energise its block unannounced, so that is cleared first.
    waiting = [d.feeder.units[name].block for name, unit in units.items() if unit.mode == "forming"]
    for block in waiting:
        live[block] = True
        joined = [(s.name, other) for s, other in neighbours(d.feeder, block) if s.name in was.closed]
        waiting += [other for name, other in joined if not live[other] and not operable(was, name)]
    decided = (
        np.isin(np.arange(len(d.circuit.kva)), d.slot_shunt[d.slot_switched]) & live[d.circuit.shunt_block]
    )
    shunts = np.where(decided, solution.served[:, step] > WHOLE, d.circuit.mask(was.closed))
    closed = _switches(solution, step, live, before) | set(d.circuit.shunt_names[shunts])
    taps = dict(was.taps)
    for (name, index), tap in zip(d.feeder.remote_taps.items(), solution.taps[:, step].round(), strict=True):
        healthy = round(d.feeder.network.regulators[index].healthy_tap)
        if live[d.feeder.block_of[name]] and tap != taps.get(name, healthy):
            taps[name] = int(tap)
    snapshot = replace(was, closed=frozenset(closed), units=units, taps=taps)
    return before.moved_to(stopped(snapshot, stranded_followers(d.feeder, snapshot)))


def _switches(solution: Solution, step: int, live: Bools, before: State) -> set[str]:
    """Those on live routes; and of the closed ones, those between dead blocks or in a standing loop."""
    d, was = solution.decisions, before.snapshot
    closed = {s.name for k in np.flatnonzero(solution.live[:, step]) if (s := d.routes.all[k].switch)}
    feeding = {feed.switch.name for feed in before.feeds.values() if feed.switch}
    for name in was.closed & d.feeder.switches.keys():
        a, b = d.feeder.switches[name].blocks
        looped = before.live[a] and live[a] and live[b] and name not in feeding
        if a == b or looped or not (live[a] or live[b]) or not operable(was, name):
            closed.add(name)
    return closed


def _units(solution: Solution, step: int, before: State) -> dict[str, UnitState]:
    d, units = solution.decisions, dict(before.snapshot.units)
    for m, machine in enumerate(d.machines):
        name, unit = machine.name, before.unit(machine.name)
        on, ready = solution.status[d.machine_row[m]] > WHOLE, step + machine.lag
        if not operable(before.snapshot, name):
            continue
        if on[step] and machine.forming:
            setpoint = solution.setpoint[m, step]
            kept = unit.mode is not None and abs(setpoint - unit.voltage_pu) < 5e-5
            voltage_pu = unit.voltage_pu if kept else round(float(setpoint), 4)
            units[name] = replace(unit, mode="forming", voltage_pu=voltage_pu, kva=(), ready_in_s=None)
        elif on[step]:
            kva = complex(round(solution.p[m, step], 2) + 0.0, round(solution.q[m, step], 2) + 0.0)
            kept = unit.mode is not None and abs(kva - sum(unit.kva)) < 0.015
            units[name] = replace(unit, mode="following", kva=unit.kva if kept else (kva,), ready_in_s=None)
        elif d.now[d.machine_row[m]]:
            units[name] = UnitState(available=unit.available, soc=unit.soc)
        elif unit.mode is None and ready < d.scope.steps and on[ready]:
            # It comes up alone, so not at the set-point that suits its island later on.
            starting = replace(unit, mode="following", kva=(), ready_in_s=machine.spec.start_s)
            forming = replace(starting, mode="forming", voltage_pu=round(float(solution.start_pu[m]), 4))
            units[name] = forming if machine.forming else starting
    return units
