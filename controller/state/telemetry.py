"""The last report of each point, with its age and quality."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ssr.config.site import Control
from ssr.controller.events import Report
from ssr.controller.state.topology import Kind

POINTS: Mapping[Kind, tuple[str, ...]] = {
    "switch": ("closed", "fault_seen", "lockout", "local"),
    "load": ("closed", "local"),
    "capacitor": ("closed", "local"),
    "unit": ("running", "available", "mode", "local", "kw", "kvar", "soc"),
    "substation": ("live",),
    "regulator": ("tap", "local"),
    "bus": ("voltage_pu",),
}
"""The first of each kind is its state: without that the device is unknown."""
ANALOGUE = frozenset({"kw", "kvar", "soc", "voltage_pu"})

CHATTER_MOVES = 12
"""More than a recloser makes on its way to lockout."""
SKEWED_REPORTS = 3
"""One late message is not a wrong clock."""


@dataclass(slots=True)
class Reading:
    value: Any
    """None once it is stale or bad."""
    stamp: float
    """By the gateway's clock; it orders the device's reports."""
    at: float
    """When it was true: its stamp, but never later than its arrival."""
    until: float
    since: float
    """The `at` of the first report with this value."""
    last: Any
    """The last good value, however old."""
    doubt: str

    @property
    def standing(self) -> bool:
        return self.until == math.inf


class Telemetry:
    def __init__(self, control: Control, moved_at: Mapping[str, float]) -> None:
        self._control = control
        self._moved_at = moved_at
        self.points: dict[str, dict[str, Reading]] = {}
        self.heard_at: dict[str, float] = {}
        self.changed = True
        """Set when a status point, or the health of a device, changes. The reader clears it."""
        self.skew_s: dict[str, float] = {}
        """By gateway, for those whose clocks are off."""
        self._skewed: dict[str, tuple[float, int]] = {}
        self._moves: dict[str, tuple[float, int]] = {}
        self.chattering: set[str] = set()
        self._next_expiry = math.inf

    def reading(self, device: str, point: str) -> Reading | None:
        """A fresh reading of good quality, or None."""
        found = self.points.get(device, _NOTHING).get(point)
        return None if found is None or found.value is None or device in self.chattering else found

    def value(self, device: str, point: str) -> Any:
        found = self.reading(device, point)
        return None if found is None else found.value

    def last(self, device: str, point: str) -> Any:
        found = self.points.get(device, _NOTHING).get(point)
        return None if found is None else found.last

    def is_bad(self, device: str, point: str) -> bool:
        """Whether this point alone was last reported with bad quality."""
        points = self.points.get(device, _NOTHING)
        alone = any(reading.value is not None for reading in points.values())
        return alone and point in points and points[point].doubt.startswith(_QUALITY)

    def doubt(self, device: str, point: str) -> str:
        """Why the point has no value."""
        if device in self.chattering:
            return "it keeps changing"
        found = self.points.get(device, _NOTHING).get(point)
        return "it has not been heard" if found is None else found.doubt

    def take(self, report: Report, kind: Kind, now: float) -> str | None:
        """Return the reason if the report is dropped."""
        self._check_clock(report, now)
        if not report.standing and report.ts > now + self._control.stale_after:
            # Taken, it would make every later report from a mended clock look old.
            self.lose([report.device], "its clock is ahead")
            return "future"
        points = self.points.setdefault(report.device, {})
        said = [point for point in POINTS[kind] if getattr(report, point) is not None]
        covered = said if report.partial and (said or report.quality == "good") else POINTS[kind]
        if not report.standing and report.ts < self._newest(report.device, covered):
            return "late"
        self.heard_at[report.device] = min(report.ts, now)
        if report.quality == "good" and not report.partial and POINTS[kind][0] not in said:
            covered = said  # Such as a unit's output alone: the rest keep their ages.
        for point in covered:
            if point in said or point in points or point == POINTS[kind][0]:
                self._store(points, point, report, now)
        return None

    def lose(self, devices: Iterable[str], reason: str) -> None:
        for device in devices:
            for reading in self.points.get(device, _NOTHING).values():
                if reading.value is not None:
                    reading.value, reading.doubt, self.changed = None, reason, True

    def expire(self, now: float) -> None:
        for device in [name for name in self.chattering if now >= self._moves[name][0] + self._calm_s]:
            self.chattering.remove(device)
            self.changed = True
        if now <= self._next_expiry:
            return
        self._next_expiry = math.inf
        for points in self.points.values():
            for reading in points.values():
                if reading.value is not None and now > reading.until:
                    reading.value, reading.doubt, self.changed = None, "its last report is too old", True
                elif reading.value is not None:
                    self._next_expiry = min(self._next_expiry, reading.until)

    def _newest(self, device: str, covered: Iterable[str]) -> float:
        points = self.points[device]
        stamps = (points[point].stamp for point in covered if point in points)
        return max(stamps, default=self._moved_at.get(device, -math.inf))

    def _store(self, points: dict[str, Reading], point: str, report: Report, now: float) -> None:
        at = now if report.standing else min(report.ts, now)
        until = math.inf if report.standing else at + self._control.stale_after
        value = getattr(report, point)
        doubt = _doubt(report, value, now > until)
        value = None if doubt else value
        last = points.get(point)
        before = None if last is None else last.value
        same = last is not None and before == value
        since = last.since if last and same else at
        good = last.last if last and doubt else value
        points[point] = Reading(value, report.ts, at, until, since, good, doubt)
        self._next_expiry = min(self._next_expiry, until)
        if point not in ANALOGUE and not same:
            self.changed = True
            if before is not None and value is not None and point in _WATCHED:
                self._count_move(report.device, point, now)

    @property
    def _calm_s(self) -> float:
        return max(2 * self._control.settle, 1.0)

    def _count_move(self, device: str, point: str, now: float) -> None:
        """A contact that never rests would keep the whole feeder from settling."""
        last, moves = self._moves.get(device, (now, 0))
        moves = 1 + (moves if now - last < self._calm_s else 0)
        self._moves[device] = (now, moves)
        if moves >= CHATTER_MOVES * (1 if point != "fault_seen" else 2):
            self.chattering.add(device)

    def forgive_moves(self, device: str) -> None:
        """Its last move was commanded."""
        if device not in self.chattering:
            self._moves.pop(device, None)

    def _check_clock(self, report: Report, now: float) -> None:
        """A gateway this far out also misjudges the expiry of our commands."""
        if report.retained:
            return
        skew = report.ts - now
        name = report.gateway or report.device
        if abs(skew) <= self._control.command_timeout:
            if self._skewed.pop(name, None) and self.skew_s.pop(name, None):
                self.changed = True
            return
        if name not in self._skewed and len(self._skewed) > 2 * len(self.points) + 100:
            return
        last, count = self._skewed.get(name, (-math.inf, 0))
        if now - last > 0.1:  # A backlog that arrives all at once counts once.
            self._skewed[name] = (now, count + 1)
            if (skew > 0 or count + 1 >= SKEWED_REPORTS) and name not in self.skew_s:
                self.skew_s[name], self.changed = skew, True


_NOTHING: Mapping[str, Reading] = {}
_QUALITY = "its quality is"
_WATCHED = frozenset({"closed", "running", "live", "fault_seen"})


def _doubt(report: Report, value: object, old: bool) -> str:
    if report.quality != "good":
        return f"{_QUALITY} {report.quality}"
    if old:
        return "its last report is too old"
    return "its position is in transit or invalid" if value == "unknown" else ""
