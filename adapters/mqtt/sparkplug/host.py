"""The Sparkplug codec: the host's own state, and each message to its edge node."""

import json
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ssr.adapters.mqtt.assembler import Assembler
from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Codec, Decoded, Presence, Subscription
from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.native import NativeCodec
from ssr.adapters.mqtt.payloads import MAX_GATEWAY_BYTES, Refused, check_size, drop, parse_json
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

_LAST_MS = 2**62
"""Edge nodes keep a timestamp in a signed 64-bit integer, and ours must have room to rise."""
_LEVELS = {"NBIRTH": 2, "NDEATH": 2, "NDATA": 2, "DBIRTH": 3, "DDEATH": 3, "DDATA": 3}


class SparkplugCodec(Codec):
    """In a `survey` it announces nothing, and reports what the map leaves out."""

    def __init__(
        self,
        site: str,
        kinds: Mapping[str, Kind],
        points: Sequence[Point],
        host_id: str,
        *,
        survey: bool = False,
    ) -> None:
        self._native = NativeCodec(site, kinds, scada=False)
        self._commands = CommandPoints(points)
        self._state_topic = f"{NAMESPACE}/STATE/{host_id}"
        self._survey = survey
        self._born_ms = self._latest_ms = 0
        assembler = Assembler(points, kinds, survey=survey)
        by_node: dict[str, list[Point]] = defaultdict(list)
        for point in points:
            by_node[node_of(point.topic)].append(point)
        self._nodes = {name: EdgeNode(name, own, assembler, survey) for name, own in by_node.items()}
        pairs = [name.split("/") for name in self._nodes]
        topics = [self._state_topic, *(f"{NAMESPACE}/{group}/+/{node}/#" for group, node in pairs)]
        self.surroundings = tuple(sorted({f"{NAMESPACE}/{group}/#" for group, _ in pairs}))
        self.subscriptions = (*self._native.subscriptions, *(Subscription(topic, 1) for topic in topics))

    def is_bulk(self, topic: str) -> bool:
        """Never a Sparkplug message: shedding one would leave a gap in its node's sequence."""
        return self._native.is_bulk(topic)

    def presence(self, now: float) -> Presence | None:
        if self._survey:
            return None
        # An edge node ignores a state older than the last that it saw.
        self._born_ms = self._latest_ms = max(round(now * 1e3), self._latest_ms + 1)
        return Presence(
            _state(self._state_topic, False, self._born_ms), _state(self._state_topic, True, self._born_ms)
        )

    def connected(self, now: float) -> Decoded:
        out = Outcome(now)
        for node in self._nodes.values():
            node.restart(out)
        return out.decoded()

    def disconnected(self, now: float) -> Decoded:
        out = Outcome(now)
        for node in self._nodes.values():
            node.end_session("the broker was lost", out)
        return out.decoded()

    def tick(self, now: float) -> Decoded:
        out = Outcome(now)
        for node in self._nodes.values():
            node.tick(out)
        return out.decoded()

    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        if topic == self._state_topic:
            return Decoded() if self._survey else self._own_state(payload, retained)
        levels = topic.split("/")
        if levels[0] != NAMESPACE or len(levels) < 4:
            return self._native.decode(topic, payload, retained, now)
        kind, address = levels[2], "/".join([levels[1], *levels[3:]])
        node, out = self._nodes.get(node_of(address)), Outcome(now)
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
            node.unreadable(kind, address, out)
        else:
            node.receive(kind, address, message, out)
        return out.decoded()

    def encode(self, command: Command) -> Sequence[Message]:
        return [
            self._nodes[node_of(address)].command(address, writes, command.ts)
            for address, writes in self._commands.writes(command)
        ]

    def probe(self, topic: str) -> bytes:
        """A command with no metrics."""
        return bytes(Payload(timestamp=0).SerializeToString())

    def _own_state(self, payload: bytes, retained: bool) -> Decoded:
        """Edge nodes follow the latest STATE, so ours must be that one, and must say that we are online."""
        try:
            state = parse_json(payload)
        except Refused:
            state = None
        state = state if isinstance(state, dict) else {}
        online, theirs = state.get("online") is True, state.get("timestamp")
        if type(theirs) is int and self._born_ms < theirs < _LAST_MS:
            # Another host with our id left it, or we did before our clock was set back.
            self._latest_ms = max(self._latest_ms, theirs)
            if online and not retained:
                # That host is running. If each outbid the other, neither would keep a session.
                return Decoded(drops=(drop("invalid", f"{self._state_topic}: another host has our id"),))
            # A birth must carry its will's timestamp, and only a new session can have a new will.
            return Decoded(renew=True)
        if online or retained:
            return Decoded()
        # The will of an earlier session may fire after our birth, and would send the edge nodes away.
        return Decoded(replies=(_state(self._state_topic, True, self._born_ms),))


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
    if numbered and not (message.HasField("seq") and message.seq < 256):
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
