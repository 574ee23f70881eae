"""A connection to a broker that keeps itself up, learns what the broker will bear, and sends nothing late."""

import contextlib
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import structlog

from ssr.adapters.mqtt.credentials import load_credentials
from ssr.adapters.mqtt.paho_client import Message
from ssr.adapters.mqtt.session import (
    FRAME_BYTES,
    MAX_PACKET_BYTES,
    Handlers,
    Limits,
    Session,
    Subscription,
    ignore,
)
from ssr.config.broker import Broker

__all__ = ["Connection", "Message", "Subscription"]

RETRY_S = (0.2, 2.0)
"""The first and the longest wait between attempts."""
LEAST_ROOM_BYTES = 500
"""No broker is suspected of finding a payload of this size too large."""

_UNSUPPORTED_VERSION, _RETAIN_NOT_SUPPORTED, _QOS_NOT_SUPPORTED = 0x84, 0x9A, 0x9B

log = structlog.get_logger()


class Connection:
    """Connects, subscribes and reconnects on a thread of its own, where it calls every callback.

    `on_up` follows the answers to the subscriptions: in each session, after `resubscribe`, and when one
    that was `refused` is granted after all. `on_down` gets the reason for each failed attempt or lost
    session. `on_denied` says what the broker refused. `on_answer` gets each message of ours that the
    broker acknowledges, with the reason if it refused it. `will` is asked before each attempt.
    Bad credentials raise InputError here, before any thread starts.
    """

    def __init__(
        self,
        broker: Broker,
        role: str,
        subscriptions: Sequence[tuple[str, int] | Subscription] = (),
        *,
        on_message: Callable[[Message], object] = ignore,
        on_up: Callable[[], object] = ignore,
        on_down: Callable[[str], object] = ignore,
        on_denied: Callable[[str], object] = ignore,
        on_answer: Callable[[Message, str | None], object] = ignore,
        will: Callable[[], Message | None] = lambda: None,
    ) -> None:
        self.address = broker.address
        self.problem = "no answer yet"
        """Why the last attempt or session ended."""
        self.refused: Mapping[str, str] = {}
        """The topics that the broker would not let us subscribe to, each with its reason."""
        self._broker = broker
        self._five = broker.protocol != "3.1.1"
        # Unique, or two controllers would push each other off the broker; 23 bytes suit every broker.
        client_id = f"ssr-{role[:10]}-{secrets.token_hex(4)}"
        self._new_session = partial(Session, broker, load_credentials(broker), client_id)
        self._subscriptions = [Subscription(*each) for each in subscriptions]
        self._handlers = Handlers(partial(_call, on_message), self._subscribed, self._answered)
        self._on_up, self._on_down, self._on_denied, self._on_answer = on_up, on_down, on_denied, on_answer
        self._will, self._will_limits = will, Limits()
        self._payload_bytes, self._hang_ups = MAX_PACKET_BYTES, 0
        self._session: Session | None = None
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

    @property
    def protocol(self) -> str:
        return "5" if self._five else "3.1.1"

    @property
    def tells_refusals(self) -> bool:
        """Of publications. That takes an acknowledgement with a reason code."""
        session = self._session
        return bool(session and session.five and session.limits.qos)

    def start(self) -> None:
        """Begin connecting, unless that has begun."""
        if self._thread.ident is None:
            self._thread.start()

    def wait_up(self, timeout_s: float) -> bool:
        return self._up.wait(timeout_s)

    def room(self, topic: str) -> int:
        """The largest payload that the broker takes on this topic."""
        limits = session.limits if (session := self._session) else Limits()
        return min(limits.packet_bytes - FRAME_BYTES - len(topic.encode()), self._payload_bytes)

    def publish(self, message: Message, expiry_s: float | None = None) -> bool:
        """Send it in this session or never; False if there is none, or no `room`. Safe from any thread.

        Under MQTT 5 the broker discards it after `expiry_s` in the queue of a receiver that is away. If
        the broker is silent for half that time without acknowledging it, the session is ended: TCP would
        deliver it late, and the sender would blame the receiver.
        """
        session = self._session
        return bool(
            session and len(message.payload) <= self.room(message.topic) and session.send(message, expiry_s)
        )

    def probe(self, topic: str, payload: bytes) -> bool:
        """Ask whether we may publish here; `on_answer` tells. Close the connection once we may.

        It is a QoS 2 message that is never released. Mosquitto judges it and delivers nothing, but the
        specification lets a broker deliver it at once, so the payload must be harmless.
        """
        return self.publish(Message(topic, payload, qos=2), expiry_s=1)

    def resubscribe(self) -> None:
        """Have the retained messages come again, after another `on_up`."""
        if session := self._session:
            session.resubscribe = True

    def reconnect(self) -> None:
        """Abandon this session, so that the will is sent and retained messages come again."""
        if session := self._session:
            session.abandoned = True

    def renew(self) -> None:
        """Begin a new session with a new will. The old will is not sent, and `on_down` is not called."""
        if (session := self._session) and session.accepted:
            session.leave()

    def close(self, timeout_s: float = 2.0) -> None:
        """Let what was published leave, then disconnect. The broker does not send the will."""
        if (session := self._session) and session.last_sent:
            with contextlib.suppress(RuntimeError, ValueError):
                session.last_sent.wait_for_publish(timeout_s)
        self._closing.set()
        if session := self._session:
            session.leave()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def _keep_up(self) -> None:
        wait_s = RETRY_S[0]
        while not self._closing.is_set():
            session = self._serve()
            if session.leaving or self._adapt(session):
                continue
            _call(self._on_down, self.problem)
            wait_s = RETRY_S[0] if session.ready else min(2 * wait_s, RETRY_S[1])
            # The broker that comes back may be a newer one.
            if not self._closing.wait(wait_s) and not self._five and self._broker.protocol is None:
                self._five = not self._lacks_five()

    def _serve(self) -> Session:
        self._session = session = self._new_session(self._five, self._subscriptions, self._handlers)
        session.leaving = self._closing.is_set()
        try:
            will = self._will()
            self.problem = session.run(will and self._will_limits.allow(will))
        except Exception as error:
            self.problem = f"the will could not be made: {error!r}"
        self._session = None
        self._up.clear()
        return session

    def _adapt(self, ended: Session) -> bool:
        """Learn from how a session ended. Return whether to try again at once, on other terms."""
        code, will = ended.connack.value if ended.connack else None, self._will_limits
        if ended.accepted:
            self._suspect_size(*ended.oldest_unacknowledged())
        elif code == _RETAIN_NOT_SUPPORTED and will.retain:
            self._will_limits = will._replace(retain=False)
        elif code == _QOS_NOT_SUPPORTED and will.qos:
            self._will_limits = will._replace(qos=0)
        elif self._five and self._broker.protocol is None and ended.reached:
            self._five = not (code == _UNSUPPORTED_VERSION or (code is None and self._lacks_five()))
            return not self._five
        return self._will_limits != will

    def _suspect_size(self, size: int, age_s: float) -> None:
        """MQTT 3.1.1 has no way to state a limit on size: the broker only hangs up, time after time."""
        self._hang_ups = self._hang_ups + 1 if size > LEAST_ROOM_BYTES and age_s < 1.0 else 0
        if self._hang_ups > 1:
            self._payload_bytes = max(size // 2, LEAST_ROOM_BYTES)

    def _lacks_five(self) -> bool:
        """An old broker should refuse the version, but some hang up or say nothing, as a slow one would.

        Such a broker is known by its answering in 3.1.1 between two failures to answer in 5.
        """
        if (code := self._knock(five=True)) is not None:
            return code == _UNSUPPORTED_VERSION
        return self._knock(five=False) is not None and self._knock(five=True) in (None, _UNSUPPORTED_VERSION)

    def _knock(self, *, five: bool) -> int | None:
        """The reason code of the CONNACK to a session with no will and no subscription, if one comes."""
        if self._closing.is_set():
            return None
        session: Session = self._new_session(five, (), Handlers(subscribed=lambda _: session.leave()))
        session.run()
        return session.connack.value if session.connack else None

    def _subscribed(self, refused: dict[str, str]) -> None:
        self.refused = refused
        for topic, reason in refused.items():
            _call(self._on_denied, f"subscription to {topic}: {reason}")
        self._up.set()
        _call(self._on_up)

    def _answered(self, message: Message, refusal: str | None) -> None:
        if refusal:
            _call(self._on_denied, f"publication to {message.topic}: {refusal}")
        _call(self._on_answer, message, refusal)


def _call(callback: Callable[..., object], *arguments: object) -> None:
    """An exception that reached paho would end the session."""
    try:
        callback(*arguments)
    except Exception:
        log.exception("daemon.error", where="broker callback")
