"""Planning offline: the state in which an outage begins, and the planner rolled forward from it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan, Status, Step, Timing, Unserved
from ssr.formulation.planner import LONGEST_WAIT_S, Planner
from ssr.formulation.planning.unserved import LATER
from ssr.formulation.state.demand import served_scale
from ssr.formulation.state.operating_state import aged, remembers_pickups
from ssr.formulation.state.snapshot import Snapshot, UnitState
from ssr.formulation.state.topology import Feed, faulted_blocks, feeds, normal_closed, runs, upstream

MOST_CYCLES = 500

_WORST_FIRST: tuple[Status, ...] = ("failed", "infeasible", "feasible", "optimal")


def opening_state(
    feeder: Feeder, faults: Iterable[str], start: Literal["normal", "blackout"], load_scale: float = 1.0
) -> Snapshot:
    """`normal` is just after protection has opened the switch above each fault; a `blackout`, all open.

    Manual switches stay as they normally are. Every load draws `load_scale` times the model's figure.
    """
    demand = {
        shunt.name: load_scale for shunt in feeder.network.shunts if shunt.kind == "load" and load_scale != 1
    }
    healthy = Snapshot(frozenset(), frozenset(feeder.substations), faults=frozenset(faults), demand=demand)
    healthy = replace(healthy, closed=normal_closed(feeder, healthy))
    manual = {name for name, switch in feeder.switches.items() if switch.manual}
    faulted = faulted_blocks(feeder, healthy)
    grid = frozenset(name for name, block in feeder.substations.items() if block not in faulted)
    if start == "blackout":
        return replace(healthy, closed=healthy.closed & manual, live_substations=grid)
    snapshot = replace(healthy, closed=healthy.closed - (healthy.faults & feeder.switchable))
    # In a meshed model protection goes on until no path to a fault is left.
    while tripped := _tripped(feeds(feeder, snapshot), faulted):
        snapshot = replace(snapshot, closed=snapshot.closed - tripped, live_substations=grid - tripped)
        grid = snapshot.live_substations
    return replace(snapshot, live_substations=grid)


def _tripped(live: Mapping[int, Feed], faulted: Iterable[int]) -> set[str]:
    """Above each live fault, the nearest switch that can break its current; or else the source."""
    found = set()
    for block in live.keys() & faulted:
        above = (live[b].switch for b in upstream(live, block))
        found.add(
            next((s.name for s in above if s and not s.manual and not s.dead_break), live[block].source)
        )
    return found


def _supplied(feeder: Feeder, snapshot: Snapshot) -> set[str]:
    shunts = feeder.network.shunts
    names = {shunts[s].name for block in feeds(feeder, snapshot) for s in feeder.blocks[block].shunts}
    return names - (feeder.switchable - snapshot.closed)


def advance(feeder: Feeder, snapshot: Snapshot, step: Step) -> Snapshot:
    """The snapshot one step later, if the field does just as it is told."""
    closed, units, taps = set(snapshot.closed), dict(snapshot.units), dict(snapshot.taps)
    for action in step.actions:
        name, unit = action.device, units.get(action.device, UnitState())
        if action.action in ("open", "close"):
            (closed.add if action.action == "close" else closed.discard)(name)
        elif action.tap is not None:
            taps[name] = action.tap
        elif action.action == "stop":
            units[name] = UnitState(available=unit.available, soc=unit.soc)
        else:
            if action.action == "start":
                unit = replace(unit, mode=action.mode, ready_in_s=feeder.units[name].spec.start_s or None)
            kva = () if action.kw is None else (complex(action.kw, action.kvar or 0),)
            units[name] = replace(unit, kva=kva, voltage_pu=action.voltage_pu or unit.voltage_pu)
    after = replace(
        snapshot,
        closed=frozenset(closed),
        units=units,
        taps=taps,
        controls={**snapshot.controls, **step.controls},
    )
    later = aged(feeder, after, {name: output.kw for name, output in step.generators.items()})
    later = replace(later, resting=_come_up(feeder, after, later))
    if not remembers_pickups(feeder):
        return later
    now = _supplied(feeder, after)
    fresh = dict.fromkeys(_supplied(feeder, later) - now, 0.0)
    fresh |= dict.fromkeys(now - _supplied(feeder, snapshot), feeder.site.control.step_s)
    moved = {feeder.network.shunts[s].name for block in step.interrupted for s in feeder.blocks[block].shunts}
    brief = dict.fromkeys(moved & now, feeder.site.control.step_s)
    return replace(later, back_s={**later.back_s, **fresh, **brief}, dark_s={**later.dark_s, **brief})


def _come_up(feeder: Feeder, before: Snapshot, after: Snapshot) -> frozenset[str]:
    """The forming units that have just finished starting, and have thereby taken their step."""
    names = [
        n for n, u in after.units.items() if u.mode == "forming" and runs(after, n) and not runs(before, n)
    ]
    if not names or feeder.site.control.one_block_per_step:
        return frozenset(names)
    live, fresh = feeds(feeder, after), _supplied(feeder, after) - _supplied(feeder, before)
    loaded = {live[feeder.block_of[shunt]].source for shunt in fresh}
    return frozenset(loaded.intersection(names))


def roll(
    planner: Planner,
    snapshot: Snapshot,
    *,
    horizon: int | None = None,
    steps: int | None = None,
    on_step: Callable[[Step], None] | None = None,
) -> Plan:
    """Carry out the first step of each plan, for exactly `steps` steps or until no more is restored."""
    feeder = planner.feeder
    plans: list[Plan] = []
    taken: list[Step] = []
    idle_s, quiet, hopeful = 0.0, None, False
    while len(taken) < steps if steps else len(plans) < MOST_CYCLES and idle_s < LONGEST_WAIT_S:
        demand = served_scale(planner.circuit, snapshot, np.zeros(1))
        if quiet is not None and np.allclose(demand, quiet, rtol=0, atol=1e-9):
            step = replace(taken[-1], timing=Timing())
        else:
            plans.append(planner.plan(snapshot, horizon=horizon))
            if plans[-1].relief and taken and not steps:
                plans.pop()  # A store that runs down while cold load is waited for is no part of restoring.
                break
            step = plans[-1].steps[0]
            changing = any(u.ready_in_s is not None for u in snapshot.units.values()) or any(
                output.soc is not None for output in step.generators.values()
            )
            quiet = None if step.actions or changing or snapshot.resting else demand
        taken.append(step)
        if on_step:
            on_step(step)
        idle_s = 0.0 if step.actions else idle_s + feeder.site.control.step_s
        if not steps and not _restoring(plans[-1]):
            if not plans[-1].waiting or (not hopeful and _waits_in_vain(planner, snapshot, horizon)):
                break
            hopeful = True
        else:
            hopeful = False
        snapshot = advance(feeder, snapshot, step)
    while not steps and len(taken) > 1 and _idle(taken[-1]) and taken[-1].served == taken[-2].served:
        taken.pop()
    return _joined(feeder, plans, taken)


def _waits_in_vain(planner: Planner, snapshot: Snapshot, horizon: int | None) -> bool:
    """Whether nothing more could be restored even with all cold load gone, which may take hours."""
    if snapshot.resting or any(unit.ready_in_s is not None for unit in snapshot.units.values()):
        return False
    eased = replace(snapshot, back_s=dict.fromkeys(snapshot.back_s, LONGEST_WAIT_S))
    plan = planner.plan(eased, horizon=horizon)
    return plan.status != "failed" and not plan.relief and not _restoring(plan)


def _idle(step: Step) -> bool:
    return all(action.action == "dispatch" for action in step.actions)


def _restoring(plan: Plan) -> bool:
    """Units that follow the sun or a battery's charge are dispatched for ever: that is no restoration."""
    first = plan.steps[0]
    return bool(first.actions) and (
        any(action.action != "dispatch" for action in first.actions)
        or plan.steps[-1].restored_kw > first.restored_kw
        or any(left.limit == LATER.limit for left in plan.unserved)
    )


def _joined(feeder: Feeder, plans: list[Plan], taken: list[Step]) -> Plan:
    last = plans[-1]
    shunts = feeder.network.shunts
    coming = [
        shunts[feeder.shunts[name]] for name in sorted(set(last.steps[-1].served) - set(taken[-1].served))
    ]
    later = [Unserved(s.name, s.kva.real, LATER.reason, LATER.limit) for s in coming if s.kind == "load"]
    # Every step taken was verified, so once one has restored load, a cycle that fails leaves a usable plan.
    useful = any(action.action == "close" for step in taken for action in step.actions)
    statuses = {"feasible" if useful and plan.status == "failed" else plan.status for plan in plans}
    timings = [plan.timing for plan in plans]
    return replace(
        last,
        status=next(status for status in _WORST_FIRST if status in statuses),
        gap=max(plan.gap for plan in plans),
        steps=tuple(taken),
        unserved=(*last.unserved, *later),
        timing=Timing(
            *(sum(getattr(t, stage) for t in timings) for stage in ("build_s", "solve_s", "check_s"))
        ),
        reason=next((plan.reason for plan in reversed(plans) if plan.reason), ""),
    )
