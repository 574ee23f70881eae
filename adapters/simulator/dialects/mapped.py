"""A gateway with topics and JSON of its own, as the point map describes them."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ssr.adapters.simulator.dialects.dialect import Dialect, Native, Wire
from ssr.adapters.simulator.dialects.points import PointTable
from ssr.config.places import MISSING, Document, put, serialise
from ssr.config.pointmap import Point


class MappedDialect(Dialect):
    def __init__(self, points: Sequence[Point], rest: Dialect) -> None:
        self._table = PointTable(points)
        self._rest = rest
        self._commands: dict[str, list[Point]] = defaultdict(list)
        for point in points:
            if point.command:
                self._commands[point.topic].append(point)
        self.subscriptions = tuple(self._commands)

    def report(self, suffix: str, message: Mapping[str, Any]) -> list[Wire]:
        good = message.get("quality", "good") == "good"
        payloads: dict[str, list[Any]] = defaultdict(lambda: [None])
        for point, raw in self._table.status(suffix, message):
            # With nowhere to say that a value is bad, a gateway can only send none.
            parts = [(point.place, raw if good or point.quality else None)]
            parts += [(point.time, round(message["ts"] * 1e3))] if point.time else []
            parts += [(point.quality, "good" if good else "bad")] if point.quality else []
            _add(payloads[point.topic], parts)
        qos = int(not suffix.startswith("ami/"))
        own = [Wire(topic, serialise(root), qos) for topic, roots in payloads.items() for root in roots]
        return own + self._rest.report(suffix, message)

    def hear(self, topic: str, payload: bytes, now: float) -> tuple[list[Native], list[Wire]]:
        try:
            document = Document(json.loads(payload, parse_constant=str))
        except (ValueError, RecursionError):
            document = Document(payload.decode(errors="replace"))
        found = ((point, document.at(point.place)) for point in self._commands.get(topic, ()))
        return self._table.commands([(point, raw) for point, raw in found if raw is not MISSING], now), []


def _add(roots: list[Any], parts: list[tuple[Any, Any]]) -> None:
    """Points that cannot share a payload, such as those told apart by a tag, each get their own."""
    for at, root in enumerate([json.loads(json.dumps(roots[-1])), None], len(roots) - 1):
        with contextlib.suppress(ValueError):
            for place, value in parts:
                root = put(root, place, value)
            roots[at:] = [root]
            return
