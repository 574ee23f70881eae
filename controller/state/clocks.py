"""Devices' clocks: those that are off, and those that have been set back."""

import math
from dataclasses import dataclass

from ssr.config.site import Control
from ssr.controller.events import Report
from ssr.controller.state.persistent import Memory, without

SKEWED_REPORTS = 3
"""One late message is not a wrong clock."""
BACKLOG_S = 0.1
"""Messages that arrive within this time of each other were queued together, and count once."""
MOST_GATEWAYS = 10_000


@dataclass
class _Run:
    """Reports in a row that all seem off."""

    count: int = 0
    arrived: float = -math.inf
    ts: float = -math.inf

    def add(self, ts: float, now: float) -> None:
        if now - self.arrived > BACKLOG_S:
            self.count, self.arrived, self.ts = self.count + 1, now, ts


class Clocks:
    def __init__(self, control: Control, memory: Memory) -> None:
        self._control, self._memory = control, memory
        self.skew_s: dict[str, float] = {}
        """By gateway, for those whose clocks are off."""
        self._skewed: dict[str, _Run] = {}
        self._older: dict[str, _Run] = {}

    def stamp(self, report: Report, now: float) -> float:
        """Its time on our clock."""
        offset_s = self._memory.clock_offsets.get(report.device, 0.0)
        if offset_s and report.ts + offset_s > now + self._control.command_timeout:
            return self._follow(report, now)  # It has been set forward again.
        return report.ts + offset_s

    def set_back(self) -> list[str]:
        """The devices whose reports keep arriving older than their last."""
        return [device for device, run in self._older.items() if run.count > 1]

    def is_set_back(self, device: str) -> bool:
        return device in self._older and self._older[device].count > 1

    def in_order(self, device: str) -> None:
        self._older.pop(device, None)

    def out_of_order(self, report: Report, behind_s: float, now: float) -> float | None:
        """Its time on our clock, once such reports have shown a clock that runs on from an earlier time."""
        # A poor link reorders messages by a few seconds. A clock set back by so little soon catches up.
        if report.retained or behind_s <= self._control.command_timeout:
            return None
        run = self._older.setdefault(report.device, _Run())
        if report.ts > run.ts:
            run.add(report.ts, now)
        elif report.ts < run.ts:
            run.ts = report.ts
        return self._follow(report, now) if run.count >= SKEWED_REPORTS else None

    def _follow(self, report: Report, now: float) -> float:
        offsets = without(self._memory.clock_offsets, report.device)
        if now - report.ts > self._control.command_timeout:
            offsets[report.device] = now - report.ts
        self._memory.clock_offsets = offsets
        return report.ts + offsets.get(report.device, 0.0)

    def compare(self, report: Report, now: float) -> None:
        """A gateway further out than a command lasts also misjudges the expiry of our commands."""
        if report.retained:
            return
        skew_s, name = report.ts - now, report.gateway or report.device
        if abs(skew_s) <= self._control.command_timeout:
            self._skewed.pop(name, None)
            self.skew_s.pop(name, None)
        elif name in self._skewed or len(self._skewed) < MOST_GATEWAYS:
            run = self._skewed.setdefault(name, _Run())
            run.add(report.ts, now)
            if skew_s > 0 or run.count >= SKEWED_REPORTS:
                self.skew_s.setdefault(name, skew_s)
