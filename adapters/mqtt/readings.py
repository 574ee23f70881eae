"""One point's value, from the gateway's terms into ours."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ConfigDict, TypeAdapter

from ssr.adapters.mqtt.codec import Drop
from ssr.adapters.mqtt.messages import Current, PerUnit, Power, Share, SourceVoltage, Tap
from ssr.adapters.mqtt.payloads import IS_NULL, drop
from ssr.config.places import comparable
from ssr.config.pointmap import BY_PHASE, FLAGS, NONE, NUMBERS, POSITIONS, TARGETS, UNKNOWN, WHOLE, Point
from ssr.config.schema import choice
from ssr.controller.events import Quality

CAUTIONS: Mapping[str, bool] = {
    "available": False,
    **dict.fromkeys(("local", "hot_line", "load_shed", "faulted", "tagged"), True),
}
"""Values that forbid something. They stand until they are withdrawn, so their age does not matter."""

_COUNTED_IF_NULL = frozenset({*NUMBERS, *TARGETS, "hot_line", "load_shed"})
"""At a switch or a substation. Nothing else would show that they are missing."""
_RANGES: Mapping[str, TypeAdapter[Any]] = {
    name: TypeAdapter(shape, config=ConfigDict(allow_inf_nan=False))
    for name, shape in {
        "amps": Current,
        "kw": Power,
        "kvar": Power,
        "soc": Share,
        "tap": Tap,
        "voltage_pu": SourceVoltage,
        "bus_voltage_pu": PerUnit,
    }.items()
}


class Reading(NamedTuple):
    point: Point
    value: Any
    """In our terms; a tuple if it is by phase. A placeholder when the quality is bad."""
    ts: float
    quality: Quality

    @property
    def forbids(self) -> bool:
        return self.quality == "good" and CAUTIONS.get(self.point.field) is self.value


def read(point: Point, raw: object, ts: float, quality: Quality, drops: list[Drop]) -> Reading:
    """A value that cannot be understood is a bad reading: the point has left its last value."""
    if raw is None:
        if point.field in _COUNTED_IF_NULL and point.device.startswith(("line.", "vsource.")):
            drops.append(drop("invalid", f"{point.address:.150}: {point.field} {IS_NULL}"))
        return unknown(point, ts, quality)
    try:
        value = (
            _phases(point, raw) if isinstance(raw, list) and point.field in BY_PHASE else _ours(point, raw)
        )
    except (ValueError, OverflowError):
        drops.append(drop("invalid", f"{point.address}: {raw!r:.40} is no value of {point.field}"))
        value = UNKNOWN
    return unknown(point, ts, quality) if value == UNKNOWN else Reading(point, value, ts, quality)


def unknown(point: Point, ts: float, quality: Quality = "good") -> Reading:
    """Only a position has a value that says so. Any other point says it by its quality."""
    if point.field in POSITIONS:
        return Reading(point, UNKNOWN, ts, quality)
    placeholder = False if point.field in FLAGS else 0 if point.field in NUMBERS else UNKNOWN
    return Reading(point, "following" if point.field == "mode" else placeholder, ts, "bad")


def _phases(point: Point, raw: Sequence[object]) -> tuple[Any, ...]:
    if not 0 < len(raw) <= 3 or (point.field == "voltage_pu" and point.device.startswith("bus.")):
        raise ValueError(raw)
    return tuple(_ours(point, phase) for phase in raw)


def _ours(point: Point, raw: object) -> Any:
    if point.field in NUMBERS:
        return _number(point, raw)
    key = comparable(raw)
    for theirs, ours in point.values:
        if comparable(theirs) == key:
            return ours
    if not point.values and point.field in FLAGS and key in (0, 1):
        return bool(key) != point.invert
    if not point.values and point.field == "mode" and isinstance(key, str):
        return key if key in ("forming", "following") else "stopped"
    if point.field in TARGETS and isinstance(key, str):
        words = () if point.values else TARGETS[point.field]
        if word := choice(key or NONE, (*words, NONE, UNKNOWN)):
            return word
    raise ValueError(raw)


def _number(point: Point, raw: object) -> Any:
    if isinstance(raw, bool) or not isinstance(raw, int | float | str):
        raise ValueError(raw)
    quantity = "bus_voltage_pu" if point.device.startswith("bus.") else WHOLE.get(point.field, point.field)
    return _RANGES[quantity].validate_python(round(float(raw) * point.scale, 9))
