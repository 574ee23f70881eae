"""Compressed time that a slow machine cannot upset.

A clock that simply ran fast would turn each hitch of the machine into a timeout. This one runs at the
wall's pace and is skipped forward, a little at a time, whenever the broker has caught up.
"""

import time
from dataclasses import dataclass, field

from adapters.clock import Clock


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
