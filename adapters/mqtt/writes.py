"""From a command to the values of a gateway's points."""

from collections import defaultdict
from collections.abc import Iterable

from ssr.adapters.mqtt.codec import Unsendable
from ssr.config.places import Scalar, tidy
from ssr.config.pointmap import ENVELOPE, Point
from ssr.controller.outputs import Command

Write = tuple[Point, Scalar]


class CommandPoints:
    def __init__(self, points: Iterable[Point]) -> None:
        self._points: dict[str, list[Point]] = defaultdict(list)
        for point in points:
            if point.command:
                self._points[point.device].append(point)

    def envelope(self, topic: str) -> list[Point]:
        """The points on a topic that move nothing."""
        every = (point for points in self._points.values() for point in points)
        return [point for point in every if point.topic == topic and point.field in ENVELOPE]

    def writes(self, command: Command) -> list[tuple[str, list[Write]]]:
        """The values for each topic. The action comes last, so a unit starts on its new set-points."""
        fields = command.to_json()
        by_topic: dict[str, list[Write]] = defaultdict(list)
        for point in sorted(self._points.get(command.device, ()), key=lambda point: point.field == "action"):
            if point.field in fields and (raw := _theirs(point, fields[point.field])) is not None:
                by_topic[point.topic].append((point, raw))
        messages = [
            (topic, writes)
            for topic, writes in by_topic.items()
            if any(point.field not in ENVELOPE for point, _ in writes)
        ]
        acts = any(writes[-1][0].field == "action" for _, writes in messages)
        if not messages or not (acts or command.action.action in ("dispatch", "tap")):
            raise Unsendable(f"{command.device} has no command point for {command.action.action}")
        return sorted(messages, key=lambda message: message[1][-1][0].field == "action")


def samples(point: Point) -> list[Scalar]:
    """Values of each kind that a command could write to the point."""
    if point.field in ("action", "mode", "id"):
        return [raw for raw, _ in point.values] or [point.field]
    return [0]


def _theirs(point: Point, value: Scalar) -> Scalar | None:
    return point.spell(value) if isinstance(value, str) else tidy(value / point.scale)
