"""paho's client, amended where it is slow or departs from the specification.

Every use of paho's private names is in this file, and pyproject.toml pins its minor version for them.
"""

import time
from typing import NamedTuple

import paho.mqtt.client as paho
from paho.mqtt._packet import decode_pubrec
from paho.mqtt.enums import MQTTErrorCode

READ_AHEAD_BYTES = 32 * 1024
_SUCCESS = MQTTErrorCode.MQTT_ERR_SUCCESS


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    """Coming in: the broker had it stored, so it may be of any age."""


class PahoClient(paho.Client):
    _ahead, _taken, _may_read = b"", 0, True

    def received(self, message: Message) -> None:
        """Called for each message, in place of `on_message`."""
        raise NotImplementedError

    def turn(self, timeout_s: float) -> MQTTErrorCode:
        """One pass of paho's loop, and then all the other messages that came in the same read."""
        code = self.loop(timeout_s)
        # With no further read, a flood cannot keep us from writing or from the keepalive.
        self._may_read = False
        while code == _SUCCESS and self._taken < len(self._ahead):
            code = self.loop_read()
        self._may_read = True
        return code

    def keep_to(self, receive_maximum: int, keepalive_s: int) -> None:
        """paho ignores the broker's Receive Maximum, and stops its pings if the broker asks for none."""
        self._max_inflight_messages = min(self._max_inflight_messages, receive_maximum)
        self._keepalive = keepalive_s

    def unacknowledged(self, mid: int) -> Message | None:
        sent = self._out_messages.get(mid)
        return Message(sent.topic, bytes(sent.payload), sent.qos, sent.retain) if sent else None

    def newest_unacknowledged(self) -> Message | None:
        with self._out_message_mutex:
            return self.unacknowledged(next(reversed(self._out_messages), 0))

    def oldest_unacknowledged(self) -> tuple[int, float]:
        """The size of its payload and its age in seconds, or zeros."""
        with self._out_message_mutex:
            sent = next(iter(self._out_messages.values()), None)
        return (len(sent.payload), time.monotonic() - sent.timestamp) if sent else (0, 0.0)

    def _sock_recv(self, bufsize: int) -> bytes:
        """Left alone, paho makes four system calls for each message, and each gives up the GIL."""
        if self._taken >= len(self._ahead):
            if not self._may_read:
                raise BlockingIOError
            self._ahead, self._taken = super()._sock_recv(max(bufsize, READ_AHEAD_BYTES)), 0
        self._taken += bufsize
        return self._ahead[self._taken - bufsize : self._taken]

    def _handle_publish(self) -> MQTTErrorCode:
        """We read no property of a message, and paho's objects for them cost more than all the rest."""
        header, packet = self._in_packet["command"], bytes(self._in_packet["packet"])
        qos, at = header >> 1 & 3, 2 + int.from_bytes(packet[:2])
        topic, mid = packet[2:at], int.from_bytes(packet[at : at + 2])
        at += 2 * bool(qos)
        if self._protocol == paho.MQTTv5:
            at = _past_properties(packet, at)
        # No subscription of ours asks for QoS 2.
        if qos > 1 or at > len(packet):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        self.received(Message(topic.decode(errors="replace"), packet[at:], qos, bool(header & 1)))
        return self._send_puback(mid) if qos else _SUCCESS

    def _handle_pubrec(self) -> MQTTErrorCode:
        """Give the broker's verdict to `on_publish`, which paho drops, and never release the message."""
        found = decode_pubrec(self._in_packet["command"], self._in_packet["packet"], self._protocol)
        with self._out_message_mutex:
            if found.mid in self._out_messages:
                return self._do_on_publish(found.mid, found.reason, found.properties)
        return _SUCCESS


def _past_properties(packet: bytes, at: int) -> int:
    """Their length comes first, seven bits to a byte. A malformed one gives a place beyond the packet."""
    length = 0
    for place, byte in enumerate(packet[at : at + 4]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return at + place + 1 + length
    return len(packet) + 1
