"""From the readings of a gateway's points to the core's events."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ssr.adapters.mqtt.devices import SWITCHES, Kind, is_flow, is_meter
from ssr.adapters.mqtt.messages import balanced, position
from ssr.adapters.mqtt.readings import Reading
from ssr.config.pointmap import BY_PHASE, OUTAGE, TARGETS, UNKNOWN, WHOLE, Point
from ssr.controller.events import Event, Lost, Meter, Outage, Quality, Report

_WORST_FIRST: tuple[Quality, ...] = ("bad", "stale", "good")


class Assembler:
    """Joins readings into events, remembering those that make sense only beside another point's."""

    def __init__(
        self,
        points: Sequence[Point],
        kinds: Mapping[str, Kind],
        *,
        survey: bool,
        stale_after_s: float = math.inf,
    ) -> None:
        """A `survey` gives only what was heard."""
        self._kinds, self._stale_after_s = kinds, stale_after_s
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

    def remember(self, reading: Reading) -> None:
        self._latest[reading.point] = reading

    def forget(self, points: Iterable[Point]) -> None:
        for point in points:
            self._latest.pop(point, None)

    def events(
        self, readings: Sequence[Reading], *, retained: bool = False, gateway: str, standing: bool = False
    ) -> list[Event]:
        """The readings came together, and name no point twice."""
        touched: dict[Point, float] = {}
        for reading in readings:
            self.remember(reading)
            head = self._family[reading.point][0]
            touched[head] = max(reading.ts, touched.get(head, 0.0))
        events: list[Event] = []
        reports: dict[tuple[float, str, Quality], dict[str, Any]] = defaultdict(dict)
        for head, ts in touched.items():
            family = self.latest(self._family[head])
            if head in self.meters:
                events += _meter(family, ts)
            elif head.field in OUTAGE:
                events += self._outage(family[0], retained)
            elif len(family) == len(self._family[head]):
                value, quality = self._field(family, ts)
                reports[ts, head.device, quality][report_field(head)] = value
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

    def losses(self, points: Iterable[Point], reason: str, now: float) -> list[Event]:
        """These points can no longer be heard. A transducer takes only its own values with it."""
        scada = [point for point in points if self.is_scada(point)]
        devices = {point.device for point in scada if not is_flow(point, self._kinds)}
        flows: dict[str, dict[str, Any]] = defaultdict(dict)
        for point in scada:
            if point.device not in devices:
                flows[point.device][report_field(point)] = _placeholder(report_field(point))
        events: list[Event] = [Lost(tuple(sorted(devices)), reason)] if devices else []
        return events + [
            Report(device, now, quality="bad", partial=True, standing=True, **fields)
            for device, fields in flows.items()
        ]

    def _field(self, family: Sequence[Reading], ts: float) -> tuple[Any, Quality]:
        point, values = family[0].point, [reading.value for reading in family]
        field, quality = report_field(point), _worst(family)
        # One phase that still reports must not keep a silent one fresh.
        if quality == "good" and any(reading.ts < ts - self._stale_after_s for reading in family):
            quality = "stale"
        try:
            value = _two_contacts(*values) if family[-1].point.field == "open" else _joined(field, values)
        except ValueError:
            return _placeholder(field), "bad"
        if value == "some_phases" and self._kinds[point.device] not in SWITCHES:
            value = UNKNOWN
        return value, quality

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
    return "closed" if point.field == "open" else WHOLE.get(point.field, point.field)


def _placeholder(field: str) -> Any:
    """For a report of bad quality, which must name its field and has no value to give."""
    return UNKNOWN if field in TARGETS else 0.0 if field == "voltage_pu" else (0.0,)


def _joined(field: str, values: Sequence[Any]) -> Any:
    """One field's value from those of its points. ValueError if together they give none."""
    phases = values[0] if isinstance(values[0], tuple) else values
    if field == "closed":
        return position(phases)
    if field == "voltage_pu":
        return balanced(phases)
    if field in BY_PHASE:
        return tuple(map(float, phases))
    if field in TARGETS:
        shown = [word for word in TARGETS[field] if word in values]
        if not shown or (field == "fault_direction" and len(shown) > 1):
            raise ValueError(values)
        return shown[0]
    return None if values[0] == "stopped" else values[0]


def _two_contacts(closed: Any, opened: Any) -> Any:
    """They agree only while the switch travels, or when one has failed."""
    closed = position(closed) if isinstance(closed, tuple) else closed
    return closed if closed == "some_phases" or {closed, opened} == {True, False} else UNKNOWN


def _worst(family: Sequence[Reading]) -> Quality:
    return min((reading.quality for reading in family), key=_WORST_FIRST.index)


def _meter(family: Sequence[Reading], ts: float) -> list[Event]:
    point, quality = family[0].point, _worst(family)
    values: dict[str, Any] = {
        r.point.field: sum(r.value) if isinstance(r.value, tuple) else r.value for r in family
    }
    # Without a point for it, only a flow of power shows that there is supply; no flow shows nothing.
    powered = values.get("powered", True if values.get("kw") else None)
    if powered is None:
        return []
    return [Meter(point.device, ts, powered, values.get("kw"), values.get("kvar"), point.topic, quality)]
