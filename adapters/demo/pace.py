"""Compressed time that a slow machine cannot upset.

A clock that simply ran fast would turn each hitch of the machine into a timeout. This one runs at the
wall's pace and is skipped forward, a little at a time, whenever the broker has caught up.
"""

import time
from dataclasses import dataclass, field

from ssr.adapters.clock import Clock
from ssr.config.site import Control

AIM_S = 15.0
"""The wall time that a scenario is compressed into, within the bounds of `STEP_WALL_S`."""
STEP_WALL_S = (0.05, 1.0)
USUAL_STEPS = 10
"""That restoration takes after a scenario's last event."""
WATCHED_STEP_WALL_S = 3.0
"""The live page is drawn about once a second, and should show each step."""
SKIPS_PER_TIMEOUT = 8
SHARES = {"starting": 0.0, "planning": 0.0, "listening": 0.1, "switching": 0.5}
"""Of full speed, by the controller's activity: its work takes real time."""


@dataclass(frozen=True)
class SkippingClock(Clock):
    """`speed` is the most that it is made to do: sleepers wake in time for that, and look again."""

    _skipped: list[float] = field(default_factory=lambda: [0.0])

    def now(self) -> float:
        return time.time() + self._skipped[0]

    def monotonic(self) -> float:
        return time.monotonic() + self._skipped[0]

    def skip(self, site_s: float) -> None:
        self._skipped[0] += site_s


class Pace:
    def __init__(self, control: Control, script_s: float, *, watched: bool) -> None:
        step_wall_s = AIM_S / (script_s / control.step_s + USUAL_STEPS)
        step_wall_s = min(max(step_wall_s, STEP_WALL_S[0]), STEP_WALL_S[1])
        if watched:
            step_wall_s *= WATCHED_STEP_WALL_S / STEP_WALL_S[1]
        self.clock = SkippingClock(max(control.step_s / step_wall_s, 1.0))
        timeout_s = min(control.command_timeout, control.stale_after / 3, control.step_s)
        self._longest_skip_s = timeout_s / SKIPS_PER_TIMEOUT

    def make_up(self, wall_s: float, activity: str) -> None:
        """Skip ahead by what this much wall time was worth, but never by enough to run out a timeout."""
        worth_s = min(wall_s * (self.clock.speed - 1), self._longest_skip_s)
        self.clock.skip(worth_s * SHARES.get(activity, 1.0))
