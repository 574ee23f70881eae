"""A step as an operator sees it: the actions between two states, in a safe order."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ssr.formulation.plan import Action, Output, Stage, Step
from ssr.formulation.powerflow.check import Checked
from ssr.formulation.state.operating_state import State, charge
from ssr.formulation.state.switchgear import midway
from ssr.formulation.state.topology import feeding_any, feeds

ALONE_SHARE = 0.9
"""Of a forming unit's rating: the load that it is left with, allowing for losses and error."""


def _needed_to_the_end(before: State, after: State, follower: str) -> bool:
    """Whether its island is being stopped, with more load than the forming unit could bear alone."""
    circuit, units = before.circuit, before.feeder.units
    source = before.source_of(units[follower].block)
    if source not in units or after.unit(source).mode:
        return False
    drawn = before.point.scale * before.fed_by([source])[circuit.shunt_block]
    return bool(circuit.kva.real @ drawn > ALONE_SHARE * units[source].spec.p_kw[1])


def _unit_actions(before: State, after: State) -> list[Action]:
    actions = []
    for name in after.feeder.units:
        was, now = before.unit(name), after.unit(name)
        kva = sum(now.kva, 0j)
        if was.mode and not now.mode:
            stage = Stage.STOP_FORMING if was.mode == "forming" else Stage.STOP_FOLLOWING
            if name in before.following and _needed_to_the_end(before, after, name):
                stage = Stage.STOP_FORMING
            actions.append(Action(name, "stop", stage))
        elif now.mode == "forming" and not was.mode:
            actions.append(Action(name, "start", Stage.START_FORMING, "forming", voltage_pu=now.voltage_pu))
        elif now.mode == "forming" and now.voltage_pu != was.voltage_pu:
            actions.append(Action(name, "dispatch", Stage.DISPATCH, voltage_pu=now.voltage_pu))
        elif now.mode == "following" and not was.mode:
            actions.append(Action(name, "start", Stage.DISPATCH, "following", kva.real, kva.imag))
        elif now.mode == "following" and kva != sum(was.kva, 0j):
            actions.append(Action(name, "dispatch", Stage.DISPATCH, kw=kva.real, kvar=kva.imag))
    # Of the units that stop together, a forming one goes first, so that it is never left with all the load.
    return sorted(actions, key=lambda action: action.action == "stop" and action.device in before.following)


def actions_between(before: State, after: State) -> tuple[Action, ...]:
    """Break before make. Dead switches are set first, so that a section comes up with one closing."""
    feeder, was, now = after.feeder, before.snapshot, after.snapshot
    actions, kept = _unit_actions(before, after), midway(feeder, was, now).closed
    dead_break = {
        name
        for name in was.closed ^ now.closed
        if name in feeder.switches and feeder.switches[name].dead_break
    }
    for name in sorted(was.closed - kept, key=lambda name: (name not in feeder.switches, name)):
        actions.append(Action(name, "open", Stage.OPEN_DEAD_BREAK if name in dead_break else Stage.OPEN))
    live = feeds(feeder, replace(now, closed=kept | (now.closed & dead_break)))
    moved = feeding_any(after.feeds, {*before.feeds, *was.interrupted} - live.keys()) - live.keys()
    for name in sorted(now.closed - kept):
        ends = set(feeder.switches[name].blocks if name in feeder.switches else ())
        if name in dead_break or not ends:
            stage = Stage.CLOSE_DEAD_BREAK if ends else Stage.PICK_UP
        elif ends.isdisjoint(live):
            stage = Stage.CLOSE_DEAD
        else:
            stage = Stage.TRANSFER if ends & moved else Stage.ENERGISE
        actions.append(Action(name, "close", stage))
    actions += [
        Action(name, "tap", Stage.DISPATCH, tap=tap)
        for name, tap in sorted(now.taps.items())
        if tap != was.taps.get(name)
    ]
    return tuple(sorted(actions, key=lambda action: action.stage))


def make_step(
    before: State,
    after: State,
    checked: Checked | None,
    forecast: Mapping[str, complex] | None = None,
) -> Step:
    """`checked` is the passed check of `after`; a forecast has the MILP's figures for its forming units."""
    circuit, feeder, snapshot = after.circuit, after.feeder, after.snapshot
    interrupted = before.interrupted_by(after)
    blinking = circuit.is_load & before.served & after.served & interrupted[circuit.shunt_block]
    generators = {}
    for name in sorted(after.forming | after.following):
        unit = feeder.units[name]
        kva = after.following.get(name, (forecast or {}).get(name, 0j))
        phases = np.full(len(unit.nodes), kva / len(unit.nodes))
        if checked and name in checked.output:
            phases = checked.output[name]
        generators[name] = Output(
            mode="forming" if name in after.forming else "following",
            kw=round(float(phases.sum().real), 2) + 0.0,
            kvar=round(float(phases.sum().imag), 2) + 0.0,
            voltage_pu=after.forming.get(name),
            phase_kw=tuple(round(kw, 2) for kw in phases.real.tolist()),
            soc=round(charge(unit.spec, after.unit(name)), 4) if unit.spec.energy_kwh else None,
        )
    return Step(
        actions=actions_between(before, after),
        closed=tuple(name for name in feeder.switches if name in snapshot.closed),
        served=tuple(circuit.shunt_names[after.served & ~circuit.is_generation]),
        restored_kw=float(circuit.load_kw[after.served].sum()),
        generators=generators,
        taps={
            name: snapshot.taps.get(name, round(feeder.network.regulators[index].healthy_tap))
            for name, index in feeder.remote_taps.items()
        },
        islands=after.islands,
        verified=checked is not None,
        voltage_pu=checked.voltage_pu if checked else None,
        controls=checked.controls if checked else {},
        interrupted=tuple(np.flatnonzero(interrupted).tolist()),
        interrupted_loads=tuple(circuit.shunt_names[blinking]),
        interrupted_kw=float(circuit.load_kw[blinking].sum()),
    )
