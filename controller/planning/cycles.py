"""When to plan, and what becomes of each plan."""

import math
from dataclasses import dataclass
from typing import Any

from ssr.controller.events import Planned
from ssr.controller.outputs import PlanRequest, Publish
from ssr.controller.planning.approval import Approval, all_actions, needs_approval, same_operations
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.planning.shed_backoff import Shedding
from ssr.controller.planning.snapshots import Snapshots
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import Picture
from ssr.controller.switching.interlock import Permit
from ssr.controller.switching.sequencer import Sequencer
from ssr.formulation.plan import Plan
from ssr.formulation.state.snapshot import Snapshot

WORKER_START_S = 60.0
"""On top of the deadline: a worker that was killed must load the model again before it answers."""
REFUSAL_STEPS = 10
"""How long a device that the interlock refused is planned around, if nothing else happens."""


@dataclass(frozen=True)
class _Cycle:
    id: str
    snapshot: Snapshot
    picture: Picture
    at: float
    upsets: int
    step: int


@dataclass(frozen=True)
class Shown:
    """The plan last published."""

    cycle: _Cycle
    plan: Plan


class Cycles:
    def __init__(self, state: State, snapshots: Snapshots, sequencer: Sequencer, back: Return) -> None:
        self._state, self._memory = state, state.memory
        self._snapshots, self._sequencer, self._return = snapshots, sequencer, back
        self._shedding = Shedding(state)
        self.out: _Cycle | None = None
        self.shown: Shown | None = None
        self.approval: Approval | None = None
        self.failure = ""
        self._answer: tuple[_Cycle, Plan] | None = None
        self.wanted: str | None = "start"
        self._facts: tuple[Any, ...] = ()
        self._compared: Picture | None = None
        self._not_before, self._wake_at, self._forgive_at = 0.0, math.inf, math.inf
        self._failures = self._upsets_stepped = 0
        self._time_matters = self._waiting = False
        self._overloaded: dict[str, bool] = {}
        """The forming units that are beyond their ratings, each with whether a cycle has seen it."""

    def want(self, why: str) -> None:
        self.wanted, self._not_before = why, 0.0

    def interval(self) -> None:
        if self._time_matters and not self.wanted and self._wake_at == math.inf:
            self.wanted = "interval"

    def watch_output(self, unit: str) -> None:
        """An overload is news: the unit's own relay would not wait for the interval."""
        if self._memory.running.get(unit) == "forming" and self._snapshots.is_overloaded(unit):
            self._overloaded.setdefault(unit, False)
        else:
            self._overloaded.pop(unit, None)

    @property
    def more_to_come(self) -> bool:
        due = self.wanted or self._waiting or self._wake_at < math.inf
        return self._memory.outage and bool(due or self._sequencer.commands.in_flight())

    @property
    def awaiting_approval(self) -> bool:
        shown = self.shown
        if shown is None or self._memory.mode != "advisory" or self.approval:
            return False
        current = (shown.cycle.upsets, shown.cycle.step) == (self._state.upsets, self._memory.step)
        return current and self._memory.outage and needs_approval(shown.plan)

    def approve(self, shown: Shown) -> None:
        """It is carried out from a fresh snapshot, provided that the plan is still the same."""
        self.approval = Approval(shown.cycle.id, all_actions(shown.plan), self._state.upsets)
        self._state.log("approval.given", plan=shown.cycle.id)
        self.want("approval")

    def end_approval(self, reason: str) -> None:
        if self.approval:
            self._state.log("approval.ended", plan=self.approval.plan, reason=reason)
            self.approval = None

    def forgive(self) -> None:
        if self._sequencer.refused:
            self._sequencer.refused.clear()
            self.want("refusals forgotten")
            self._state.touch()
        self._forgive_at = math.inf

    def take(self, answer: Planned) -> None:
        cycle, plan = self.out, answer.plan
        if cycle is None or answer.request != cycle.id:
            self._state.drop("late", f"plan {answer.request}")
        elif plan is None or (plan.status == "failed" and not plan.steps[0].actions):
            self._fail(cycle, plan.reason if plan else answer.error)
        else:
            self.out, self._answer, self._failures = None, (cycle, plan), 0
            if self.failure:
                self.failure = ""
                self._state.touch()

    def turn(self, pause: str | None, halt: str | None) -> None:
        """`pause` is why nothing may be planned now, and `halt` why nothing may be commanded."""
        state = self._state
        if self.approval and self.approval.upsets != state.upsets:
            self.end_approval("the feeder has been disturbed, faulted or tagged")
        if self._answer:
            self._dispose(*self._answer, pause, halt)
            self._answer = None
        if self.out and state.now > self.out.at + 2 * state.control.deadline + WORKER_START_S:
            self._fail(self.out, "the planner did not answer")
        if self._sequencer.ended is not None:
            self._after_step(self._sequencer.ended)
        if not (pause or self.out or self._sequencer.busy) and self._memory.outage:
            self._look_for_change()
            if self.wanted and state.now >= self._not_before and not self._awaits_field():
                self._request(self.wanted)

    def _after_step(self, completed: bool) -> None:
        state, memory = self._state, self._memory
        self._sequencer.ended = None
        self.want("step finished" if completed else "step abandoned")
        if self._sequencer.refused:
            self._forgive_at = min(self._forgive_at, state.now + REFUSAL_STEPS * state.control.step_s)
        if self.approval and not self.approval.left:
            self.end_approval("all that it covered has been commanded")
        if completed:
            self._facts = state.picture.facts()
            # A substation can take more at once. Units must rest, so alone they leave nothing to plan yet.
            beyond_grid = (
                state.picture.energised.keys() == set(state.feeder.substations.values())
                and not memory.returning
            )
            if state.control.one_block_per_step or not state.picture.substations or beyond_grid:
                self._not_before = max((self._interval_ends(), *self._snapshots.rest_ends().values()))

    def _interval_ends(self) -> float:
        stepped_at, control = self._memory.stepped_at, self._state.control
        return stepped_at + control.step_s if control.one_block_per_step and stepped_at is not None else 0.0

    def _look_for_change(self) -> None:
        state = self._state
        if state.picture is not self._compared:
            self._compared = state.picture
            if state.picture.facts() != self._facts:
                self.want("change of state")
        if not all(self._overloaded.values()):
            self.want("overload")
        if state.now >= self._forgive_at:
            self.forgive()
        if state.now >= self._wake_at:
            self.wanted = self.wanted or "end of a wait"

    def _awaits_field(self) -> bool:
        units = self._state.feeder.units
        for intent in self._sequencer.commands.in_flight():
            action = intent.action
            warming_up = action.action == "start" and units[action.device].spec.start_s > 0
            if not warming_up and action.action != "dispatch":
                return True
        return self._snapshots.awaits_reading()

    def _request(self, why: str) -> None:
        state = self._state
        withheld = dict.fromkeys(self._shedding.waiting(), "shed twice or more, and left off for a while")
        withheld |= dict.fromkeys(self._sequencer.refused, "refused by the interlock")
        snapshot = self._snapshots.freeze(withheld)
        self.out = _Cycle(state.new_id(), snapshot, state.picture, state.now, state.upsets, self._memory.step)
        self.wanted, self._facts = None, state.picture.facts()
        self._overloaded = dict.fromkeys(self._overloaded, True)
        self._wake_at = min(self._snapshots.rest_ends().values(), default=math.inf)
        state.log(
            "plan.requested",
            plan=self.out.id,
            why=why,
            goal=snapshot.goal,
            faults=sorted(snapshot.faults),
            held=state.grid.names(snapshot.held)[:50],
            locked=dict(sorted(snapshot.locked.items())[:50]),
            resting=sorted(snapshot.resting),
        )
        state.outputs.append(PlanRequest(self.out.id, snapshot))

    def _fail(self, cycle: _Cycle, reason: str) -> None:
        state = self._state
        self.out, self.failure = None, reason or "no reason was given"
        self.wanted = "failure of the last cycle"
        self._not_before = state.now + min(2.0 ** min(self._failures, 10), state.control.step_s)
        self._failures += 1
        state.log("plan.failed", plan=cycle.id, reason=self.failure)
        state.touch()

    def _dispose(self, cycle: _Cycle, plan: Plan, pause: str | None, halt: str | None) -> None:
        state, step = self._state, plan.steps[0]
        state.log(
            "plan.ready",
            plan=cycle.id,
            status=plan.status,
            solve_s=round(plan.timing.total_s, 4),
            restored_kw=round(step.restored_kw, 3),
            actions=[f"{action.action} {action.device}" for action in step.actions],
            **({"reason": plan.reason} if plan.reason else {}),
        )
        estimating = state.feeder.site.demand.telemetry
        self._waiting = plan.waiting
        self._time_matters = plan.waiting or bool(step.generators) or estimating
        if (
            pause
            or cycle.upsets != state.upsets
            or (cycle.snapshot.goal == "normal") != self._memory.returning
        ):
            state.log(
                "plan.withheld", plan=cycle.id, reason=pause or "the feeder or the goal has changed since"
            )
            self.want("change of state")
            return
        withheld = (halt or self._must_wait(plan) or self._lacks_approval(plan)) if step.actions else None
        self._show(cycle, plan, acting=bool(step.actions) and not withheld)
        if withheld:
            state.log("plan.withheld", plan=cycle.id, reason=withheld)
        elif step.actions:
            self._start(cycle, plan)
        elif not plan.waiting and self._wake_at == math.inf and state.picture.facts() == self._facts:
            self.end_approval("nothing is left to do")
            self._return.nothing_left(plan.reason)

    def _must_wait(self, plan: Plan) -> str | None:
        """A new event is acted on at once. Even then, only relief or isolation cuts short a unit's rest."""
        state, actions = self._state, plan.steps[0].actions
        news = state.upsets != self._upsets_stepped
        relief = plan.relief or (self._overloaded and all(action.action != "close" for action in actions))
        if relief or (news and any(action.action in ("open", "stop") for action in actions)):
            return None
        rests = self._snapshots.rest_ends()
        loaded: set[str | None] = set()
        for unit in (action.device for action in actions if action.action in ("start", "dispatch")):
            if (source := state.picture.energised.get(state.feeder.block_of[unit])) not in self._overloaded:
                loaded |= {unit, source}
        until = max(
            [0.0 if news else self._interval_ends(), *(end for name, end in rests.items() if name in loaded)]
        )
        if until <= state.now:
            return None
        self._wake_at = until
        return f"the last step was less than {state.control.step_s:g} s ago"

    def _lacks_approval(self, plan: Plan) -> str | None:
        if self._memory.mode == "automatic":
            return None
        if self.approval and (other := self.approval.take(self._state.feeder, plan.steps[0].actions)):
            self.end_approval(f"the new plan departs from it: {other.action} {other.device}")
            self.shown = None
        return None if self.approval else "it awaits approval"

    def _show(self, cycle: _Cycle, plan: Plan, acting: bool) -> None:
        """A plan that is still the same keeps its id, so that an operator has time to approve it."""
        last = self.shown
        if last and not acting and (last.cycle.upsets, last.cycle.step) == (cycle.upsets, cycle.step):
            same_end = last.plan.steps[-1].served == plan.steps[-1].served
            if (
                same_end
                and last.cycle.snapshot.goal == cycle.snapshot.goal
                and same_operations(last.plan, plan)
            ):
                return
        self.shown = Shown(cycle, plan)
        self._state.outputs.append(Publish(cycle.id, plan))

    def _start(self, cycle: _Cycle, plan: Plan) -> None:
        control = self._state.control
        permit = Permit(
            basis=cycle.picture,
            expires=cycle.at + control.deadline + max(control.deadline, control.step_s),
            verified=plan.steps[0].verified,
            may_drop_load=bool(plan.relief) or cycle.snapshot.goal == "normal",
            resting=cycle.snapshot.resting,
        )
        if plan.relief:
            self._shedding.note(plan.steps[0].actions)
        self._upsets_stepped = self._state.upsets
        authority = f"approval of {self.approval.plan}" if self.approval else "automatic"
        self._sequencer.start(cycle.id, plan.steps[0], permit, authority)
