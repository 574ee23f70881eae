"""A Sparkplug B edge node: births with aliases, then data by exception."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ssr.adapters.mqtt.sparkplug import schema
from ssr.adapters.mqtt.sparkplug.schema import DataType, Payload, topic_of
from ssr.adapters.mqtt.sparkplug.values import get_value, set_value, text
from ssr.adapters.simulator.dialects.dialect import Dialect, Native, Wire
from ssr.adapters.simulator.dialects.points import PointTable
from ssr.config.places import Scalar
from ssr.config.pointmap import FLAGS, WORDS, Point

_CODES = {"good": schema.GOOD, "stale": schema.STALE, "bad": schema.BAD}


@dataclass
class _Metric:
    alias: int
    datatype: DataType
    points: list[Point]
    value: Scalar | None = None
    quality: int = schema.GOOD


class EdgeDialect(Dialect):
    """It waits for no primary host. A device is born once the field has reported on it."""

    def __init__(self, node: str, points: Sequence[Point]) -> None:
        self._node = node
        self._table = PointTable(points)
        sharing: dict[tuple[str, str], list[Point]] = defaultdict(list)
        for point in points:
            sharing[point.topic, point.path].append(point)
        self._metrics: dict[str, dict[str, _Metric]] = defaultdict(dict, {node: {}})
        for alias, ((address, name), on_it) in enumerate(sharing.items(), 1):
            self._metrics[address][name] = _Metric(alias, _datatype(on_it), on_it)
        self._silent = {point.topic for point in points if not point.command} - {node}
        self._bd_seq = -1
        self._seq: int | None = None
        self.subscriptions = (topic_of(node, "CMD"), topic_of(f"{node}/+", "CMD"))

    def will(self) -> Wire:
        self._bd_seq, self._seq = (self._bd_seq + 1) % 256, None
        return self.death()

    def death(self) -> Wire:
        payload = Payload()
        set_value(payload.metrics.add(name=schema.BD_SEQ.encode()), DataType.INT64, max(self._bd_seq, 0))
        return Wire(topic_of(self._node, "DEATH"), payload.SerializeToString(), qos=1)

    def connected(self, now: float) -> list[Wire]:
        self._seq = -1
        return [self._birth(address, now) for address in self._metrics if address not in self._silent]

    def report(self, suffix: str, message: Mapping[str, Any]) -> list[Wire]:
        quality = _CODES.get(message.get("quality", "good"), schema.BAD)
        changed: dict[str, list[_Metric]] = defaultdict(list)
        for point, raw in self._table.status(suffix, message):
            metric = self._metrics[point.topic][point.path]
            if (metric.value, metric.quality) != (raw, quality) or point.topic in self._silent:
                metric.value, metric.quality = raw, quality
                changed[point.topic].append(metric)
        unborn = self._silent & changed.keys()
        self._silent -= unborn
        if self._seq is None:
            return []
        now = message["ts"]
        return [self._birth(at, now) if at in unborn else self._data(at, changed[at], now) for at in changed]

    def hear(self, topic: str, payload: bytes, now: float) -> tuple[list[Native], list[Wire]]:
        address = next((address for address in self._metrics if topic == topic_of(address, "CMD")), None)
        try:
            sent = Payload.FromString(payload).metrics
        except Exception:  # The runtimes raise different kinds.
            return [], []
        if address is None or self._seq is None:
            return [], []
        if address == self._node and any(
            text(each.name) == schema.REBIRTH and each.boolean_value for each in sent
        ):
            return [], self.connected(now)
        written = [
            (point, get_value(each, metric.datatype))
            for each in sent
            for name, metric in self._metrics[address].items()
            if each.alias == metric.alias or text(each.name) == name
            for point in metric.points
            if point.command
        ]
        return self._table.commands(written, now), []

    def _birth(self, address: str, now: float) -> Wire:
        payload = Payload(timestamp=round(now * 1e3))
        if address == self._node:
            own = (
                (schema.BD_SEQ, DataType.INT64, max(self._bd_seq, 0)),
                (schema.REBIRTH, DataType.BOOLEAN, False),
            )
            for name, datatype, value in own:
                set_value(
                    payload.metrics.add(name=name.encode(), timestamp=payload.timestamp), datatype, value
                )
        for name, metric in self._metrics[address].items():
            _append(payload, metric).name = name.encode()
        return self._numbered(topic_of(address, "BIRTH"), payload)

    def _data(self, address: str, metrics: list[_Metric], now: float) -> Wire:
        payload = Payload(timestamp=round(now * 1e3))
        for metric in metrics:
            _append(payload, metric).ClearField("datatype")
        return self._numbered(topic_of(address, "DATA"), payload)

    def _numbered(self, topic: str, payload: Any) -> Wire:
        payload.seq = self._seq = ((self._seq or 0) + 1) % 256
        return Wire(topic, payload.SerializeToString())


def _append(payload: Any, metric: _Metric) -> Any:
    added = payload.metrics.add(alias=metric.alias, timestamp=payload.timestamp, datatype=metric.datatype)
    if metric.value is None:
        added.is_null = True
    else:
        set_value(added, metric.datatype, metric.value)
    if metric.quality != schema.GOOD:
        added.properties.keys.append(schema.QUALITY.encode())
        added.properties.values.add(type=DataType.INT32, int_value=metric.quality)
    return added


def _datatype(points: Sequence[Point]) -> DataType:
    """The narrowest type that holds every value of the points on one metric."""
    kinds: set[type] = set()
    for point in points:
        plain = bool if point.field in FLAGS else str if point.field in (*WORDS, "action", "id") else float
        kinds |= {type(raw) for raw, _ in point.values} or {plain}
    widest_first = {str: DataType.STRING, float: DataType.DOUBLE, int: DataType.INT64, bool: DataType.BOOLEAN}
    return next(datatype for kind, datatype in widest_first.items() if kind in kinds)
