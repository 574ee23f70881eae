"""The point map from the gateway's side: status goes out through it, and commands come in."""

import itertools
import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from ssr.adapters.simulator.dialects.dialect import Native
from ssr.config.places import Scalar, comparable, tidy
from ssr.config.pointmap import (
    BY_PHASE,
    ENVELOPE,
    METER,
    NONE,
    OUTAGE,
    SET_POINTS,
    TARGETS,
    UNKNOWN,
    WHOLE,
    Point,
)
from ssr.config.topics import to_topic

POWER = ("kw", "kvar")
NEVER_S = 1e6
"""The life given to a command whose dialect carries no expiry."""


def source_of(point: Point) -> str:
    """The native topic whose messages feed a status point."""
    metered = point.field in METER and point.device.startswith("load.")
    branch = "oms" if point.field in OUTAGE else "ami" if metered else "scada"
    return f"{branch}/{to_topic(point.device, one_level=metered)}"


class PointTable:
    def __init__(self, points: Iterable[Point]) -> None:
        self._status: dict[str, list[Point]] = defaultdict(list)
        self._dispatches: set[str] = set()
        for point in points:
            if not point.command:
                self._status[source_of(point)].append(point)
            elif point.field == "action" and point.spell("dispatch") is not None:
                self._dispatches.add(point.device)
        self._running: dict[str, bool] = {}
        self._registers: dict[str, dict[str, Any]] = defaultdict(dict)
        self._meters: dict[str, dict[str, Mapping[str, Any]]] = defaultdict(dict)
        self._ids = (f"{run}-{count}" for run in [secrets.token_hex(4)] for count in itertools.count(1))

    def status(self, suffix: str, message: Mapping[str, Any]) -> list[tuple[Point, Scalar | None]]:
        """The gateway's value of each point that the message sets; None where it has none."""
        if suffix.startswith("ami/"):
            suffix, message = self._whole_load(suffix, message)
        if "running" in message:
            self._running[suffix.removeprefix("scada/")] = message["running"]
        points = self._status.get(suffix, ())
        poles = Counter(WHOLE.get(field) for field in {point.field for point in points})
        ours = ((point, _field(point, message, poles[WHOLE.get(point.field)])) for point in points)
        return [(point, _theirs(point, value)) for point, value in ours if value is not None]

    def commands(self, written: Iterable[tuple[Point, object]], now: float) -> list[Native]:
        """The commands that one message's writes amount to."""
        by_device: dict[str, dict[str, Any]] = defaultdict(dict)
        for point, raw in written:
            if (value := _ours(point, raw)) is not None:
                by_device[point.device][point.field] = value
        orders = ((device, self._order(device, fields)) for device, fields in by_device.items())
        envelope = {"step": 0, "ts": now, "expires": now + NEVER_S}
        return [
            (f"command/{name}", {"id": next(self._ids), **envelope, **order})
            for name, order in orders
            if order
        ]

    def _order(self, device: str, fields: dict[str, Any]) -> dict[str, Any] | None:
        """Set-points are registers: they keep their values, and act at once only on a running unit."""
        registers = self._registers[device]
        registers.update({name: fields[name] for name in SET_POINTS if name in fields})
        moves = self._running.get(device) and device not in self._dispatches and fields.keys() & {*SET_POINTS}
        action = fields.get("action") or ("tap" if "tap" in fields else "dispatch" if moves else None)
        if action is None:
            return None
        order = {"action": action, **{name: fields[name] for name in ENVELOPE if name in fields}}
        if action == "start":
            order["mode"] = registers.setdefault("mode", "following")
        if action == "tap":
            order["tap"] = round(registers.get("tap", 0))
        elif action in ("start", "dispatch") and (
            registers.get("mode") == "forming" or "voltage_pu" in fields
        ):
            order["voltage_pu"] = registers.get("voltage_pu", 1.0)
        elif action in ("start", "dispatch"):
            order |= {name: registers.get(name, 0.0) for name in POWER}
        return order

    def _whole_load(self, suffix: str, message: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
        """The field's meters need not be the map's, so each of the map's gets an equal share of the load."""
        load = "/".join(suffix.split("/")[:2])
        self._meters[load][suffix] = message
        shares = len({point.topic for point in self._status.get(load, ())}) or 1
        meters = self._meters[load].values()
        power = {
            name: sum(meter.get(name, 0.0) for meter in meters) / shares for name in POWER if name in message
        }
        return load, {**message, **power}


def _field(point: Point, message: Mapping[str, Any], poles: int) -> Any:
    """`poles` is how many phases of the point's quantity the map has."""
    whole = "closed" if point.field == "open" else WHOLE.get(point.field, point.field)
    if whole in TARGETS and "closed" in message:
        return message.get(whole, NONE)
    if whole == "mode" and "running" in message:
        return message.get("mode") or "stopped"
    if whole not in message:
        return None
    value = message[whole]
    if isinstance(value, list | tuple):
        joined = sum(value) if whole in POWER else max(value)
        value = [*value, 0.0, 0.0][BY_PHASE[whole].index(point.field)] if point.field in WHOLE else joined
    elif whole in POWER and point.field in WHOLE:
        value /= poles
    if whole == "closed":
        return UNKNOWN if value is None else value != (point.field == "open")
    return value


def _theirs(point: Point, value: Any) -> Scalar | None:
    if point.field in TARGETS:
        # Each of a relay's targets may have a point of its own, which is off for any other cause.
        return point.spell(NONE) if point.spell(value) is None else point.spell(value)
    if isinstance(value, bool | str):
        return None if value == UNKNOWN and not point.values else point.spell(value)
    return tidy(round(value / point.scale, 9))


def _ours(point: Point, raw: object) -> Scalar | None:
    if point.values:
        return next((ours for theirs, ours in point.values if comparable(theirs) == comparable(raw)), None)
    if point.field in ("id", "action", "mode"):
        return raw if isinstance(raw, str) else None
    return tidy(raw * point.scale) if isinstance(raw, int | float) else None
