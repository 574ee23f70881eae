"""One planning cycle: from a snapshot to a plan whose next step is verified."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from ssr.formulation.estimation.estimate import Estimator
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.milp.readout import states
from ssr.formulation.plan import Plan, Status, Step, Timing, Unserved
from ssr.formulation.planning.crew import with_crew
from ssr.formulation.planning.lessons import NO_SOLUTION
from ssr.formulation.planning.loop import Found, Loop
from ssr.formulation.planning.pacing import one_feeder_only, room_kept
from ssr.formulation.planning.return_to_normal import returns
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.planning.switching_order import actions_between, make_step
from ssr.formulation.planning.unserved import unserved
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import NetworkLimits
from ssr.formulation.state.demand import served_scale
from ssr.formulation.state.operating_point import PowerFlow
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.switchgear import restricted
from ssr.formulation.state.topology import isolated

LONGEST_WAIT_S = 12 * 3600.0
"""Cold load that takes longer than this to ease is not waited for."""

_NOT_EASED_BY_TIME = ("fault", "held", "inhibit", "unknown", "locked", "manual", "no_path")


class Planner:
    """Keeps nothing between cycles: one snapshot gives one plan, unless the deadline cuts it short."""

    def __init__(self, feeder: Feeder, flow: PowerFlow, timer: Callable[[], float] = perf_counter) -> None:
        self.feeder, self.flow, self._timer = feeder, flow, timer
        self.circuit = Circuit(feeder)
        self._estimator = Estimator(self.circuit, flow)
        self.limits = NetworkLimits(self.circuit)

    def plan(
        self,
        snapshot: Snapshot,
        *,
        horizon: int | None = None,
        whole: bool = False,
        deadline_s: float | None = None,
    ) -> Plan:
        """With `whole`, every step is whole and checked; otherwise those after the first are a forecast."""
        control = self.feeder.site.control
        watch = Stopwatch(self._timer, deadline_s or control.deadline)
        cycle = _Cycle(self, watch, horizon or control.horizon, whole)
        now, estimate = State(self.circuit, snapshot), None
        try:
            with watch.stage("check"):
                estimate = self._estimator.estimate(snapshot)
            plan = cycle.plan(estimate.state)
        except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
            reason = f"the planner failed: {type(error).__name__}: {error}"
            plan = _plan([make_step(now, now, None)], unserved(now), "failed", reason, now)
        if estimate:
            plan = replace(
                plan, demand=estimate.demand, overloads=estimate.overloads, set_aside=estimate.set_aside
            )
        first = replace(plan.steps[0], timing=watch.timing())
        return replace(plan, steps=(first, *plan.steps[1:]), timing=first.timing)


class _Cycle:
    def __init__(self, planner: Planner, watch: Stopwatch, horizon: int, whole: bool) -> None:
        self._planner, self._watch, self._horizon, self._whole = planner, watch, horizon, whole
        self._feeder = planner.feeder

    def plan(self, now: State) -> Plan:
        plan, found = self._remote(now)
        if paced := one_feeder_only(now, plan):
            first, (whole, *later) = self._remote(State(now.circuit, paced))[0], plan.steps
            rest = tuple(action for action in whole.actions if action not in first.steps[0].actions)
            forecast = [replace(step, verified=False) for step in (replace(whole, actions=rest), *later)]
            return replace(first, steps=(first.steps[0], *forecast), unserved=plan.unserved, waiting=True)
        by_hand = plan.unserved and any(switch.manual for switch in self._feeder.switches.values())
        return self._with_crew(now, plan, found) if by_hand and found and not found.relief else plan

    def _with_crew(self, now: State, plan: Plan, ours: Found) -> Plan:
        """The crew starts from where our own switching ends, and moves no live load."""
        end = states(ours.best.solution)[-1][1].snapshot
        before = State(now.circuit, replace(end, locked=now.snapshot.locked, goal="restore"))
        start = isolated(self._feeder, restricted(self._feeder, before.snapshot, False, by_hand=True))
        checker = self._checker(State(now.circuit, start))
        best = Loop(checker, horizon=2, whole=False, watch=self._watch, transfers=False).run().best
        return with_crew(plan, before, states(best.solution)[-1][1]) if best.worth > 0 else plan

    def _checker(self, state: State) -> Checker:
        with self._watch.stage("check"):
            return Checker(self._planner.limits, self._planner.flow, state)

    def _remote(self, now: State) -> tuple[Plan, Found | None]:
        """The plan for what takes commands, and what the loop found if it was run."""
        feeder, returning = self._feeder, now.snapshot.goal == "normal"
        snapshot = restricted(
            feeder, room_kept(feeder, now.snapshot), returning or feeder.site.control.live_transfers
        )
        start = State(now.circuit, isolated(feeder, snapshot))
        if start.islands != now.islands or start.following != now.following:
            # What the units measured no longer holds once this is done.
            units = {
                n: replace(u, kva=()) if u.mode == "forming" else u for n, u in start.snapshot.units.items()
            }
            start = State(now.circuit, replace(start.snapshot, units=units))
        checker = self._checker(start)
        disruptive = start.snapshot.units != snapshot.units or (start.served != now.served).any()
        if disruptive and actions_between(now, start):
            return _single(now, checker, checker.present, "optimal", "isolating a fault"), None
        if returning and (back := self._return(now, checker)):
            return back, None
        found = Loop(
            checker, self._horizon, self._whole, self._watch, feeder.site.control.live_transfers
        ).run()
        return _from_found(now, checker, found, 1 if found.relief else self._horizon), found

    def _return(self, now: State, checker: Checker) -> Plan | None:
        """None if the switches and units are already as normal as they can be."""
        present, why = checker.present, ""
        for state in returns(present.state):
            if not actions_between(present.state, state):
                return None
            with self._watch.stage("check"):
                checked = checker.check(state, None)
            # A unit that stays running may lose load here, which is no reason to keep the rest off the grid.
            checked = replace(checked, worse=[v for v in checked.worse if v.kind != "minimum" or v.value < 0])
            if checked.passed:
                return _single(now, checker, checked, "optimal", "returning to normal")
            why = why or (str(checked.worse[0]) if checked.solved else NO_SOLUTION)
        return _single(
            now, checker, present, "infeasible", f"the normal configuration fails the nonlinear check: {why}"
        )


def _step(before: State, checker: Checker, checked: Checked) -> Step:
    return replace(make_step(before, checked.state, checked), protection=checker.protection(checked))


def _single(now: State, checker: Checker, checked: Checked, status: Status, reason: str) -> Plan:
    plan = _plan([_step(now, checker, checked)], unserved(checked.state), status, reason, now)
    return replace(plan, notes=checker.notes(checked))


def _from_found(now: State, checker: Checker, found: Found, length: int) -> Plan:
    best, solution = found.best, found.best.solution
    befores = [now, *(before for before, _ in best.states[1:])]
    steps = [_step(before, checker, checked) for before, checked in zip(befores, best.checks, strict=False)]
    for i, (before, after) in list(enumerate(best.states))[len(steps) :]:
        output = zip(solution.decisions.machines, solution.p[:, i] + 1j * solution.q[:, i], strict=True)
        steps.append(
            make_step(before, after, None, {machine.name: kva for machine, kva in output if machine.forming})
        )
    idle = replace(steps[-1], actions=(), interrupted=(), interrupted_loads=(), interrupted_kw=0.0)
    steps += [idle] * (length - len(steps))
    left = unserved(best.states[-1][1], found.problem, solution, found.reason)
    plan = _plan(steps, left, found.status, found.reason, now)
    return replace(plan, gap=found.gap, relief=found.relief, notes=checker.notes(best.checks[-1]))


def _plan(steps: list[Step], left: tuple[Unserved, ...], status: Status, reason: str, now: State) -> Plan:
    snapshot, site = now.snapshot, now.feeder.site
    hopeful = (
        any(load.limit not in _NOT_EASED_BY_TIME for load in left)
        or steps[-1].restored_kw > steps[0].restored_kw
    )
    starting = any(unit.ready_in_s is not None for unit in snapshot.units.values())
    resting = bool(snapshot.resting) and any(step.actions for step in steps[1:])
    waiting = starting or resting or (hopeful and _easing(now))
    return Plan(
        site.name, status, 0.0, site.control.step_s, tuple(steps), left, Timing(), reason, (), waiting
    )


def _easing(state: State) -> bool:
    """Whether served load will fall, or served generation reconnect, by itself."""
    if not state.snapshot.back_s:
        return False
    scale = served_scale(state.circuit, replace(state.snapshot, solar=()), np.array([0.0, LONGEST_WAIT_S]))
    return bool((np.abs(scale[:, 0] - scale[:, 1])[state.served] > 0.005).any())
