"""What a device's reports say of a command to it."""

from ssr.controller.state.context import State
from ssr.controller.state.persistent import Intent
from ssr.controller.state.telemetry import Reading
from ssr.formulation.plan import Action

OUTPUT_TOLERANCE = 0.03
"""Of a unit's rating: how near its set-point a governor and a meter can be expected to come."""


class Confirmation:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._value = state, state.memory, state.telemetry.value

    def time_to_act(self, action: Action) -> float:
        if action.action not in ("start", "dispatch"):
            return 0.0
        spec = self._state.feeder.units[action.device].spec
        if action.action == "start":
            return spec.start_s
        if action.kw is None or not spec.ramp_kw_per_min:
            return 0.0
        now_kw = sum(self._value(action.device, "kw") or ())
        return min(60 * abs(action.kw - now_kw) / spec.ramp_kw_per_min, 2 * self._state.control.step_s)

    def shows(self, action: Action, reading: Reading) -> bool:
        match action.action:
            case "close" | "open":
                return reading.value is (action.action == "close")
            case "tap":
                return bool(reading.value == action.tap)
            case "stop":
                return not reading.value
            case "start":
                return bool(reading.value) and self._value(action.device, "mode") in (None, action.mode)
            case "dispatch":
                return bool(reading.value) and self._gives(action)

    def shows_trip(self, intent: Intent) -> bool:
        """A closing that is undone at once, or while we cannot hear, may never be reported closed."""
        device = intent.action.device
        lockout = self._value(device, "lockout") and device not in self._memory.explained
        new_cause = self._value(device, "trip_cause") not in (None, intent.trip_cause)
        return intent.action.action == "close" and bool(device in self._memory.lit or lockout or new_cause)

    def shows_protection(self, intent: Intent) -> bool:
        """Whether a relay, and not our command, may have opened it.

        Some reclosers show lockout whenever they are opened, so that counts only if we lost sight of it.
        """
        device = intent.action.device
        unwatched = intent.state != "in_flight" or not intent.tries
        lockout = (
            unwatched and self._value(device, "lockout") and self._value(device, "fault_seen") is not False
        )
        new_cause = self._value(device, "trip_cause") not in (None, "manual", intent.trip_cause)
        return bool(intent.open_phase or lockout or new_cause)

    def may_hide_trip(self, intent: Intent) -> bool:
        """One that showed lockout before looks the same after a trip, unless its report rules that out."""
        device = intent.action.device
        energising = intent.action.action == "close" and intent.source is not None
        denied = self._value(device, "local") or self._value(device, "fault_seen") is False
        return bool(energising and self._value(device, "lockout") and not denied)

    def shows_failed_start(self, intent: Intent) -> bool:
        """A forming unit that starts onto a fault may trip before it ever reports that it runs."""
        starting = intent.action.mode == "forming" and intent.state == "in_flight"
        return starting and self._value(intent.action.device, "available") is False

    def _gives(self, action: Action) -> bool:
        if self._memory.running.get(action.device) == "forming":
            return True  # Its output is the island's to decide.
        spec = self._state.feeder.units[action.device].spec
        tolerance = OUTPUT_TOLERANCE * max(spec.p_kw[1], *map(abs, spec.q_kvar))
        for point, target in (("kw", action.kw), ("kvar", action.kvar)):
            measured = self._value(action.device, point)
            if measured is not None and target is not None:
                error = sum(measured) - target
                # A solar set-point is only a ceiling.
                if (error if point == "kw" and spec.kind == "solar" else abs(error)) > tolerance:
                    return False
        return True
