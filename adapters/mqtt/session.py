"""One session with a broker, from CONNECT to the closing of its socket, within the limits of its CONNACK.

paho holds a QoS 1 message that it could not send and delivers it after reconnecting, which for us is a
stale command. So each session is a new paho client, and whatever the last one held dies with it.
"""

import contextlib
import math
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from ssr.adapters.mqtt.credentials import Credentials
from ssr.adapters.mqtt.paho_client import Message, PahoClient
from ssr.config.broker import Broker

HANDSHAKE_S = 5.0
ASK_AGAIN_S = 2.0
"""For what the broker has refused."""
LEAST_PATIENCE_S = 1.5
"""With a silent broker that has yet to acknowledge a message that expires."""
MAX_UNACKNOWLEDGED = 20_000
MAX_PACKET_BYTES = 2**28 - 1
FRAME_BYTES = 15
"""The most that a PUBLISH of ours adds to its topic and payload."""
SUBSCRIBE_BYTES, SUBSCRIBE_TOPICS = 500, 8
"""To a packet. A broker may have limits on both that its CONNACK does not tell."""
_NOT_AUTHORIZED = 0x87


class Subscription(NamedTuple):
    topic: str
    qos: int = 1
    retain_as_published: bool = False
    """Also flag a live message that its sender asked to have retained. MQTT 5 alone can tell."""


class Limits(NamedTuple):
    """The defaults are the specification's, for a broker that states none."""

    packet_bytes: int = MAX_PACKET_BYTES
    qos: int = 2
    retain: bool = True
    wildcards: bool = True

    def allow(self, message: Message) -> Message:
        return message._replace(qos=min(message.qos, self.qos), retain=message.retain and self.retain)


def ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Handlers:
    """None may raise: that would end the session."""

    message: Callable[[Message], object] = ignore
    subscribed: Callable[[dict[str, str]], object] = ignore
    """With the reason for each topic that was refused."""
    answered: Callable[[Message, str | None], object] = ignore
    """With the reason, if the broker refused the message."""


class _Perishable(NamedTuple):
    info: paho.MQTTMessageInfo
    sent_at: float
    expiry_s: float


class Session(PahoClient):
    def __init__(
        self,
        broker: Broker,
        credentials: Credentials,
        client_id: str,
        five: bool,
        subscriptions: Sequence[Subscription] = (),
        handlers: Handlers | None = None,
    ) -> None:
        protocol = paho.MQTTv5 if five else paho.MQTTv311
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False
        )
        self.five = five
        self.limits = Limits()
        self.reached = False
        """The broker's port has answered."""
        self.connack: ReasonCode | None = None
        self.ready = False
        """Every subscription has been answered."""
        self.leaving = False
        """By a DISCONNECT, so that no will is sent."""
        self.abandoned = False
        self.resubscribe = False
        self.last_sent: paho.MQTTMessageInfo | None = None
        self._broker, self._subscriptions, self._handlers = broker, subscriptions, handlers or Handlers()
        self._farewell: str | None = None
        self._asked: dict[int | None, Sequence[Subscription]] = {}
        self._asked_at = self._heard_at = 0.0
        self._refused: dict[str, str] = {}
        self._early: list[Message] | None = None
        """What comes while we subscribe waits for the `subscribed` handler."""
        self._perishable: deque[_Perishable] = deque()
        self.connect_timeout = HANDSHAKE_S
        self.max_queued_messages = MAX_UNACKNOWLEDGED
        if credentials.username:
            self.username_pw_set(credentials.username, credentials.password)
        if credentials.tls:
            self.tls_set_context(credentials.tls)
        # With this set paho leaves all writing to our thread; without, a publisher writes from its own.
        self.on_socket_register_write = ignore
        self.on_socket_open = _tune
        self.on_socket_close = self._discard_unsent
        self.on_connect = self._take_connack
        self.on_subscribe = self._take_suback
        self.on_publish = self._take_puback
        self.on_disconnect = self._take_disconnect

    @property
    def accepted(self) -> bool:
        return self.connack is not None and not self.connack.is_failure

    def run(self, will: Message | None = None) -> str:
        """Serve it to its end, and say why it ended."""
        address = self._broker.address
        try:
            if will:
                self.will_set(*will)
            self.connect(address.host, address.port, self._broker.keepalive_s)
            self.reached, self._asked_at = True, time.monotonic()
            while (code := self.turn(0.2)) == MQTTErrorCode.MQTT_ERR_SUCCESS:
                if trouble := self._trouble(time.monotonic()):
                    return trouble
                self._ask_again()
            return self._farewell or paho.error_string(code)
        except Exception as error:  # paho raises many kinds on a malformed packet
            return str(error) or type(error).__name__
        finally:
            if (left_open := self.socket()) is not None:
                self._discard_unsent(self, None, left_open)
                left_open.close()

    def send(self, message: Message, expiry_s: float | None) -> bool:
        if not self.accepted or self.abandoned or self.leaving:
            return False
        properties = None
        if self.five and expiry_s is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(math.ceil(expiry_s), 1)
        sent = self.publish(*self.limits.allow(message), properties=properties)
        if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
            return False
        self.last_sent = sent
        if expiry_s is not None:
            self._perishable.append(_Perishable(sent, time.monotonic(), expiry_s))
        return True

    def leave(self) -> None:
        if not self.leaving:
            self.leaving = True
            self.disconnect()

    def received(self, message: Message) -> None:
        self._heard_at = time.monotonic()
        if self._early is None:
            self._handlers.message(message)
        else:
            self._early.append(message)

    def _trouble(self, now: float) -> str | None:
        if self.abandoned or (self.leaving and not self.accepted):
            return "we ended the session, to start afresh"
        if (self._asked or not self.ready) and now > self._asked_at + HANDSHAKE_S:
            return f"no answer from the broker in {HANDSHAKE_S:g} s"
        while self._perishable and self._perishable[0].info.is_published():
            self._perishable.popleft()
        if self._perishable:
            _, sent_at, expiry_s = self._perishable[0]
            if now > max(sent_at, self._heard_at) + max(expiry_s / 2, LEAST_PATIENCE_S):
                return "the broker fell silent with a message unacknowledged"
            # Behind a full window it would be sent late, and with its whole expiry still to run.
            if now > sent_at + max(expiry_s, HANDSHAKE_S):
                return "the broker left a message unacknowledged until it expired"
        return None

    def _take_connack(
        self, _: Any, __: Any, _flags: Any, code: ReasonCode, stated: Properties | None
    ) -> None:
        if code.is_failure:
            self.connack, self._farewell = code, f"the broker refused the connection: {code}"
            return
        self.limits = Limits(
            getattr(stated, "MaximumPacketSize", MAX_PACKET_BYTES),
            getattr(stated, "MaximumQoS", 2),
            bool(getattr(stated, "RetainAvailable", 1)),
            bool(getattr(stated, "WildcardSubscriptionAvailable", 1)),
        )
        ours = self._broker.keepalive_s
        keepalive_s = min(getattr(stated, "ServerKeepAlive", 0) or ours, ours)
        self.keep_to(getattr(stated, "ReceiveMaximum", 65_535), keepalive_s)
        self.connack = code
        self._subscribe_to_all()

    def _take_disconnect(
        self, _: Any, __: Any, flags: paho.DisconnectFlags, code: ReasonCode, ___: Any
    ) -> None:
        if not flags.is_disconnect_packet_from_server:
            return
        self._farewell = f"the broker ended the session: {code}"
        # Some brokers refuse a message so. Whichever it was, the last one sent was not passed on.
        if code.value == _NOT_AUTHORIZED and (message := self.newest_unacknowledged()):
            self._handlers.answered(message, str(code))

    def _take_puback(self, _: Any, __: Any, mid: int, code: ReasonCode, ___: Any) -> None:
        if message := self.unacknowledged(mid):
            self._heard_at = time.monotonic()
            self._handlers.answered(message, str(code) if code.is_failure else None)

    def _subscribe_to_all(self) -> None:
        """Again in the same session, this brings the retained messages with no gap in the live ones."""
        self.resubscribe, self._early, self._refused = False, [], {}
        self._ask(self._subscriptions)
        self._announce()

    def _ask_again(self) -> None:
        if self._asked or not self.ready or self.leaving:
            return
        if self.resubscribe:
            self._subscribe_to_all()
        elif self._refused and time.monotonic() > self._asked_at + ASK_AGAIN_S:
            self._ask([each for each in self._subscriptions if each.topic in self._refused])

    def _ask(self, subscriptions: Sequence[Subscription]) -> None:
        self._asked_at = time.monotonic()
        if not self.limits.wildcards:
            barred = {each.topic for each in subscriptions if {"+", "#"} & set(each.topic)}
            self._refused |= dict.fromkeys(barred, "Wildcard subscriptions not supported")
            subscriptions = [each for each in subscriptions if each.topic not in barred]
        for batch in _batches(subscriptions, min(self.limits.packet_bytes, SUBSCRIBE_BYTES) - FRAME_BYTES):
            if self.five:
                _, mid = self.subscribe(
                    [(topic, SubscribeOptions(qos, retainAsPublished=flag)) for topic, qos, flag in batch]
                )
            else:
                _, mid = self.subscribe([(topic, qos) for topic, qos, _ in batch])
            self._asked[mid] = batch

    def _take_suback(self, _: Any, __: Any, mid: int, codes: list[ReasonCode], ___: Any) -> None:
        self._asked_at = time.monotonic()
        for subscription, code in zip(self._asked.pop(mid), codes, strict=True):
            if code.is_failure:
                self._refused[subscription.topic] = str(code)
            elif self._refused.pop(subscription.topic, None):
                self.resubscribe = True
        self._announce()

    def _announce(self) -> None:
        if self._asked or self._early is None:
            return
        early, self._early, self.ready = self._early, None, True
        self._handlers.subscribed(dict(self._refused))
        for message in early:
            self._handlers.message(message)

    def _discard_unsent(self, _: Any, __: Any, sock: Any) -> None:
        """After a plain close the kernel goes on trying to deliver what it holds, for minutes."""
        if not self.leaving:
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def _batches(subscriptions: Sequence[Subscription], room: int) -> Iterator[list[Subscription]]:
    batch: list[Subscription] = []
    used = 0
    for subscription in subscriptions:
        size = len(subscription.topic.encode()) + 3
        if batch and (used + size > room or len(batch) == SUBSCRIBE_TOPICS):
            yield batch
            batch, used = [], 0
        batch.append(subscription)
        used += size
    if batch:
        yield batch


def _tune(_client: paho.Client, _: Any, sock: Any) -> None:
    # Nagle's algorithm would hold each small command back for a round trip.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A command at QoS 0 has no acknowledgement but TCP's own.
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(HANDSHAKE_S * 1000))
