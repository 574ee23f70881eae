"""A gateway's own topics and JSON, read and written through the point map."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from adapters.mqtt.client import Message
from adapters.mqtt.codec import Codec, Decoded, Drop, Subscription
from adapters.mqtt.devices import Kind
from adapters.mqtt.native import NativeCodec
from adapters.mqtt.payloads import Refused, drop, parse_json, unix_seconds
from adapters.mqtt.readings import Assembler, Reading, read
from adapters.mqtt.writes import CommandPoints
from config.places import MISSING, Document, comparable, put, serialise
from config.pointmap import OUTAGE, Point
from controller.events import Quality
from controller.outputs import Command

GOOD = (True, "good", 192)
"""192 is good in OPC, from which many gateways take their quality."""

_BARE_WORD = re.compile(r'[^\x00-\x1f{}\[\]"]{1,64}')


class MappedCodec(Codec):
    """With `survey` it also listens beside the map's topics, to find those that the map leaves out."""

    def __init__(
        self, site: str, kinds: Mapping[str, Kind], points: Sequence[Point], *, survey: bool = False
    ) -> None:
        self._native = NativeCodec(site, kinds, scada=False)
        self._assembler = Assembler(points, kinds)
        self._commands = CommandPoints(points)
        self._command_topics = {point.topic for point in points if point.command}
        self._status: dict[str, list[Point]] = defaultdict(list)
        for point in points:
            if not point.command:
                self._status[point.topic].append(point)
        self._bulk = {
            topic for topic, on_it in self._status.items() if self._assembler.meters.issuperset(on_it)
        }
        topics = (
            sorted({f"{topic.partition('/')[0]}/#" for topic in self._status}) if survey else self._status
        )
        own = (Subscription(topic, int(topic not in self._bulk), topic in self._bulk) for topic in topics)
        self.subscriptions = (*self._native.subscriptions, *own)

    def is_bulk(self, topic: str) -> bool:
        return topic in self._bulk or self._native.is_bulk(topic)

    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        if topic in self._command_topics:
            return Decoded()
        if topic not in self._status:
            return self._native.decode(topic, payload, retained, now)
        try:
            root = _parse(payload)
        except Refused as refusal:
            return Decoded(drops=(refusal.at(topic),))
        document = Document(root)
        readings: list[Reading] = []
        drops: list[Drop] = []
        for point in self._status[topic]:
            if (raw := document.at(point.place)) is not MISSING:
                try:
                    readings.append(_reading(point, raw, document, retained, now, drops))
                except Refused as refusal:
                    drops.append(refusal.at(point.address))
        if not readings and not drops:
            drops.append(drop("unknown_point", f"{topic} (a payload with none of the map's paths)"))
        return Decoded(self._assembler.events(readings, retained=retained, gateway=topic), drops=drops)

    def encode(self, command: Command) -> Sequence[Message]:
        publications = []
        for topic, writes in self._commands.writes(command):
            root = None
            for point, value in writes:
                root = put(root, point.place, value)
            # A broker keeps QoS 1 for a gateway that is away, which is safe only if the command can expire.
            expires = any(point.field == "expires" for point, _ in writes)
            publications.append(Message(topic, serialise(root), qos=int(expires)))
        return publications


def _parse(payload: bytes) -> Any:
    """JSON, or a bare word such as OPEN."""
    try:
        return parse_json(payload)
    except Refused as refusal:
        word = payload.decode(errors="replace").strip() if refusal.reason == "malformed" else ""
        if "\ufffd" in word or not _BARE_WORD.fullmatch(word):
            raise
        return word


def _reading(
    point: Point, raw: Any, document: Document, retained: bool, now: float, drops: list[Drop]
) -> Reading:
    ts = now if point.time is None else unix_seconds(document.at(point.time))
    good = point.quality is None or comparable(document.at(point.quality)) in GOOD
    quality: Quality = "good" if good else "bad"
    reading = read(point, raw, ts, quality, drops)
    # A fault or a tag stands until it is cleared, so its age does not matter.
    standing = point.field in OUTAGE and reading.value is True
    if retained and point.time is None and not standing:
        raise Refused("retained", "a retained value with no time could be of any age")
    return reading
