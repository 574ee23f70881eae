"""The last report of each point, with its age and quality."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ssr.config.site import Control
from ssr.controller.events import Report
from ssr.controller.state.clocks import Clocks
from ssr.controller.state.persistent import Memory
from ssr.controller.state.topology import Kind

FLOWS = ("amps", "kw", "kvar")
OF_A_TRIP = ("fault_seen", "lockout", "trip_cause", "fault_direction")
POINTS: Mapping[Kind, tuple[str, ...]] = {
    "switch": ("closed", *OF_A_TRIP, "local", "hot_line", *FLOWS),
    "load": ("closed", "local"),
    "capacitor": ("closed", "local"),
    "local_capacitor": ("closed",),
    "unit": ("running", "available", "mode", "local", "kw", "kvar", "soc"),
    "substation": ("live", "load_shed", *FLOWS, "voltage_pu"),
    "regulator": ("tap", "local"),
    "bus": ("voltage_pu",),
}
"""The first of each kind is its state: without that the device is unknown."""
ANALOGUE = frozenset({*FLOWS, "soc", "voltage_pu"})

CHATTER_MOVES = 12
"""More than a recloser makes on its way to lockout."""

_ALL_POINTS = frozenset().union(*POINTS.values())
_WATCHED = frozenset({"closed", "running", "live", "fault_seen"})
_QUALITY = "its quality is"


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


_NOTHING: Mapping[str, Reading] = {}


class Telemetry:
    def __init__(self, control: Control, memory: Memory) -> None:
        self._control = control
        self._moved_at = memory.moved_at
        self.clocks = Clocks(control, memory)
        self.points: dict[str, dict[str, Reading]] = {}
        self.heard_at: dict[str, float] = {}
        self.revision = 0
        """Rises when a status point, or the health of a device, changes. An analogue value never moves it."""
        self._moves: dict[str, tuple[float, int]] = {}
        self._chattering: set[str] = set()
        self._next_expiry = math.inf

    def reading(self, device: str, point: str) -> Reading | None:
        """A fresh reading of good quality, or None."""
        found = self.points.get(device, _NOTHING).get(point)
        return None if found is None or found.value is None or device in self._chattering else found

    def value(self, device: str, point: str) -> Any:
        found = self.reading(device, point)
        return None if found is None else found.value

    def last(self, device: str, point: str) -> Any:
        found = self.points.get(device, _NOTHING).get(point)
        return None if found is None else found.last

    def has(self, device: str, point: str) -> bool:
        """Whether the device has ever reported it."""
        return point in self.points.get(device, _NOTHING)

    def is_bad(self, device: str, point: str) -> bool:
        """Whether this point alone was last reported with bad quality."""
        points = self.points.get(device, _NOTHING)
        if point not in points or not points[point].doubt.startswith(_QUALITY):
            return False
        return any(reading.value is not None for reading in points.values())

    def doubt(self, device: str, point: str) -> str:
        """Why the point has no value."""
        if device in self._chattering:
            return "it keeps changing"
        found = self.points.get(device, _NOTHING).get(point)
        return "it has not been heard" if found is None else found.doubt

    def take(self, report: Report, kind: Kind, now: float) -> str | None:
        """Return the reason if the report is dropped."""
        device = report.device
        self.clocks.compare(report, now)
        ts = self.clocks.stamp(report, now)
        if not report.standing and ts > now + self._control.stale_after:
            # Taken, it would make every later report from a mended clock look old.
            self.lose([device], "its clock is ahead")
            return "future"
        points = self.points.setdefault(device, {})
        said = {point: value for point in POINTS[kind] if (value := getattr(report, point)) is not None}
        covered = self._covered(report, kind, said)
        if not report.standing and (behind_s := self._newest(device, covered) - ts) > 0:
            if (followed := self.clocks.out_of_order(report, behind_s, now)) is None:
                if self.clocks.is_set_back(device):
                    self.lose([device], "its clock has been set back")
                return "late"
            ts = followed
            for reading in points.values():
                reading.stamp = min(reading.stamp, ts)
        self.clocks.in_order(device)
        self.heard_at[device] = min(ts, now)
        if report.closed is False and self.value(device, "closed") is False and not report.partial:
            # Some gateways give the news of a trip once. It holds for as long as the switch stays open.
            said = {point: value for point in OF_A_TRIP if (value := self.value(device, point))} | said
        for point in covered:
            if point in said or point in points or point == POINTS[kind][0]:
                self._store(points, point, said.get(point), report, ts, now)
        return None

    def lose(self, devices: Iterable[str], reason: str) -> None:
        for device in devices:
            for reading in self.points.get(device, _NOTHING).values():
                if reading.value is not None:
                    reading.value, reading.doubt = None, reason
                    self.revision += 1

    def expire(self, now: float) -> None:
        for device in [name for name in self._chattering if now >= self._moves[name][0] + self._calm_s]:
            self._chattering.remove(device)
            self.revision += 1
        if now <= self._next_expiry:
            return
        self._next_expiry = math.inf
        for points in self.points.values():
            for reading in points.values():
                if reading.value is not None and now > reading.until:
                    reading.value, reading.doubt = None, "its last report is too old"
                    self.revision += 1
                elif reading.value is not None:
                    self._next_expiry = min(self._next_expiry, reading.until)

    def forgive_moves(self, device: str) -> None:
        """Its last move was commanded."""
        if device not in self._chattering:
            self._moves.pop(device, None)

    def _covered(self, report: Report, kind: Kind, said: Mapping[str, Any]) -> Iterable[str]:
        """The points that it speaks for. The others keep their values and ages."""
        if report.quality != "good":
            carries = any(getattr(report, point) is not None for point in _ALL_POINTS)
            return said if report.partial and carries else POINTS[kind]
        if report.partial or POINTS[kind][0] not in said:
            return said
        return [point for point in POINTS[kind] if point in said or point not in ANALOGUE or kind == "unit"]

    def _newest(self, device: str, covered: Iterable[str]) -> float:
        points = self.points[device]
        stamps = (points[point].stamp for point in covered if point in points)
        return max(stamps, default=self._moved_at.get(device, -math.inf))

    def _store(
        self, points: dict[str, Reading], point: str, value: Any, report: Report, ts: float, now: float
    ) -> None:
        at = now if report.standing else min(ts, now)
        until = math.inf if report.standing else at + self._control.stale_after
        doubt = _doubt(report, value, now > until)
        value = None if doubt else value
        last = points.get(point)
        before = None if last is None else last.value
        same = last is not None and before == value
        since = last.since if last and same else at
        good = last.last if last and doubt else value
        points[point] = Reading(value, ts, at, until, since, good, doubt)
        self._next_expiry = min(self._next_expiry, until)
        if point not in ANALOGUE and not same:
            self.revision += 1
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
            self._chattering.add(device)


def _doubt(report: Report, value: object, old: bool) -> str:
    if report.quality != "good":
        return f"{_QUALITY} {report.quality}"
    if old:
        return "its last report is too old"
    return "its position is in transit or invalid" if value == "unknown" else ""
