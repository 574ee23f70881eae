"""Commands in flight, from the intent to its confirmation by telemetry or the giving up of the device."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

from ssr.controller.outputs import Command
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.persistent import Intent, without
from ssr.controller.state.positions import Positions
from ssr.controller.switching.confirmation import Confirmation
from ssr.formulation.plan import Action

TRIES = 2
CLOSING_S = 2.0
"""A trip within this time of a closing is put down to that closing."""


def describe(intent: Intent) -> dict[str, Any]:
    return {"plan": intent.plan, "step": intent.step, "command": intent.id, **intent.action.to_json()}


def as_command(intent: Intent, timeout_s: float) -> Command:
    return Command(intent.id, intent.step, intent.sent, intent.sent + timeout_s, intent.action, intent.plan)


class Commands:
    def __init__(self, state: State, positions: Positions) -> None:
        self._state, self._memory, self._positions = state, state.memory, positions
        self._reports = Confirmation(state)
        self._confirmed: set[str] = set()
        self.discount_in_flight()
        for intent in self.in_flight():
            state.log("command.recovered", **describe(intent))

    def discount_in_flight(self) -> None:
        """After a crash or a loss of the broker they may never have arrived, so they count as no try."""
        for intent in self.in_flight():
            self._keep(replace(intent, tries=max(intent.tries - 1, 0)))

    def in_flight(self) -> list[Intent]:
        return [intent for intent in self._memory.intents.values() if intent.state == "in_flight"]

    def take_confirmed(self) -> set[str]:
        """The devices whose commands have been confirmed since the last call."""
        confirmed, self._confirmed = self._confirmed, set()
        return confirmed

    def send(self, action: Action, plan: str, status: FeederStatus) -> Intent:
        """The caller has passed it through the interlock."""
        state, last = self._state, self._memory.intents.get(action.device)
        intent = Intent(
            id=state.new_id(),
            plan=plan,
            step=self._memory.step,
            action=action,
            sent=state.now,
            deadline=state.now + state.control.command_timeout + self._reports.time_to_act(action),
            tries=1 + (last.tries if last and last.action.action == action.action else 0),
            source=next(filter(None, map(status.energised.get, state.grid.ends(action.device))), None),
            trip_cause=state.telemetry.last(action.device, "trip_cause"),
            open_phase=action.device in status.open_phase,
        )
        self._keep(intent)
        self._confirmed.discard(action.device)
        state.commands["sent"] += 1
        state.log("command.sent", **describe(intent), stage=action.stage.name.lower(), attempt=intent.tries)
        state.outputs.append(as_command(intent, state.control.command_timeout))
        return intent

    def unsend(self, command: str, reason: str) -> Intent | None:
        intent = next((intent for intent in self.in_flight() if intent.id == command), None)
        if intent:
            if intent.tries > 1:  # What became of the earlier try is still to be seen.
                self._keep(replace(intent, tries=intent.tries - 1, state="unanswered"))
            else:
                self.forget(intent.action.device)
            self._state.commands["unsent"] += 1
            self._state.log("command.unsent", **describe(intent), reason=reason)
        return intent

    def hear(self, device: str) -> None:
        """Judge a report at once, since the next may undo it before the tick."""
        if (intent := self._memory.intents.get(device)) is None or not (
            reading := self._state.reading(device)
        ):
            return
        if self._reports.shows(intent.action, reading):
            self._confirm(intent)
        elif self._reports.shows_trip(intent):
            self._trip(intent)
        elif intent.state == "unanswered" and reading.at >= self._doubt_ends(intent):
            self._accept_refusal(intent)
        elif self._reports.shows_failed_start(intent) and device not in self._memory.given_up:
            self._keep(replace(intent, deadline=self._state.now))
            self._give_up(device, "It failed as it started", plan=intent.plan)

    def hear_in_doubt(self, device: str) -> None:
        """It says that it is closed, in a report that cannot be trusted. Found open later, it was opened."""
        intent = self._memory.intents.get(device)
        if intent and intent.action.action == "close" and device in self._state.feeder.switches:
            self._positions.take({device: True})

    def overdue(self) -> list[Intent]:
        """The commands that have just run out of time. Each must be sent again or given to `lapse`."""
        state, late = self._state, []
        for device, intent in self._memory.intents.items():
            reading, due = state.reading(device), state.now >= intent.deadline
            # By exception, silence over a sound link is itself a report.
            standing = reading is not None and reading.standing
            if intent.state == "in_flight":
                if reading and (due or standing) and self._reports.shows(intent.action, reading):
                    self._confirm(intent)  # Within a deadband, so there was no change to report.
                elif due:
                    state.commands["timed_out"] += 1
                    state.log("command.timed_out", **describe(intent), attempt=intent.tries)
                    late.append(intent)
            elif intent.state == "unanswered":
                quiet_until = max(self._doubt_ends(intent), intent.deadline + state.control.command_timeout)
                if standing and state.now >= quiet_until:
                    self._accept_refusal(intent)
            elif state.now >= intent.deadline + state.control.stale_after:
                self.forget(intent.action.device)
        return late

    def may_repeat(self, intent: Intent) -> bool:
        spent = intent.tries >= TRIES or intent.action.device in self._memory.given_up
        return not spent and not self._reports.may_hide_trip(intent)

    def lapse(self, intent: Intent) -> None:
        """Stop waiting. The device is unknown until it reports afresh."""
        memory, device = self._memory, intent.action.device
        if self._state.reading(device) is None:
            intent = replace(intent, tries=max(intent.tries - 1, 0))  # The link failed, not the device.
        elif intent.tries >= TRIES and device not in memory.given_up:
            self._give_up(
                device, f"It did not confirm {intent.action.action} in {TRIES} tries", plan=intent.plan
            )
        if intent.action.action == "close" and intent.source:
            # It may have closed unheard, so its source rests as if it had.
            at = max(intent.sent, memory.loaded_at.get(intent.source, intent.sent))
            memory.loaded_at = {**memory.loaded_at, intent.source: at}
        self._keep(replace(intent, state="unanswered"))

    def trust_closings(self) -> None:
        """With the feeder at rest: closings that nothing has answered by a trip have held."""
        memory = self._memory
        undecided = any(opening.cause == "reclosing" for opening in memory.openings)
        if memory.closings and not undecided and self._state.now > max(memory.closings.values()) + CLOSING_S:
            memory.closings = {}

    def forget_closings(self, but: Container[str]) -> None:
        self._memory.closings = {name: at for name, at in self._memory.closings.items() if name in but}

    def count_trip(self, unit: str, *, on_fault: bool) -> None:
        """A unit that cleared a fault did its job. Any other is started once more, and no more than once."""
        memory = self._memory
        self._state.log("unit.tripped", unit=unit, on_fault=on_fault)
        if not on_fault:
            memory.unit_trips = {**memory.unit_trips, unit: memory.unit_trips.get(unit, 0) + 1}
            if unit in memory.closings:
                self._give_up(unit, "It tripped as it started")
            elif memory.unit_trips[unit] > 1:
                self._give_up(unit, "It has tripped twice")

    def forget_trips(self, *units: str) -> None:
        self._memory.unit_trips = without(self._memory.unit_trips, *units)

    def put_back(self, device: str) -> None:
        self._memory.given_up = without(self._memory.given_up, device)
        self.forget_trips(device)
        if intent := self._memory.intents.get(device):
            self._keep(replace(intent, tries=0))

    def forget(self, device: str) -> None:
        self._memory.intents = without(self._memory.intents, device)

    def _keep(self, intent: Intent) -> None:
        self._memory.intents = {**self._memory.intents, intent.action.device: intent}

    def _give_up(self, device: str, reason: str, **ids: str) -> None:
        self._memory.given_up = {**self._memory.given_up, device: reason}
        self._state.log("device.given_up", device=device, reason=reason, **ids)

    def _doubt_ends(self, intent: Intent) -> float:
        """A slow switch may yet close, and would join whatever was planned around it. So it gets longer."""
        action, timeout_s = intent.action, self._state.control.command_timeout
        energising = action.mode == "forming" or (
            action.action == "close" and action.device in self._state.feeder.switches
        )
        return intent.deadline + energising * timeout_s * (1 if intent.tries >= TRIES else TRIES)

    def _accept_refusal(self, intent: Intent) -> None:
        """It is where it was. The intent is kept a while, so that a slow move is known for ours."""
        if self._reports.may_hide_trip(intent):
            self._trip(intent)
        else:
            self._keep(replace(intent, state="ignored", deadline=self._state.now))

    def _trip(self, intent: Intent) -> None:
        """As if it had closed and opened again, which is what it did."""
        self._state.log("command.tripped", **describe(intent))
        self._take_effect(intent)

    def _confirm(self, intent: Intent) -> None:
        state, memory = self._state, self._memory
        state.commands["confirmed"] += 1
        state.log("command.confirmed", **describe(intent), after_s=round(state.now - intent.sent, 3))
        self._confirmed.add(intent.action.device)
        # The feeder has carried on through a later command, so those closings held.
        memory.closings = {
            n: at for n, at in memory.closings.items() if at > intent.sent or not self._is_fed(n)
        }
        self._take_effect(intent)

    def _is_fed(self, device: str) -> bool:
        status = self._state.status
        return self._state.grid.ends(device)[0] in status.energised and not status.is_open(device)

    def _take_effect(self, intent: Intent) -> None:
        state, memory, action = self._state, self._memory, intent.action
        device = action.device
        self.forget(intent.action.device)
        state.telemetry.forgive_moves(device)
        match action.action:
            case "open" if self._reports.shows_protection(intent):
                pass  # It is given a cause, as any other opening that was not ours.
            case "open" | "close":
                self._positions.take({device: action.action == "close"})
            case "start":
                self._positions.run(device, action.mode, action)
            case "stop":
                self._positions.run(device, None)
                self.forget_trips(device)
            case _:
                self._positions.adjust(action)
        switched_in = action.action == "close" and device in state.feeder.switches and intent.source
        if switched_in or (action.action == "start" and action.mode == "forming"):
            memory.closings = {**memory.closings, device: state.now}
        if action.action in ("close", "start", "dispatch"):
            # A unit's ramp and load step are per step, so its island now rests for one.
            sources = (name for name in (device, intent.source) if name and name not in state.feeder.switches)
            loaded = {name: state.now for name in sources if name not in state.feeder.switchable}
            memory.loaded_at = {**memory.loaded_at, **loaded}
