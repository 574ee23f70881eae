"""From the values of the MILP's columns to the state after each step."""

from dataclasses import replace

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.milp.variables import Model
from ssr.formulation.state.operating_state import State, aged
from ssr.formulation.state.snapshot import UnitState
from ssr.formulation.state.topology import neighbours, operable, stopped, stranded_followers

WHOLE = 0.999
"""A forecast shows a load as served only when all of it is."""


def states(model: Model, values: Floats, last: int) -> list[tuple[State, State]]:
    """For steps 1 to `last`: the state just before its actions, and just after."""
    found = []
    before = model.state
    for step in range(1, last + 1):
        after = state_after(model, values, step, before)
        found.append((before, after))
        output_kw = {
            machine.name: float(values[model.p[m, step]])
            for m, machine in enumerate(model.machines)
            if values[model.on[m, step]] > WHOLE
        }
        before = after.moved_to(aged(model.feeder, after.snapshot, output_kw))
    return found


def state_after(model: Model, values: Floats, step: int, before: State) -> State:
    units = _units(model, values, step, before)
    on = values[model.live[:, step]] > WHOLE
    live = np.zeros_like(before.live)
    live[model.routes.block[on]] = True
    # A forming unit that takes time to start will energise its block unannounced, so that is cleared first.
    waiting = [model.feeder.units[name].block for name, unit in units.items() if unit.mode == "forming"]
    for block in waiting:
        live[block] = True
        waiting += [
            other
            for switch, other in neighbours(model.feeder, block)
            if not live[other]
            and switch.name in before.snapshot.closed
            and not operable(before.snapshot, switch.name)
        ]
    closed = _switches(model, on, live, before) | _shunts(model, values, step, live, before)
    taps = dict(before.snapshot.taps)
    for name, columns in model.taps.items():
        tap = round(values[columns[step]])
        if live[model.feeder.block_of[name]] and tap != taps.get(name, model.program.rest[columns[0]]):
            taps[name] = tap
    snapshot = replace(before.snapshot, closed=frozenset(closed), units=units, taps=taps)
    return before.moved_to(stopped(snapshot, stranded_followers(model.feeder, snapshot)))


def _switches(model: Model, on: Bools, live: Bools, before: State) -> set[str]:
    snapshot = before.snapshot
    closed = {switch.name for k in np.flatnonzero(on) if (switch := model.routes.all[k].switch)}
    for name in snapshot.closed & model.feeder.switches.keys():
        a, b = model.feeder.switches[name].blocks
        untouched = a == b or (live[a] == live[b] and (before.live[a] or not live[a]))
        if untouched or not operable(snapshot, name):
            closed.add(name)
    return closed


def _shunts(model: Model, values: Floats, step: int, live: Bools, before: State) -> set[str]:
    circuit = model.circuit
    decided, on = np.zeros((2, len(circuit.kva)), bool)
    decided[model.slot_shunt[model.slot_movable]] = True
    on[model.slot_shunt[values[model.powered[:, step]] > WHOLE]] = True
    closed = np.where(decided & live[circuit.shunt_block], on, circuit.mask(before.snapshot.closed))
    return set(circuit.shunt_names[closed])


def _units(model: Model, values: Floats, step: int, before: State) -> dict[str, UnitState]:
    units = dict(before.snapshot.units)
    for m, machine in enumerate(model.machines):
        name, unit = machine.name, before.unit(machine.name)
        ready = step + machine.lag
        if values[model.on[m, step]] > WHOLE:
            units[name] = _running(model, values, m, step, unit)
        elif values[model.on[m, 0]] > WHOLE:
            units[name] = UnitState(available=unit.available, soc=unit.soc)
        elif unit.mode is None and ready <= model.horizon.steps and values[model.on[m, ready]] > WHOLE:
            # It comes up alone, so not at the set-point that suits its island later on.
            idle = _running(model, values, m, 0, unit)
            units[name] = replace(idle, kva=(), ready_in_s=machine.spec.start_s)
    return units


def _running(model: Model, values: Floats, m: int, step: int, unit: UnitState) -> UnitState:
    if not operable(model.state.snapshot, model.machines[m].name):
        return unit
    if model.forming[m]:
        setpoint = values[model.setpoint[m, step]]
        kept = unit.mode is not None and abs(setpoint - unit.voltage_pu) < 5e-5
        voltage_pu = unit.voltage_pu if kept else round(float(setpoint), 4)
        return replace(unit, mode="forming", voltage_pu=voltage_pu, kva=(), ready_in_s=None)
    kva = complex(values[model.p[m, step]], values[model.q[m, step]])
    if unit.mode is not None and abs(kva - sum(unit.kva)) < 0.01:
        return replace(unit, ready_in_s=None)
    rounded = complex(round(kva.real, 2) + 0.0, round(kva.imag, 2) + 0.0)
    return replace(unit, mode="following", kva=(rounded,), ready_in_s=None)
