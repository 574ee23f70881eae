"""The best plans that hold in OpenDSS, as found without the planner."""

import dataclasses
import math
from itertools import chain, combinations

from tests.reference.circuit import State
from tests.reference.oracle import PICKUP_HYSTERESIS, Oracle
from tests.reference.orders import actions_between, plan_json
from tests.reference.replay import Replay, drawn_kwh

MARGINS = (0.0, 0.015, 0.04, 0.1)


def carried_out(replay, states):
    """A fork of the replay after those states, or None if one of them breaks anything."""
    replay = replay.fork()
    for state in states:
        if replay.step(actions_between(replay.circuit, replay.state, state)):
            return None
    return replay


def oracle_plans(circuit, faults, start, horizon, *, free=False, limit_s=10):
    """The oracle's plan, then plans with wider margins until one holds: (plan, holds, proved optimal)."""
    replay = Replay(circuit, faults, start)
    for margin in MARGINS:
        answer = Oracle(replay, horizon, margin, free).solve(limit_s, gap=1e-3)
        if answer.states is None:
            return
        holds = carried_out(replay, answer.states) is not None
        yield plan_json(circuit, replay.state, answer.states), holds, answer.optimal
        if holds:
            return


def oracle_rolled(circuit, faults, start, horizon, steps, *, free=False, limit_s=10):
    """Roll the oracle forward, keeping each first step that holds: the plan, and each cycle's seconds."""
    replay = opening = Replay(circuit, faults, start)
    states, cycles_s = [], []
    while len(states) < steps:
        cycles_s.append(0)
        for margin in MARGINS:
            answer = Oracle(replay, min(horizon, steps - len(states)), margin, free).solve(limit_s, gap=1e-3)
            cycles_s[-1] += answer.solver_s
            if after := answer.states and carried_out(replay, answer.states[:1]):
                break
        else:
            after = carried_out(replay, [replay.state])
        if after is None:
            return None, cycles_s
        replay = after
        states.append(replay.state)
    return plan_json(circuit, opening.state, states), cycles_s


def subsets(names):
    names = sorted(names)
    return map(set, chain.from_iterable(combinations(names, n) for n in range(len(names) + 1)))


def next_states(replay):
    """Every way to start black-start units at 1 pu, and to close more switches and loads onto live blocks."""
    circuit, state = replay.circuit, replay.state
    stopped = {name for name, unit in circuit.units.items() if unit.black_start} - state.forming.keys()
    for started in subsets(stopped):
        for switches in subsets(circuit.switches - state.closed):
            forming = state.forming | dict.fromkeys(sorted(started), 1.0)
            wired = State(state.closed | switches, state.substations, forming)
            live = circuit.feeds(wired)
            tree = len(wired.closed & circuit.switches) == len(live) - len(forming) - len(state.substations)
            if (
                tree
                and not replay.faulted & live.keys()
                and all(circuit.ends[n][0] in live for n in switches)
            ):
                for loads in subsets(
                    n for n in circuit.switchable - state.closed if circuit.block_of[n] in live
                ):
                    yield dataclasses.replace(wired, closed=wired.closed | loads)


def _has_energy_in_hand(replay):
    """The planner's rule for a pickup, which is stricter than the auditor's for keeping a load."""
    units = replay.circuit.units
    return all(
        drawn_kwh(units[name], kva.real, PICKUP_HYSTERESIS * replay.site.islands.sustain_min)
        <= (units[name].soc - units[name].min_soc) * (units[name].energy_kwh or math.inf)
        for name, kva in replay.output.items()
    )


def brute_force(circuit, faults, horizon):
    """From a blackout, try every sequence in OpenDSS. Of those that end alike, go on with the best."""
    opening = Replay(circuit, faults, "blackout")
    paths = [(0, opening, [])]
    for _ in range(horizon):
        best = {}
        for worth, replay, states in sorted(paths, key=lambda path: -path[0]):
            remembers = replay.curves or any(unit.energy_kwh for unit in circuit.units.values())
            for state in next_states(replay):
                key = (frozenset(state.closed), frozenset(state.forming), id(replay) if remembers else 0)
                if key not in best and (after := carried_out(replay, [state])) and _has_energy_in_hand(after):
                    kw = sum(
                        circuit.weight[n] * circuit.load_kw[n] for n in after.served & circuit.load_kw.keys()
                    )
                    best[key] = (worth + kw, after, [*states, state])
        paths = best.values()
    return plan_json(circuit, opening.state, max(paths, key=lambda path: path[0])[2])


def best_single_tie(circuit, fault):
    """The most kW served, within limits, by isolating the fault and closing at most one open switch."""
    replay = Replay(circuit, [fault], "normal")
    isolated = {name for name in replay.state.closed if not replay.faulted & {*circuit.ends.get(name, ())}}
    options = []
    for tie in circuit.switches - circuit.normally_closed:
        if sum(block in replay.feeds for block in circuit.ends[tie]) == 1:
            state = State(isolated | {tie}, replay.state.substations)
            options.append((sum(circuit.load_kw.get(name, 0) for name in circuit.served(state)), tie, state))
    for kw, _, state in sorted(options, reverse=True):
        if carried_out(replay, [state]):
            return kw
    return sum(circuit.load_kw.get(name, 0) for name in replay.served)
