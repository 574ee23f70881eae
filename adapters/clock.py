"""Time as the daemon and the simulator read it."""

import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Clock:
    """Site time, which runs `speed` times as fast as the wall clock and agrees with it at `origin`.

    Processes that are given equal clocks agree on the time. Solver deadlines and network timeouts
    do not pass through here: they stay in wall seconds.
    """

    speed: float = 1.0
    origin: float = field(default_factory=time.time)

    def now(self) -> float:
        """Unix seconds, for timestamps. It jumps when the system clock is set."""
        return self.origin + (time.time() - self.origin) * self.speed

    def monotonic(self) -> float:
        """Seconds that never jump, for ages and timeouts."""
        return time.monotonic() * self.speed

    def wall_s(self, site_s: float) -> float:
        """How long to sleep for `site_s` of site time to pass."""
        return max(site_s, 0.0) / self.speed
