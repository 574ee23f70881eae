"""The core's time and the planning interval, kept sound when the system clock is set."""

import math
from datetime import UTC, datetime, timedelta
from typing import Self

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from ssr.adapters.clock import Clock

STEP_S = 1.0
"""A change of the system clock up to this size is absorbed."""


class Timeline:
    """Unix time that never goes backwards, until `stepped` says that it must."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._last = -math.inf
        self._offset_s = self._measure()

    def now(self) -> float:
        self._last = max(self._last, self._clock.now())
        return self._last

    def stepped(self) -> float:
        """By how much the clock has been set, or the machine has slept, since the last call; or zero."""
        # Twice, since being descheduled between the two clocks' readings looks like a step.
        for _ in range(2):
            step_s = self._measure() - self._offset_s
            if abs(step_s) <= STEP_S:
                return 0.0
        self._offset_s += step_s
        self._last = -math.inf
        return step_s

    def _measure(self) -> float:
        return (self._clock.now() - self._clock.monotonic()) / self._clock.speed


class _After(BaseTrigger):  # type: ignore[misc]
    """APScheduler's own interval trigger lists every missed run, which stalls the loop after a long jump."""

    def __init__(self, wall_s: float) -> None:
        self._interval = timedelta(seconds=wall_s)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + self._interval


class Beat:
    """The job only sets a flag, so a cycle that overruns can neither lose a beat nor pile them up."""

    def __init__(self, clock: Clock, step_s: float) -> None:
        self._clock, self._step_s = clock, step_s
        self._due, self._taken = False, -math.inf
        self._trigger = _After(clock.wall_s(step_s))
        self._scheduler = AsyncIOScheduler(timezone=UTC)

    def __enter__(self) -> Self:
        self._job = self._scheduler.add_job(self._beat, self._trigger, misfire_grace_time=None, coalesce=True)
        self._scheduler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.shutdown(wait=False)

    def take(self) -> bool:
        # A compressed clock may run slower than its `speed`, by which the job is set.
        now = self._clock.monotonic()
        if not self._due or now < self._taken + 0.9 * self._step_s:
            return False
        self._due, self._taken = False, now
        return True

    def restart(self) -> None:
        """After the clock is set back, the job would wait until it had caught up."""
        self._job.reschedule(self._trigger)

    async def _beat(self) -> None:
        self._due = True
