"""When to plan, and what becomes of each plan."""

import math
from typing import Any

from ssr.controller.demand.flows import Flows
from ssr.controller.demand.history import SupplyHistory
from ssr.controller.events import Planned
from ssr.controller.outputs import PlanRequest
from ssr.controller.planning.approval import Approvals, Cycle
from ssr.controller.planning.overloads import Overloads
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.planning.shed_backoff import ShedBackoff
from ssr.controller.planning.snapshots import Snapshots
from ssr.controller.state.context import State
from ssr.controller.switching.interlock import Permit
from ssr.controller.switching.sequencer import Sequencer
from ssr.formulation.plan import Plan

WORKER_START_S = 60.0
"""On top of the deadline: a worker that was killed must load the model again before it answers."""
_AROUND_OVERDUE = "a section that needs approval"
_NEW_FLOWS = "change of flows"


class Cycles:
    def __init__(
        self,
        state: State,
        snapshots: Snapshots,
        sequencer: Sequencer,
        back: Return,
        supply: SupplyHistory,
        flows: Flows,
    ) -> None:
        self._state, self._memory = state, state.memory
        self._snapshots, self._sequencer, self._return = snapshots, sequencer, back
        self._supply, self._flows = supply, flows
        self._backoff = ShedBackoff(state)
        self.approvals = Approvals(state)
        self.overloads = Overloads(state)
        self.out: Cycle | None = None
        self.failure = ""
        self._answer: tuple[Cycle, Plan] | None = None
        self._wanted: str | None = "start"
        self._facts: tuple[Any, ...] = ()
        self._compared = -1
        self._not_before, self._wake_at = 0.0, math.inf
        self._failures = self._news_stepped = 0
        self._time_matters = self._waiting = False
        self._overloaded: dict[str, bool] = {}
        """The forming units that are beyond their ratings, each with whether a cycle has seen it."""

    def want(self, why: str) -> None:
        self._wanted, self._not_before = why, 0.0

    def interval(self) -> None:
        if self.overloads.standing or self._flows.have_moved(self._is_proposing):
            self._wanted = self._wanted if self._wanted and self._memory.outage else _NEW_FLOWS
        elif self._time_matters and not self._wanted and self._wake_at == math.inf:
            self._wanted = "interval"

    def watch_output(self, unit: str) -> None:
        """An overload is news: the unit's own relay would not wait for the interval."""
        if self._memory.running.get(unit) == "forming" and self._snapshots.is_overloaded(unit):
            self._overloaded.setdefault(unit, False)
        else:
            self._overloaded.pop(unit, None)

    @property
    def more_to_come(self) -> bool:
        due = self._wanted not in (None, _NEW_FLOWS) or self._waiting or self._wake_at < math.inf
        return self._memory.outage and bool(due or self._sequencer.commands.in_flight())

    def take(self, answer: Planned) -> None:
        cycle, plan = self.out, answer.plan
        if cycle is None or answer.request != cycle.id:
            self._state.drop("late", f"plan {answer.request}")
        elif plan is None or (plan.status == "failed" and not plan.steps[0].actions):
            self._fail(cycle, plan.reason if plan else answer.error)
        else:
            self.out, self._answer, self._failures, self.failure = None, (cycle, plan), 0, ""

    def turn(self, pause: str | None, halt: str | None) -> None:
        """`pause` is why nothing may be planned now, and `halt` why nothing may be commanded."""
        state, approvals = self._state, self.approvals
        if approvals.given and approvals.given.news != state.news:
            approvals.end("the feeder has been disturbed, faulted or tagged")
        if self._answer:
            self._dispose(*self._answer, pause, halt)
            self._answer = None
        if self.out and state.now > self.out.at + 2 * state.control.deadline + WORKER_START_S:
            self._fail(self.out, "the planner did not answer")
        if (completed := self._sequencer.take_ending()) is not None:
            self._after_step(completed)
        if not (pause or self.out or self._sequencer.busy):
            self._look_for_change()
            # With no outage, the planner is asked only whether the measured flows break a limit.
            needed = (
                self._memory.outage or self._wanted == _NEW_FLOWS or self.overloads.standing or self.failure
            )
            if needed and self._wanted and state.now >= self._not_before and not self._awaits_field():
                self._request(self._wanted)

    @property
    def _is_proposing(self) -> bool:
        return bool(self.approvals.awaited or self.approvals.given)

    def _after_step(self, completed: bool) -> None:
        state, approvals = self._state, self.approvals
        self.want("step finished" if completed else "step abandoned")
        if approvals.given and not approvals.given.left:
            approvals.end("all that it covered has been commanded")
        if completed:
            self._facts = state.status.facts()
            # A substation can take more at once. Units must rest, so alone they leave nothing to plan yet.
            stations = set(state.feeder.substations.values())
            beyond_grid = state.status.energised.keys() == stations and not self._memory.returning
            if state.control.one_block_per_step or not state.status.substations or beyond_grid:
                self._not_before = max((self._interval_ends(), *self._snapshots.rest_ends().values()))

    def _interval_ends(self) -> float:
        stepped_at, control = self._memory.stepped_at, self._state.control
        return stepped_at + control.step_s if control.one_block_per_step and stepped_at is not None else 0.0

    def _look_for_change(self) -> None:
        state = self._state
        if self._compared != state.revision:
            if self.approvals.follow() or state.status.facts() != self._facts:
                self.want("change of state")
            self._compared = state.revision
        if not all(self._overloaded.values()):
            self.want("overload")
        if self._sequencer.forgive(overdue_only=True):
            self.want("refusals forgotten")
        if state.now >= self._wake_at:
            self._wanted = self._wanted or "end of a wait"

    def _awaits_field(self) -> bool:
        state, memory = self._state, self._memory
        interrupted = state.grid.covered(memory.interrupted)
        for device, intent in memory.intents.items():
            verb = intent.action.action
            warming_up = verb == "start" and state.feeder.units[device].spec.start_s > 0
            if intent.state == "in_flight" and not warming_up and verb != "dispatch":
                return True
            # Load that we interrupted comes back first, so its room is kept while its switch is in doubt.
            beside = not interrupted.isdisjoint(state.grid.ends(device))
            if intent.state == "unanswered" and beside and state.reading(device):
                return True
        # A return would break a supply that a resting substation could not take over.
        resting = memory.returning and self._snapshots.substation_waits()
        return bool(resting) or self._snapshots.awaits_reading()

    def _request(self, why: str) -> None:
        state, around = self._state, why == _AROUND_OVERDUE
        withheld = dict.fromkeys(self._backoff.waiting(), "shed twice or more, and left off for a while")
        withheld |= dict.fromkeys(self._sequencer.refused, "refused by the interlock")
        snapshot = self._snapshots.freeze(
            withheld,
            overdue=self._supply.overdue() if around else (),
            measured=self._flows.present(self._is_proposing),
            relieve=self.overloads.lasting(),
            offered=self.approvals.closings(),
        )
        self.out = Cycle(
            state.new_id(), snapshot, state.status, state.now, state.news, self._memory.step, around
        )
        self._wanted, self._facts = None, state.status.facts()
        self._overloaded = dict.fromkeys(self._overloaded, True)
        waits = (*self._snapshots.rest_ends().values(), *self._snapshots.substation_waits().values())
        self._wake_at = min(waits, default=math.inf)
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

    def _fail(self, cycle: Cycle, reason: str) -> None:
        state = self._state
        self.out, self.failure = None, reason or "no reason was given"
        self._wanted = "failure of the last cycle"
        self._not_before = state.now + min(2.0 ** min(self._failures, 10), state.control.step_s)
        self._failures += 1
        state.log("plan.failed", plan=cycle.id, reason=self.failure)

    def _dispose(self, cycle: Cycle, plan: Plan, pause: str | None, halt: str | None) -> None:
        state, memory, step = self._state, self._memory, plan.steps[0]
        state.log(
            "plan.ready",
            plan=cycle.id,
            status=plan.status,
            solve_s=round(plan.timing.total_s, 4),
            restored_kw=round(step.restored_kw, 3),
            actions=[f"{action.action} {action.device}" for action in step.actions],
            **({"reason": plan.reason} if plan.reason else {}),
        )
        self._waiting = plan.waiting
        self._time_matters = plan.waiting or bool(step.generators) or state.feeder.site.demand.telemetry
        if pause or cycle.news != state.news or (cycle.snapshot.goal == "normal") != memory.returning:
            state.log(
                "plan.withheld", plan=cycle.id, reason=pause or "the feeder or the goal has changed since"
            )
            self.want("change of state")
            return
        self._time_overloads(cycle, plan)
        if not step.actions and step.controls:
            self._snapshots.controls = step.controls
        if not (memory.outage or plan.relief):
            self.approvals.end("nothing is left to do")
            self.approvals.withdraw()
        elif self.approvals.is_rejected(plan):
            state.log("plan.withheld", plan=cycle.id, reason="an operator has rejected it")
        elif step.actions or not cycle.around_overdue:
            self._offer(cycle, plan, halt)

    def _time_overloads(self, cycle: Cycle, plan: Plan) -> None:
        if cycle.snapshot.measured or not self._flows.are_reported:
            self.overloads.take(plan, cycle.at)
        self._wake_at = min(self._wake_at, self.overloads.next_due())
        if cycle.snapshot.measured and self.overloads.any_new(cycle.snapshot.relieve):
            self.want("overload")

    def _offer(self, cycle: Cycle, plan: Plan, halt: str | None) -> None:
        state, step = self._state, plan.steps[0]
        overdue = self._supply.overdue().intersection(b for blocks in step.islands.values() for b in blocks)
        needs_approval = self._memory.mode != "automatic" or bool(overdue)
        withheld = (halt or self._must_wait(plan)) if step.actions else None
        if step.actions and not withheld and not self.approvals.covers(plan) and needs_approval:
            withheld = "it awaits approval"
            if self._memory.mode == "automatic" and not cycle.around_overdue:
                self._wanted = self._wanted or _AROUND_OVERDUE
        self.approvals.show(
            cycle, plan, needs_approval=needs_approval, acting=bool(step.actions) and not withheld
        )
        if withheld:
            state.log("plan.withheld", plan=cycle.id, reason=withheld)
        elif step.actions:
            self._start(cycle, plan)
        elif not plan.waiting and self._wake_at == math.inf and state.status.facts() == self._facts:
            self.approvals.end("nothing is left to do")
            self._sequencer.end_progress()
            self._return.nothing_left(plan.reason)
            if cycle.snapshot.goal == "normal" and self._memory.outage:
                self.want("change of goal")  # What a return cannot reach, a restoration may.

    def _must_wait(self, plan: Plan) -> str | None:
        """A new event is acted on at once. Even then, only relief or isolation cuts short a unit's rest."""
        state, actions = self._state, plan.steps[0].actions
        news = state.news != self._news_stepped
        relief = plan.relief or (self._overloaded and all(action.action != "close" for action in actions))
        if relief or (news and any(action.action in ("open", "stop") for action in actions)):
            return None
        rests = self._snapshots.rest_ends()
        loaded: set[str | None] = set()
        for unit in (action.device for action in actions if action.action in ("start", "dispatch")):
            if (source := state.status.energised.get(state.feeder.block_of[unit])) not in self._overloaded:
                loaded |= {unit, source}
        until = max(
            [0.0 if news else self._interval_ends(), *(end for name, end in rests.items() if name in loaded)]
        )
        if until <= state.now:
            return None
        self._wake_at = until
        return f"the last step was less than {state.control.step_s:g} s ago"

    def _start(self, cycle: Cycle, plan: Plan) -> None:
        control, step, given = self._state.control, plan.steps[0], self.approvals.given
        permit = Permit(
            basis=cycle.status,
            expires=cycle.at + control.deadline + max(control.deadline, control.step_s),
            verified=step.verified,
            may_drop_load=bool(plan.relief) or cycle.snapshot.goal == "normal",
            resting=cycle.snapshot.resting,
            waiting=cycle.snapshot.no_pickup.keys() - cycle.status.no_pickup.keys(),
            moves=frozenset(step.interrupted),
            closes=frozenset(action.device for action in step.actions if action.action == "close"),
        )
        if plan.relief:
            self._backoff.note(step.actions)
            self.overloads.start_again()
        self._news_stepped = self._state.news
        self._snapshots.controls = step.controls or self._snapshots.controls
        self._return.step_taken()
        self._sequencer.start(cycle.id, step, permit, f"approval of {given.plan}" if given else "automatic")
