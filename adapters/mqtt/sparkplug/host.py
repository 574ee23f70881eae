"""The Sparkplug codec: the host's own state, and each message to its edge node."""

import json
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Codec, Decoded, Presence, Subscription
from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.native import NativeCodec
from ssr.adapters.mqtt.payloads import MAX_GATEWAY_BYTES, Refused, check_size, drop, parse_json
from ssr.adapters.mqtt.readings import Assembler
from ssr.adapters.mqtt.sparkplug.node import EdgeNode, Outcome
from ssr.adapters.mqtt.sparkplug.schema import NAMESPACE, Payload, node_of
from ssr.adapters.mqtt.writes import CommandPoints
from ssr.config.pointmap import Point
from ssr.controller.outputs import Command

MAX_METRICS = 50_000
MAX_NAME_BYTES = 1024
"""With the names of the templates above it. Size alone does not bound the work: a metric may be two bytes."""
COMPRESSED = b"SPBV1.0_COMPRESSED"
"""Eclipse Tahu's mark on a payload whose body is another one, deflated or gzipped."""

_LEVELS = {"NBIRTH": 2, "NDEATH": 2, "NDATA": 2, "DBIRTH": 3, "DDEATH": 3, "DDATA": 3}


class SparkplugCodec(Codec):
    """With no `host_id` it only surveys: it announces nothing, and reports what the map leaves out."""

    def __init__(
        self, site: str, kinds: Mapping[str, Kind], points: Sequence[Point], host_id: str | None
    ) -> None:
        self._native = NativeCodec(site, kinds, scada=False)
        self._commands = CommandPoints(points)
        self._state_topic = f"{NAMESPACE}/STATE/{host_id}" if host_id else None
        self._born_ms = 0
        assembler = Assembler(points, kinds, survey=not host_id)
        by_node: dict[str, list[Point]] = defaultdict(list)
        for point in points:
            by_node[node_of(point.topic)].append(point)
        self._nodes = {name: EdgeNode(name, own, assembler, not host_id) for name, own in by_node.items()}
        pairs = [name.split("/") for name in self._nodes]
        if self._state_topic:
            topics = [self._state_topic, *(f"{NAMESPACE}/{group}/+/{node}/#" for group, node in pairs)]
        else:
            topics = sorted({f"{NAMESPACE}/{group}/#" for group, _ in pairs})
        self.subscriptions = (*self._native.subscriptions, *(Subscription(topic, 1) for topic in topics))

    def is_bulk(self, topic: str) -> bool:
        """Never a Sparkplug message: shedding one would leave a gap in its node's sequence."""
        return self._native.is_bulk(topic)

    def presence(self, now: float) -> Presence | None:
        if self._state_topic is None:
            return None
        # An edge node ignores a state older than the last that it saw.
        self._born_ms = max(round(now * 1e3), self._born_ms + 1)
        return Presence(
            _state(self._state_topic, False, self._born_ms), _state(self._state_topic, True, self._born_ms)
        )

    def connected(self, now: float) -> Decoded:
        out = Outcome()
        for node in self._nodes.values():
            node.restart(now, out)
        return out.decoded()

    def disconnected(self, now: float) -> Decoded:
        out = Outcome()
        for node in self._nodes.values():
            node.end_session("the broker was lost", out)
        return out.decoded()

    def tick(self, now: float) -> Decoded:
        out = Outcome()
        for node in self._nodes.values():
            node.tick(now, out)
        return out.decoded()

    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        if topic == self._state_topic:
            return self._own_state(topic, payload, retained)
        levels = topic.split("/")
        if levels[0] != NAMESPACE or len(levels) < 4:
            return self._native.decode(topic, payload, retained, now)
        kind, address = levels[2], "/".join([levels[1], *levels[3:]])
        node, out = self._nodes.get(node_of(address)), Outcome()
        if kind in ("NCMD", "DCMD"):
            return Decoded()
        if node is None or _LEVELS.get(kind) != len(levels) - 2:
            return Decoded(drops=(drop("unknown_point", topic if node else address),))
        if retained:
            return Decoded(drops=(drop("retained", f"{topic}: it belongs to a session that may be over"),))
        try:
            message = _parse(payload, numbered=kind != "NDEATH")
        except Refused as refusal:
            out.drops.append(refusal.at(topic))
            node.doubt(now, out)
        else:
            node.receive(kind, address, message, now, out)
        return out.decoded()

    def encode(self, command: Command) -> Sequence[Message]:
        return [
            self._nodes[node_of(address)].command(address, writes, command.ts)
            for address, writes in self._commands.writes(command)
        ]

    def _own_state(self, topic: str, payload: bytes, retained: bool) -> Decoded:
        """The will of an earlier session may fire after our birth, and would send the edge nodes away."""
        try:
            state = parse_json(payload)
        except Refused as refusal:
            return Decoded(drops=(refusal.at(topic),))
        if not isinstance(state, dict) or state.get("online") is not False:
            return Decoded()
        # Only another host with our id, or a clock set back, leaves a later one. Ours would then be ignored.
        theirs = state.get("timestamp")
        later = type(theirs) is int and self._born_ms < theirs < 2**63
        if retained and not later:
            return Decoded()
        return Decoded(replies=(_state(topic, True, state["timestamp"] if later else self._born_ms),))


def _state(topic: str, online: bool, timestamp_ms: int) -> Message:
    payload = json.dumps({"online": online, "timestamp": timestamp_ms}).encode()
    return Message(topic, payload, qos=1, retain=True)


def _parse(payload: bytes, numbered: bool) -> Any:
    message = _protobuf(payload)
    if message.uuid == COMPRESSED:
        try:
            inflater = zlib.decompressobj(wbits=32 + zlib.MAX_WBITS)  # Either header.
            message = _protobuf(inflater.decompress(message.body, MAX_GATEWAY_BYTES + 1))
        except zlib.error:
            raise Refused("malformed", "its body cannot be inflated") from None
    # Protobuf cut between two fields still parses, but the sequence number follows the metrics.
    if not (message.HasField("seq") and message.seq < 256 if numbered else message.metrics):
        raise Refused("malformed", "it has no sequence number from 0 to 255")
    _count(message.metrics)
    return message


def _count(metrics: Any, counted: int = 0, prefix_bytes: int = 0) -> int:
    if (counted := counted + len(metrics)) > MAX_METRICS:
        raise Refused("too_large", f"more than {MAX_METRICS} metrics")
    for metric in metrics:
        if (name_bytes := prefix_bytes + len(metric.name)) > MAX_NAME_BYTES:
            raise Refused("too_large", f"a metric's name of more than {MAX_NAME_BYTES} bytes")
        if metric.HasField("template_value"):
            counted = _count(metric.template_value.metrics, counted, name_bytes + 1)
    return counted


def _protobuf(payload: bytes) -> Any:
    check_size(payload, MAX_GATEWAY_BYTES)
    try:
        return Payload.FromString(payload)
    except Exception:  # DecodeError, or from the pure Python runtime RecursionError and others
        raise Refused("malformed", "not a Sparkplug B payload") from None
