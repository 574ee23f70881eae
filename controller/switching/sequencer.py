"""Carry out one step, stage by stage. Each command passes the interlock, and each stage is confirmed."""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.persistent import Intent, without
from ssr.controller.switching import interlock
from ssr.controller.switching.commands import Commands
from ssr.controller.switching.interlock import Case, Permit
from ssr.formulation.plan import Action, Step

MOST_IN_FLIGHT = 200
"""Well within what a broker queues for a gateway."""
REFUSAL_STEPS = 10
"""How long a device that the interlock refused is planned around, if nothing else happens."""


@dataclass
class _Run:
    plan: str
    step: Step
    permit: Permit
    news: int
    todo: deque[Action]
    awaited: dict[str, Action] = field(default_factory=dict)
    commanded: set[str] = field(default_factory=set)


class Sequencer:
    def __init__(self, state: State, commands: Commands) -> None:
        self._state, self._memory, self.commands = state, state.memory, commands
        self._run: _Run | None = None
        self._last: _Run | None = None
        self._ending: bool | None = None
        self._forgive_at = math.inf
        self.refused: dict[str, str] = {}
        """The devices on which the interlock and the planner have disagreed, each with the objection."""

    @property
    def busy(self) -> bool:
        return self._run is not None

    def take_ending(self) -> bool | None:
        """Whether the step that has ended since the last call was completed."""
        ending, self._ending = self._ending, None
        return ending

    def forgive(self, *, overdue_only: bool = False) -> bool:
        """Return whether any refusal was forgotten."""
        if not self.refused or (overdue_only and self._state.now < self._forgive_at):
            return False
        self.refused, self._forgive_at = {}, math.inf
        return True

    def unsent(self, command: str, reason: str, halt: str | None) -> None:
        outdated = halt or self.objection(command)
        if intent := self.commands.unsend(command, reason):
            if not outdated:
                self._refuse(intent.action, f"could not be sent: {reason}")
            self.abandon(f"a command could not be sent: {reason}")

    def start(self, plan: str, step: Step, permit: Permit, authority: str) -> None:
        state = self._state
        todo = deque(sorted(step.actions, key=lambda action: action.stage))
        self._run = self._last = run = _Run(plan, step, permit, state.news, todo)
        run.permit = replace(permit, commanded=run.commanded)
        self._memory.step += 1
        self._memory.interrupted |= state.grid.buses(step.interrupted)
        state.log("step.started", plan=plan, step=state.memory.step, commands=len(todo), authority=authority)

    def advance(self, halt: str | None) -> None:
        """`halt` is why nothing may be commanded now, if there is a reason."""
        late = self.commands.overdue()
        if self._run and (reason := halt or self._upset(self._run)):
            self.abandon(reason)
        if late:
            self._follow_up(late)
        if run := self._run:
            self._proceed(run)
        elif self._memory.interrupted:
            grid, status = self._state.grid, self._state.status
            self._memory.interrupted -= grid.buses(
                grid.covered(self._memory.interrupted) & status.energised.keys()
            )

    def abandon(self, reason: str) -> None:
        if run := self._run:
            unsent = [action.device for action in run.todo]
            self._state.log(
                "step.abandoned", plan=run.plan, step=self._state.memory.step, reason=reason, unsent=unsent
            )
            self._run, self._ending = None, False

    def objection(self, command: str) -> str | None:
        """Judge again a command that has been given out but has not yet left."""
        run = self._last
        intent = next((intent for intent in self.commands.in_flight() if intent.id == command), None)
        if run is None or intent is None or intent.plan != run.plan:
            return "it is no longer wanted"
        found = interlock.objection(self._case(run, intent.action, self._moving(), self._state.status))
        return found[1] if found else self._upset(run)

    def _upset(self, run: _Run) -> str | None:
        return "the feeder has been disturbed, faulted or tagged" if run.news != self._state.news else None

    def _follow_up(self, late: list[Intent]) -> None:
        moving, status, lapsed = self._moving(), self._state.status, []
        for intent in late:
            run = self._run
            ours = run and intent.action.device in run.awaited
            if not (
                run
                and ours
                and self.commands.may_repeat(intent)
                and self._send(run, intent.action, moving, status)
            ):
                lapsed.append(intent)
        for intent in lapsed:
            self.commands.lapse(intent)
            if self._run and intent.action.device in self._run.awaited:
                self.abandon(f"{intent.action.device} did not confirm")

    def _proceed(self, run: _Run) -> None:
        state = self._state
        run.awaited = without(run.awaited, *self.commands.take_confirmed())
        if missing := run.awaited.keys() - state.memory.intents.keys():
            self.abandon(f"{min(missing)} tripped")
        elif run.todo and not run.awaited:
            self._send_stage(run)
        if self._run and not run.todo and not run.awaited:
            state.log(
                "step.finished",
                plan=run.plan,
                step=state.memory.step,
                restored_kw=round(run.step.restored_kw, 3),
            )
            self._run, self._ending = None, True

    def _send_stage(self, run: _Run) -> None:
        stage, moving, sent = run.todo[0].stage, self._moving(), set[str]()
        status = self._state.status
        while run.todo and run.todo[0].stage == stage and len(sent) < MOST_IN_FLIGHT:
            action = run.todo[0]
            first = not run.commanded
            if action.device in sent or not self._send(run, action, moving, status):
                break
            sent.add(run.todo.popleft().device)
            if first:
                self._memory.stepped_at = self._state.now
            if action.action in ("close", "start"):
                self._note_progress()
            # A unit that is not to be running by the end of this step warms up in the background.
            if action.action != "start" or action.device in run.step.generators:
                run.awaited[action.device] = action

    def end_progress(self) -> None:
        self._memory.progress = None

    def _note_progress(self) -> None:
        state, progress = self._state, self._memory.progress
        going_on = progress is not None and state.now <= progress[1] + state.lull_s
        self._memory.progress = (progress[0] if progress and going_on else state.now, state.now)

    def _refuse(self, action: Action, why: str) -> None:
        self.refused[action.device] = f"{action.action} {why}"
        self._forgive_at = min(self._forgive_at, self._state.now + REFUSAL_STEPS * self._state.control.step_s)

    def _send(self, run: _Run, action: Action, moving: dict[str, Action], status: FeederStatus) -> bool:
        state = self._state
        if found := interlock.objection(self._case(run, action, moving, status)):
            rule, reason = found
            state.commands["withheld"] += 1
            state.log(
                "command.withheld",
                plan=run.plan,
                step=state.memory.step,
                **action.to_json(),
                rule=rule.__name__,
                reason=reason,
            )
            # The next snapshot shows a locked or unavailable device for as long as it is so.
            shown = action.device in status.locked or action.device in status.unavailable
            if rule not in interlock.FRESHNESS and not shown:
                self._refuse(action, f"was refused: {reason}")
            self.abandon(f"the interlock refused to {action.action} {action.device}")
            return False
        intent = self.commands.send(action, run.plan, status)
        run.commanded.add(action.device)
        if _moves(action):
            moving[action.device] = action
        # Waiting on a device is bounded, and what telemetry shows meanwhile is checked at each command.
        run.permit = replace(
            run.permit, expires=max(run.permit.expires, intent.deadline + state.control.deadline)
        )
        return True

    def _moving(self) -> dict[str, Action]:
        return {
            intent.action.device: intent.action
            for intent in self.commands.in_flight()
            if _moves(intent.action)
        }

    def _case(self, run: _Run, action: Action, moving: dict[str, Action], status: FeederStatus) -> Case:
        return Case(self._state.grid, status, moving, run.permit, action, self._state.now)


def _moves(action: Action) -> bool:
    return action.action not in ("dispatch", "tap")
