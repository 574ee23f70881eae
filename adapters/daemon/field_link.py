"""The daemon's connections to the field: events come in through the codec, and commands go out.

Meters have a connection and a queue of their own. A broker queues for each client in order, so on a
shared connection a switch report would wait behind a flood of readings, or be dropped with them.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.intake import Inbox
from ssr.adapters.logs import Throttle
from ssr.adapters.mqtt.client import Connection, Message, Subscription
from ssr.adapters.mqtt.codec import Codec, Decoded, Presence, Unsendable
from ssr.adapters.web.metrics import Metrics
from ssr.config.broker import Broker
from ssr.controller.events import BrokerLink, Event
from ssr.controller.outputs import Command

MAX_MESSAGE_BYTES = 8 * 2**20
REPORT_QUEUE = (100_000, 64 * 2**20)
METER_QUEUE = (50_000, 16 * 2**20)
"""Messages and bytes."""
METER_SLICE = 250
"""The most readings that are decoded between two looks at the switch reports."""

log = structlog.get_logger()


class _Oversized(NamedTuple):
    topic: str
    size: int


class _Denied(NamedTuple):
    what: str


class _Up(NamedTuple):
    presence: Presence | None


class _Down(NamedTuple):
    reason: str


_Item = Message | _Oversized | _Denied | _Up | _Down


class FieldLink:
    def __init__(
        self,
        broker: Broker,
        codec: Codec,
        clock: Clock,
        metrics: Metrics,
        throttle: Throttle,
        wake: Callable[[], None],
    ) -> None:
        self.up = False
        """As the core has been told."""
        self._codec, self._clock, self._metrics, self._throttle = codec, clock, metrics, throttle
        self._reports: Inbox[_Item] = Inbox(*REPORT_QUEUE, wake)
        self._meters: Inbox[_Item] = Inbox(*METER_QUEUE)
        self._silent = False
        self._presence: Presence | None = None
        self._ticked = time.monotonic()
        wanted = codec.subscriptions
        self._main = Connection(
            broker,
            "field",
            [Subscription(s.topic, s.qos, s.topic.endswith("/operator")) for s in wanted if not s.bulk],
            on_message=self._arrived,
            on_up=lambda: self._reports.put(_Up(self._presence)),
            on_down=lambda reason: self._reports.put(_Down(reason)),
            on_denied=lambda what: self._reports.put(_Denied(what)),
            will=self._will,
        )
        self._bulk = Connection(
            # paho reads a message in about half the time under 3.1.1, and readings need nothing of 5.
            broker.model_copy(update={"protocol": broker.protocol or "3.1.1"}),
            "meters",
            [Subscription(s.topic, s.qos) for s in wanted if s.bulk],
            on_message=self._arrived,
            on_denied=lambda what: self._reports.put(_Denied(what)),
        )

    @property
    def busy(self) -> bool:
        return bool(self._meters)

    def open(self, *, silent: bool) -> None:
        """Connect, if that has not begun. A silent link only listens: it leaves the gateways to a rival."""
        changed, self._silent = silent != self._silent, silent
        if changed and self._codec.presence(self._clock.now()):
            self.reconnect()
        self._bulk.start()
        self._main.start()

    def reconnect(self) -> None:
        self._main.reconnect()

    def close(self) -> None:
        if self._presence:
            self._main.publish(self._presence.will)
        self._main.close()
        self._bulk.close()

    def send(self, command: Command) -> str | None:
        """Publish it now, or say why it never will be."""
        left_s = command.expires - self._clock.now()
        if left_s <= 0:
            return "it expired before it could be sent"
        try:
            publications = self._codec.encode(command)
        except Unsendable as refusal:
            return str(refusal)
        sent = [self.up and self._main.publish(each, self._clock.wall_s(left_s)) for each in publications]
        # If a part of it left, the device may act: only telemetry can tell.
        return None if any(sent) else "the broker is not connected"

    def reports(self, now: float) -> Iterator[Event]:
        """All that has arrived but meter readings, in order."""
        items, shed = self._reports.take()
        if shed:
            # What was lost may have been a trip, so nothing known of the field can be trusted.
            self._dropped("queue_full", f"{shed} reports; starting afresh", shed)
            yield from self._events(_Down("reports were lost from a full queue"), now)
            self.reconnect()
        for item in items:
            yield from self._events(item, now)
        if self.up and time.monotonic() - self._ticked >= self._clock.wall_s(1.0):
            self._ticked = time.monotonic()
            yield from self._unpack(self._codec.tick(now))

    def readings(self, now: float) -> Iterator[Event]:
        items, shed = self._meters.take(METER_SLICE)
        if shed:
            self._dropped("meter_queue_full", f"{shed} meter readings", shed)
        for item in items:
            yield from self._events(item, now)

    def _events(self, item: _Item, now: float) -> Iterator[Event]:
        match item:
            case Message():
                yield from self._unpack(self._decode(item, now))
            case _Oversized(topic, size):
                self._dropped("too_large", f"{topic}: {size} bytes")
            case _Denied(what):
                self._throttle.warning("broker.denied", what=what)
            case _Up(presence):
                self.up = True
                if presence:
                    self._main.publish(presence.birth)
                yield BrokerLink(True)
                yield from self._unpack(self._codec.connected(now))
            case _Down(reason) if self.up:
                self.up = False
                log.warning("broker.lost", broker=str(self._main.address), reason=reason)
                yield from self._unpack(self._codec.disconnected(now))
                yield BrokerLink(False)

    def _decode(self, message: Message, now: float) -> Decoded:
        try:
            return self._codec.decode(message.topic, message.payload, message.retain, now)
        except Exception:
            self._metrics.dropped("internal_error")
            self._throttle.warning("daemon.error", where=f"reading {message.topic:.200}", exc_info=True)
            return Decoded()

    def _unpack(self, decoded: Decoded) -> Iterator[Event]:
        for reason, detail in decoded.drops:
            self._dropped(reason, detail)
        if not self._silent:
            for reply in decoded.replies:
                self._main.publish(reply)
        return iter(decoded.events)

    def _dropped(self, reason: str, detail: str, count: int = 1) -> None:
        self._metrics.dropped(reason, count)
        self._throttle.warning("message.dropped", reason, reason=reason, detail=detail)

    # These two run on the network threads.

    def _arrived(self, message: Message) -> None:
        inbox = self._meters if self._codec.is_bulk(message.topic) else self._reports
        size = len(message.topic) + len(message.payload)
        if size > MAX_MESSAGE_BYTES:
            inbox.put(_Oversized(message.topic[:100], size))
        else:
            inbox.put(message, size)

    def _will(self) -> Message | None:
        presence = self._presence = None if self._silent else self._codec.presence(self._clock.now())
        return presence.will if presence else None
