"""From the values of a gateway's points to the core's events."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ConfigDict, TypeAdapter

from ssr.adapters.mqtt.codec import Drop
from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.mapcheck import is_meter
from ssr.adapters.mqtt.messages import PerUnit, Power, Share
from ssr.adapters.mqtt.messages import Tap as TapPosition
from ssr.adapters.mqtt.payloads import drop
from ssr.config.places import comparable
from ssr.config.pointmap import FLAGS, NUMBERS, OUTAGE, PHASES, UNKNOWN, Point
from ssr.controller.events import Event, Meter, Outage, Quality, Report

_RANGES: Mapping[str, TypeAdapter[Any]] = {
    field: TypeAdapter(
        {"soc": Share, "tap": TapPosition, "voltage_pu": PerUnit}.get(field, Power),
        config=ConfigDict(allow_inf_nan=False),
    )
    for field in NUMBERS
}
_WORST_FIRST: tuple[Quality, ...] = ("bad", "stale", "good")


class Reading(NamedTuple):
    point: Point
    value: Any
    """In our terms. A placeholder when the quality is bad."""
    ts: float
    quality: Quality


def read(point: Point, raw: object, ts: float, quality: Quality, drops: list[Drop]) -> Reading:
    """A value that cannot be understood is a bad reading: the point has left its last value."""
    try:
        value = UNKNOWN if raw is None else _ours(point, raw)
    except (ValueError, OverflowError):
        drops.append(drop("invalid", f"{point.address}: {raw!r:.40} is no value of {point.field}"))
        value = UNKNOWN
    if value != UNKNOWN or point.field in ("closed", "open"):
        return Reading(point, value, ts, quality)
    placeholder = False if point.field in FLAGS else "following" if point.field == "mode" else 0
    return Reading(point, placeholder, ts, "bad")


def _ours(point: Point, raw: object) -> Any:
    if point.field in NUMBERS:
        if isinstance(raw, list) and point.field in PHASES and 0 < len(raw) <= 3:
            return tuple(_number(point, phase) for phase in raw)
        return _number(point, raw)
    key = comparable(raw)
    for theirs, ours in point.values:
        if comparable(theirs) == key:
            return ours
    if not point.values and point.field in FLAGS and key in (0, 1):
        return bool(key) != point.invert
    if not point.values and point.field == "mode" and isinstance(key, str):
        return key if key in ("forming", "following") else "stopped"
    raise ValueError(raw)


def _number(point: Point, raw: object) -> Any:
    if isinstance(raw, bool) or not isinstance(raw, int | float | str):
        raise ValueError(raw)
    return _RANGES[point.field].validate_python(round(float(raw) * point.scale, 9))


class Assembler:
    """Joins readings into events, remembering those that make sense only beside another point's."""

    def __init__(self, points: Sequence[Point], kinds: Mapping[str, Kind], *, survey: bool) -> None:
        """A `survey` gives only what was heard."""
        self._keys = {} if survey else {point.device: point for point in points if point.field == "local"}
        self._latest: dict[Point, Reading] = {}
        self._raised: set[Point] = set()
        self._family: dict[Point, list[Point]] = {}
        self._scada: dict[str, list[Point]] = defaultdict(list)
        self.meters = {point for point in points if is_meter(point, kinds)}
        families: dict[tuple[str, ...], list[Point]] = defaultdict(list)
        for point in sorted((point for point in points if not point.command), key=lambda point: point.field):
            name = ("meter", point.topic) if point in self.meters else (report_field(point),)
            self._family[point] = families[point.device, *name]
            self._family[point].append(point)
            if self.is_scada(point):
                self._scada[point.device].append(point)

    def is_scada(self, point: Point) -> bool:
        return point not in self.meters and point.field not in OUTAGE

    def siblings(self, points: Iterable[Point]) -> list[Point]:
        """Every SCADA point of the devices that these points belong to."""
        devices = dict.fromkeys(point.device for point in points if self.is_scada(point))
        return [point for device in devices for point in self._scada[device]]

    def latest(self, points: Iterable[Point]) -> list[Reading]:
        return [self._latest[point] for point in points if point in self._latest]

    def forget(self, points: Iterable[Point]) -> None:
        for point in points:
            self._latest.pop(point, None)

    def events(
        self, readings: Sequence[Reading], *, retained: bool = False, gateway: str, standing: bool = False
    ) -> list[Event]:
        """The readings came together, and name no point twice."""
        touched: dict[Point, float] = {}
        for reading in readings:
            self._latest[reading.point] = reading
            head = self._family[reading.point][0]
            touched[head] = max(reading.ts, touched.get(head, 0.0))
        events: list[Event] = []
        reports: dict[tuple[float, str, Quality], dict[str, Any]] = defaultdict(dict)
        for head, ts in touched.items():
            family = self.latest(self._family[head])
            quality = min((reading.quality for reading in family), key=_WORST_FIRST.index)
            if head in self.meters:
                events += _meter(family, ts, quality)
            elif head.field in OUTAGE:
                events += self._outage(family[0], retained)
            elif len(family) == len(self._family[head]):
                reports[ts, head.device, quality][report_field(head)] = _joined(family)
        for ts, device, _ in list(reports):
            # The core takes a device that never mentions `local` to be remote, but this one has a key.
            if device in self._keys and self._keys[device] not in self._latest:
                reports[ts, device, "bad"]["local"] = False
        common: dict[str, Any] = {"retained": retained, "standing": standing, "gateway": gateway}
        # Oldest first, since the core drops a report that is older than its device's last.
        for (ts, device, quality), fields in sorted(reports.items(), key=lambda report: report[0][0]):
            if any(value is not None for value in fields.values()):
                events.append(Report(device, ts, quality=quality, partial=True, **common, **fields))
        return events

    def _outage(self, reading: Reading, retained: bool) -> list[Event]:
        """A fault point that has been down all along must not clear a fault that the indicators located."""
        point, value, ts, quality = reading
        if point.field == "faulted" and not value and point not in self._raised:
            return []
        if quality == "good":
            (self._raised.add if value else self._raised.discard)(point)
        return [Outage(point.device, ts, quality=quality, retained=retained, **{point.field: value})]


def report_field(point: Point) -> str:
    """The field of a report to which a point contributes."""
    return (
        "closed" if point.field == "open" else point.field[:-2] if point.field[:-2] in PHASES else point.field
    )


def _joined(family: Sequence[Reading]) -> Any:
    field, values = report_field(family[0].point), [reading.value for reading in family]
    if field in PHASES:
        return values[0] if isinstance(values[0], tuple) else tuple(map(float, values))
    if field == "closed" and len(values) == 2:
        # The two auxiliary contacts agree only while the switch travels, or when one has failed.
        return values[0] if UNKNOWN not in values and values[0] != values[1] else UNKNOWN
    return None if values[0] == "stopped" else values[0]


def _meter(family: Sequence[Reading], ts: float, quality: Quality) -> list[Event]:
    point = family[0].point
    values: dict[str, Any] = {
        r.point.field: sum(r.value) if isinstance(r.value, tuple) else r.value for r in family
    }
    # Without a point for it, only a flow of power shows that there is supply; no flow shows nothing.
    powered = values.get("powered", True if values.get("kw") else None)
    if powered is None:
        return []
    return [Meter(point.device, ts, powered, values.get("kw"), values.get("kvar"), point.topic, quality)]
