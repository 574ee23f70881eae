"""Commands in flight, from the intent to its confirmation by telemetry or the giving up of the device."""

from typing import Any

from ssr.controller.outputs import Command
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Intent
from ssr.controller.state.telemetry import Reading
from ssr.formulation.plan import Action

TRIES = 2
OUTPUT_TOLERANCE = 0.03
"""Of a unit's rating: how near its set-point a governor and a meter can be expected to come."""


def give_up(state: State, device: str, reason: str, **ids: str) -> None:
    state.memory.given_up[device] = reason
    state.log("device.given_up", device=device, reason=reason, **ids)
    state.touch()


def describe(intent: Intent) -> dict[str, Any]:
    return {"plan": intent.plan, "step": intent.step, "command": intent.id, **intent.action.to_json()}


def as_command(intent: Intent, timeout_s: float) -> Command:
    return Command(intent.id, intent.step, intent.sent, intent.sent + timeout_s, intent.action, intent.plan)


class Commands:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._intents = state, state.memory, state.memory.intents
        self.confirmed: set[str] = set()
        """The devices whose last command was confirmed. The sequencer empties it."""
        self.discount_in_flight()
        for intent in self.in_flight():
            state.log("command.recovered", **describe(intent))

    def discount_in_flight(self) -> None:
        """After a crash or a loss of the broker they may never have arrived, so they count as no try."""
        for intent in self.in_flight():
            intent.tries = max(intent.tries - 1, 0)

    def in_flight(self) -> list[Intent]:
        return [intent for intent in self._intents.values() if intent.state == "in_flight"]

    def send(self, action: Action, plan: str, source: str | None) -> Intent:
        """The caller has passed it through the interlock, and touches the state when its batch is done."""
        state = self._state
        last = self._intents.get(action.device)
        self._intents[action.device] = intent = Intent(
            id=state.new_id(),
            plan=plan,
            step=self._memory.step,
            action=action,
            sent=state.now,
            deadline=state.now + state.control.command_timeout + self._time_to_act(action),
            tries=1 + (last.tries if last and last.action.action == action.action else 0),
            source=source,
        )
        self.confirmed.discard(action.device)
        state.commands["sent"] += 1
        state.log("command.sent", **describe(intent), stage=action.stage.name.lower(), attempt=intent.tries)
        state.outputs.append(as_command(intent, state.control.command_timeout))
        return intent

    def unsend(self, command: str, reason: str) -> Intent | None:
        intent = next((intent for intent in self.in_flight() if intent.id == command), None)
        if intent:
            intent.tries -= 1
            intent.state = "unanswered"  # What became of an earlier try is still to be seen.
            if not intent.tries:
                del self._intents[intent.action.device]
            self._state.commands["unsent"] += 1
            self._state.log("command.unsent", **describe(intent), reason=reason)
            self._state.touch()
        return intent

    def hear(self, device: str) -> None:
        """Judge a report at once, since the next may undo it before the tick."""
        intent, reading = self._intents.get(device), self._state.status(device)
        if intent is None or reading is None:
            return
        if self._shows(intent.action, reading):
            self._confirm(intent)
        elif intent.action.action == "close" and self._has_tripped(device):
            self._trip(intent)
        elif self._has_failed(intent):
            intent.deadline = self._state.now
            give_up(self._state, device, "It failed as it started", plan=intent.plan)
        if (
            intent.state == "unanswered"
            and device in self._intents
            and reading.at >= self._doubt_ends(intent)
        ):
            self._accept_refusal(intent)

    def overdue(self) -> list[Intent]:
        """The commands that have just run out of time. Each must be sent again or given to `lapse`."""
        state, late = self._state, []
        for device, intent in list(self._intents.items()):
            reading = state.status(device)
            if state.now < intent.deadline and not (
                reading and reading.standing and intent.state == "in_flight"
            ):
                continue
            if intent.state == "in_flight" and reading and self._shows(intent.action, reading):
                self._confirm(intent)  # Within a deadband, so there was no change to report.
            elif state.now < intent.deadline:
                continue
            elif intent.state == "in_flight":
                state.commands["timed_out"] += 1
                state.log("command.timed_out", **describe(intent), attempt=intent.tries)
                late.append(intent)
            elif intent.state == "unanswered":
                # By exception, silence over a sound link is itself a report.
                quiet_until = max(self._doubt_ends(intent), intent.deadline + state.control.command_timeout)
                if reading and reading.standing and state.now >= quiet_until:
                    self._accept_refusal(intent)
            elif state.now >= intent.deadline + state.control.stale_after:
                del self._intents[device]
                state.touch()
        return late

    def may_repeat(self, intent: Intent) -> bool:
        spent = intent.tries >= TRIES or intent.action.device in self._memory.given_up
        return not spent and not self._may_have_tripped(intent)

    def lapse(self, intent: Intent) -> None:
        """Stop waiting. The device is unknown until it reports afresh."""
        device = intent.action.device
        if self._state.status(device) is None:
            intent.tries = max(intent.tries - 1, 0)  # The link failed, not the device.
        elif intent.tries >= TRIES and device not in self._memory.given_up:
            reason = f"It did not confirm {intent.action.action} in {TRIES} tries"
            give_up(self._state, device, reason, plan=intent.plan)
        if intent.action.action == "close" and intent.source and intent.source in self._state.feeder.units:
            # It may have closed unheard, so its unit rests as if it had.
            loaded_at = self._memory.loaded_at
            loaded_at[intent.source] = max(intent.sent, loaded_at.get(intent.source, intent.sent))
        intent.state = "unanswered"
        self._state.touch()

    def _doubt_ends(self, intent: Intent) -> float:
        """A slow switch may yet close, and would join whatever was planned around it. So it gets longer."""
        action, timeout_s = intent.action, self._state.control.command_timeout
        energising = action.mode == "forming" or (
            action.action == "close" and action.device in self._state.feeder.switches
        )
        return intent.deadline + energising * timeout_s * (1 if intent.tries >= TRIES else TRIES)

    def _accept_refusal(self, intent: Intent) -> None:
        """It is where it was. The intent is kept a while, so that a slow move is known for ours."""
        if self._may_have_tripped(intent):
            self._trip(intent)
        else:
            intent.state, intent.deadline = "ignored", self._state.now
            self._state.touch()

    def _trip(self, intent: Intent) -> None:
        """As if it had closed and opened again, which is what it did."""
        self._state.log("command.tripped", **describe(intent))
        self._take_effect(intent)

    def _may_have_tripped(self, intent: Intent) -> bool:
        """One that showed lockout before looks the same afterwards, unless its report rules that out."""
        value, device = self._state.telemetry.value, intent.action.device
        energising = intent.action.action == "close" and intent.source is not None
        denied = value(device, "local") or value(device, "fault_seen") is False
        return bool(energising and value(device, "lockout") and not denied)

    def _shows(self, action: Action, reading: Reading) -> bool:
        match action.action:
            case "close" | "open":
                return bool(reading.value == (action.action == "close"))
            case "tap":
                return bool(reading.value == action.tap)
            case "stop":
                return not reading.value
            case "start":
                return bool(reading.value) and self._state.telemetry.value(action.device, "mode") in (
                    None,
                    action.mode,
                )
            case "dispatch":
                return bool(reading.value) and self._gives(action)

    def _gives(self, action: Action) -> bool:
        if self._memory.running.get(action.device) == "forming":
            return True  # Its output is the island's to decide.
        spec = self._state.feeder.units[action.device].spec
        tolerance = OUTPUT_TOLERANCE * max(spec.p_kw[1], *map(abs, spec.q_kvar))
        for point, target in (("kw", action.kw), ("kvar", action.kvar)):
            measured = self._state.telemetry.value(action.device, point)
            if measured is not None and target is not None:
                error = sum(measured) - target
                # A solar set-point is only a ceiling.
                if (error if point == "kw" and spec.kind == "solar" else abs(error)) > tolerance:
                    return False
        return True

    def _has_tripped(self, device: str) -> bool:
        value, memory = self._state.telemetry.value, self._memory
        seen = value(device, "fault_seen") and device not in memory.spent
        return bool(seen or (value(device, "lockout") and device not in memory.explained))

    def _has_failed(self, intent: Intent) -> bool:
        """A forming unit that starts onto a fault may trip before it ever reports that it runs."""
        device = intent.action.device
        starting = intent.action.mode == "forming" and intent.state == "in_flight"
        out = self._state.telemetry.value(device, "available") is False
        return starting and out and device not in self._memory.given_up

    def _time_to_act(self, action: Action) -> float:
        if action.action not in ("start", "dispatch"):
            return 0.0
        spec = self._state.feeder.units[action.device].spec
        if action.action == "start":
            return spec.start_s
        if action.kw is None or not spec.ramp_kw_per_min:
            return 0.0
        now_kw = sum(self._state.telemetry.value(action.device, "kw") or ())
        return min(60 * abs(action.kw - now_kw) / spec.ramp_kw_per_min, 2 * self._state.control.step_s)

    def _confirm(self, intent: Intent) -> None:
        state = self._state
        state.commands["confirmed"] += 1
        state.log("command.confirmed", **describe(intent), after_s=round(state.now - intent.sent, 3))
        self.confirmed.add(intent.action.device)
        # The feeder has carried on through a later command, so those closings held.
        self._memory.closings = {
            name: at
            for name, at in self._memory.closings.items()
            if at > intent.sent or not self._is_fed(name)
        }
        self._take_effect(intent)

    def _is_fed(self, device: str) -> bool:
        return self._state.grid.ends(device)[
            0
        ] in self._state.picture.energised and not self._state.picture.is_open(device)

    def _take_effect(self, intent: Intent) -> None:
        state, memory, action = self._state, self._memory, intent.action
        device = action.device
        del self._intents[device]
        memory.outage = True  # A slow device may act after the outage has ended.
        state.telemetry.forgive_moves(device)
        if action.action in ("open", "close"):
            state.accept_position(device, action.action == "close")
            if action.action == "open" and device in state.feeder.switches:
                memory.explained.add(device)
        elif action.action == "stop":
            memory.running.pop(device, None)
            memory.set_points.pop(device, None)
            memory.started.discard(device)
            memory.unit_trips.pop(device, None)
        elif action.action != "tap":
            memory.set_points[device] = action
            if action.action == "start" and action.mode:
                memory.running[device] = action.mode
                memory.started.add(device)
        switched_in = action.action == "close" and device in state.feeder.switches and intent.source
        if switched_in or (action.action == "start" and action.mode == "forming"):
            memory.closings[device] = state.now
        state.note_move(device)
        if action.action in ("close", "start", "dispatch"):
            # A unit's ramp and load step are per step, so its island now rests for one.
            units = (name for name in (device, intent.source) if name and name in state.feeder.units)
            memory.loaded_at |= dict.fromkeys(units, state.now)
