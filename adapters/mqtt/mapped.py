"""A gateway's own topics and JSON, read and written through the point map."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from ssr.adapters.mqtt.assembler import Assembler
from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import PROBE, Codec, Decoded, Drop, Subscription
from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.native import NativeCodec
from ssr.adapters.mqtt.payloads import MAX_GATEWAY_BYTES, Refused, drop, parse_json, unix_seconds
from ssr.adapters.mqtt.readings import Reading, read
from ssr.adapters.mqtt.writes import CommandPoints
from ssr.config.places import MISSING, Document, Guard, Place, comparable, put, serialise
from ssr.config.pointmap import OUTAGE, Point
from ssr.controller.events import Quality
from ssr.controller.outputs import Command

GOOD = (True, "good", 192)
"""192 is good in OPC, from which many gateways take their quality."""

_BARE_WORD = re.compile(r'[^\x00-\x1f{}\[\]"]{1,64}')


class _Topic:
    """Its status points. Thousands may share it, each message naming one by a tag, so tags are indexed."""

    def __init__(self) -> None:
        self._plain: list[Point] = []
        self._tagged: dict[Place, dict[object, list[Point]]] = defaultdict(lambda: defaultdict(list))

    def add(self, point: Point) -> None:
        for at, step in enumerate(point.place):
            if isinstance(step, Guard):
                return self._tagged[*point.place[:at], step.key][comparable(step.value)].append(point)
        return self._plain.append(point)

    def found_in(self, document: Document) -> Iterator[tuple[Point, Any]]:
        named = (points.get(comparable(document.at(tag)), ()) for tag, points in self._tagged.items())
        for point in chain(self._plain, *named):
            if (raw := document.at(point.place)) is not MISSING:
                yield point, raw


class MappedCodec(Codec):
    def __init__(
        self,
        site: str,
        kinds: Mapping[str, Kind],
        points: Sequence[Point],
        stale_after_s: float,
        *,
        survey: bool = False,
    ) -> None:
        self._native = NativeCodec(site, kinds, scada=False)
        self._assembler = Assembler(points, kinds, survey=survey, stale_after_s=stale_after_s)
        self._commands = CommandPoints(points)
        self._command_topics = {point.topic for point in points if point.command}
        status = [point for point in points if not point.command]
        self._status: dict[str, _Topic] = defaultdict(_Topic)
        for point in status:
            self._status[point.topic].add(point)
        self._bulk = self._status.keys() - {
            each.topic for each in status if each not in self._assembler.meters
        }
        own = (
            Subscription(topic, int(topic not in self._bulk), topic in self._bulk) for topic in self._status
        )
        self.subscriptions = (*self._native.subscriptions, *own)
        self.surroundings = tuple(sorted({f"{topic.partition('/')[0]}/#" for topic in self._status}))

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
        for point, raw in self._status[topic].found_in(document):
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

    def probe(self, topic: str) -> bytes | None:
        """A gateway may read a missing action as "open", so only one that checks expiry is probed."""
        root, expired = None, False
        for point in self._commands.envelope(topic):
            # Devices that share the topic may each put a tag of their own in one place.
            with suppress(ValueError):
                root = put(root, point.place, PROBE[point.field])
                expired |= point.field == "expires"
        return serialise(root) if expired else None


def _parse(payload: bytes) -> Any:
    """JSON, or a bare word such as OPEN."""
    try:
        return parse_json(payload, MAX_GATEWAY_BYTES)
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
    if retained and reading.forbids:
        return reading if point.field in OUTAGE else reading._replace(ts=now)
    if retained and point.time is None:
        raise Refused("retained", "a retained value with no time could be of any age")
    return reading
