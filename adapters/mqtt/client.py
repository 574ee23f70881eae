"""A connection to a broker that keeps itself up and never sends anything late.

paho holds a QoS 1 message that it could not send and delivers it after reconnecting, which for us is a
stale command. So each session gets a new paho client, and whatever the last one held dies with it.
"""

import contextlib
import math
import secrets
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import paho.mqtt.client as paho
import structlog
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from ssr.adapters.mqtt.credentials import load_credentials
from ssr.config.broker import Broker

HANDSHAKE_S = 5.0
PROBE_S = 1.5
"""How long a broker has to answer in MQTT 5 before 3.1.1 is tried."""
RETRY_S = (0.2, 2.0)
"""The first and the longest wait between attempts."""
MAX_UNACKNOWLEDGED = 20_000
READ_AHEAD_BYTES = 32 * 1024
LEAST_PATIENCE_S = 1.5
"""With a silent broker that has yet to acknowledge a message that expires."""

log = structlog.get_logger()


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    """Coming in: the broker had it stored, so it may be of any age."""


class Subscription(NamedTuple):
    topic: str
    qos: int = 1
    retain_as_published: bool = False
    """Also flag a live message that its sender asked to have retained. MQTT 5 alone can tell."""


class _Client(paho.Client):
    """Reads ahead. Left alone, paho makes four system calls for each message, and each gives up the GIL."""

    _ahead, _taken, _may_read = b"", 0, True

    def turn(self, timeout_s: float) -> MQTTErrorCode:
        """One pass of paho's loop, and then all the other messages that came in the same read."""
        code = self.loop(timeout_s)
        # With no further read, a flood cannot keep us from writing or from the keepalive.
        self._may_read = False
        while code == MQTTErrorCode.MQTT_ERR_SUCCESS and self._taken < len(self._ahead):
            code = self.loop_read()
        self._may_read = True
        return code

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._taken >= len(self._ahead):
            if not self._may_read:
                raise BlockingIOError
            self._ahead, self._taken = super()._sock_recv(max(bufsize, READ_AHEAD_BYTES)), 0
        self._taken += bufsize
        return self._ahead[self._taken - bufsize : self._taken]


@dataclass
class _Session:
    client: _Client
    five: bool
    accepted: bool = False
    ready: bool = False
    abandoned: bool = False
    renewed: bool = False
    refusal: str | None = None
    last_sent: paho.MQTTMessageInfo | None = None
    heard_at: float = 0.0
    perishable: deque[tuple[paho.MQTTMessageInfo, float, float]] = field(default_factory=deque)
    """Messages that expire, each with when it was sent and the silence that it will bear."""

    def fell_silent(self) -> bool:
        while self.perishable and self.perishable[0][0].is_published():
            self.perishable.popleft()
        if not self.perishable:
            return False
        _, sent_at, patience_s = self.perishable[0]
        return time.monotonic() > max(sent_at, self.heard_at) + patience_s


def _ignore(*_: object) -> None:
    pass


class Connection:
    """Connects, subscribes and reconnects on a thread of its own, where it calls every callback.

    `on_up` follows each session's subscriptions being granted; `on_down` gets the reason for each
    failed attempt or lost session; `on_denied` says what the broker's access rules refused. `will` is
    asked before each attempt. Bad credentials raise InputError here, before any thread starts.
    """

    def __init__(
        self,
        broker: Broker,
        role: str,
        subscriptions: Sequence[tuple[str, int] | Subscription] = (),
        *,
        on_message: Callable[[Message], object] = _ignore,
        on_up: Callable[[], object] = _ignore,
        on_down: Callable[[str], object] = _ignore,
        on_denied: Callable[[str], object] = _ignore,
        will: Callable[[], Message | None] = lambda: None,
    ) -> None:
        self.address = broker.address
        self.problem = "no answer yet"
        """Why the last attempt or session ended."""
        self._broker = broker
        self._credentials = load_credentials(broker)
        # Unique, or two controllers would push each other off the broker; 23 bytes suit every broker.
        self._client_id = f"ssr-{role[:10]}-{secrets.token_hex(4)}"
        self._subscriptions = [Subscription(*each) for each in subscriptions]
        self._on_message, self._on_up, self._on_down = on_message, on_up, on_down
        self._on_denied, self._will = on_denied, will
        self._session: _Session | None = None
        self._up = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, name=f"mqtt-{role}", daemon=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def connected(self) -> bool:
        return self._up.is_set()

    def start(self) -> None:
        """Begin connecting, unless that has begun."""
        if self._thread.ident is None:
            self._thread.start()

    def wait_up(self, timeout_s: float) -> bool:
        return self._up.wait(timeout_s)

    def publish(self, message: Message, expiry_s: float | None = None) -> bool:
        """Send it in this session or never; False if there is none. Safe from any thread, never blocks.

        Under MQTT 5 the broker discards it after `expiry_s` in the queue of a receiver that is away. If
        the broker is silent for half that time without acknowledging it, the session is ended: TCP would
        deliver it late, and the sender would blame the receiver.
        """
        session = self._session
        if session is None or not session.accepted or session.abandoned or session.renewed:
            return False
        properties = None
        if session.five and expiry_s is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(math.ceil(expiry_s), 1)
        sent = session.client.publish(*message, properties=properties)
        if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
            return False
        session.last_sent = sent
        if expiry_s is not None:
            session.perishable.append((sent, time.monotonic(), max(expiry_s / 2, LEAST_PATIENCE_S)))
        return True

    def reconnect(self) -> None:
        """Abandon this session, so that the will is sent and retained messages come again."""
        if session := self._session:
            session.abandoned = True

    def renew(self) -> None:
        """Begin a new session with a new will. The old will is not sent, and `on_down` is not called."""
        if (session := self._session) and not session.renewed:
            session.renewed = True
            session.client.disconnect()

    def close(self, timeout_s: float = 2.0) -> None:
        """Let what was published leave, then disconnect. The broker does not send the will."""
        session = self._session
        if session and session.last_sent:
            with contextlib.suppress(RuntimeError, ValueError):
                session.last_sent.wait_for_publish(timeout_s)
        self._closing.set()
        if session:
            session.client.disconnect()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def _keep_up(self) -> None:
        five, wait_s = self._broker.protocol != "3.1.1", RETRY_S[0]
        while not self._closing.is_set():
            session = self._new_session(five)
            reached = self._serve(session)
            if self._closing.is_set():
                return
            if session.renewed:
                continue
            # A broker without MQTT 5 may refuse it in any manner, so try the other version at once.
            if self._broker.protocol is None and not session.accepted:
                five = not (five and reached)
                if not five:
                    continue
            self._call(self._on_down, self.problem)
            wait_s = RETRY_S[0] if session.ready else min(2 * wait_s, RETRY_S[1])
            self._closing.wait(wait_s)

    def _serve(self, session: _Session) -> bool:
        """Run one session to its end, and say whether the broker's port answered."""
        client, reached = session.client, False
        try:
            if will := self._will():
                client.will_set(*will)
            client.connect(self.address.host, self.address.port, self._broker.keepalive_s)
            reached, self._session = True, session
            self.problem = self._pump(session)
        except Exception as error:  # paho raises many kinds on a malformed packet
            self.problem = str(error) or type(error).__name__
        finally:
            self._session = None
            self._up.clear()
            if (left_open := client.socket()) is not None:
                self._discard_unsent(client, session, left_open)
                left_open.close()
        return reached

    def _pump(self, session: _Session) -> str:
        patience_s = PROBE_S if session.five and self._broker.protocol is None else HANDSHAKE_S
        started = time.monotonic()
        while (code := session.client.turn(0.2)) == MQTTErrorCode.MQTT_ERR_SUCCESS:
            if session.abandoned:
                return "we ended the session, to start afresh"
            if session.fell_silent():
                return "the broker fell silent with a message unacknowledged"
            limit_s = HANDSHAKE_S if session.accepted else patience_s
            if not session.ready and (self._closing.is_set() or time.monotonic() > started + limit_s):
                return f"no answer from the broker in {limit_s:g} s"
        return session.refusal or paho.error_string(code)

    def _new_session(self, five: bool) -> _Session:
        client = _Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=paho.MQTTv5 if five else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        session = _Session(client, five)
        client.user_data_set(session)
        client.connect_timeout = HANDSHAKE_S
        client.max_queued_messages = MAX_UNACKNOWLEDGED
        if self._credentials.username:
            client.username_pw_set(self._credentials.username, self._credentials.password)
        if self._credentials.tls:
            client.tls_set_context(self._credentials.tls)
        # With this set paho leaves all writing to our thread; without, a publisher writes from its own.
        client.on_socket_register_write = _ignore
        client.on_socket_open = _tune
        client.on_socket_close = self._discard_unsent
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        client.on_publish = self._published
        client.on_message = self._received
        return session

    def _discard_unsent(self, _client: paho.Client, session: _Session, sock: Any) -> None:
        """After a plain close the kernel goes on trying to deliver what it holds, for minutes."""
        if not (self._closing.is_set() or session.renewed):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _connected(self, client: paho.Client, session: _Session, _: Any, code: ReasonCode, __: Any) -> None:
        if code.is_failure:
            session.refusal = f"the broker refused the connection: {code}"
            return
        session.accepted = True
        if not self._subscriptions:
            self._ready(session)
        elif session.five:
            client.subscribe(
                [
                    (topic, SubscribeOptions(qos, retainAsPublished=as_published))
                    for topic, qos, as_published in self._subscriptions
                ]
            )
        else:
            client.subscribe([(topic, qos) for topic, qos, _ in self._subscriptions])

    def _subscribed(self, _: Any, session: _Session, _mid: int, codes: list[ReasonCode], __: Any) -> None:
        for subscription, code in zip(self._subscriptions, codes, strict=False):
            if code.is_failure:
                self._call(self._on_denied, f"subscription to {subscription.topic}: {code}")
        self._ready(session)

    def _ready(self, session: _Session) -> None:
        session.ready = True
        self._up.set()
        self._call(self._on_up)

    def _published(self, _: Any, session: _Session, _mid: int, code: ReasonCode, __: Any) -> None:
        session.heard_at = time.monotonic()
        if code.is_failure:
            self._call(self._on_denied, f"publication: {code}")

    def _received(self, _: Any, session: _Session, message: paho.MQTTMessage) -> None:
        session.heard_at = time.monotonic()
        payload = bytes(message.payload)
        self._call(self._on_message, Message(message.topic, payload, message.qos, message.retain))

    def _call(self, callback: Callable[..., object], *arguments: object) -> None:
        """An exception that reached paho would end the session."""
        try:
            callback(*arguments)
        except Exception:
            log.exception("daemon.error", where="broker callback")


def _tune(_client: paho.Client, _session: _Session, sock: Any) -> None:
    # Nagle's algorithm would hold each small command back for a round trip.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A command at QoS 0 has no acknowledgement but TCP's own.
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(HANDSHAKE_S * 1000))
