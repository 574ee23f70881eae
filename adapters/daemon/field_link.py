"""The daemon's connections to the field: events come in through the codec, and commands go out.

Meters have a connection and a queue of their own. A broker queues for each client in order, so on a
shared connection a switch report would wait behind a flood of readings, or be dropped with them.

The link's health is judged here and nowhere else. The core is told each change, in order with the reports.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.intake import Inbox
from ssr.adapters.daemon.probe import Probe
from ssr.adapters.logs import Throttle
from ssr.adapters.mqtt.client import Connection, Message, Subscription
from ssr.adapters.mqtt.codec import Codec, Decoded, Presence, Unsendable
from ssr.adapters.web.metrics import Metrics
from ssr.config.broker import Broker
from ssr.controller.events import BrokerLink, Event, MeterLink, Unsent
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


class _Refused(NamedTuple):
    message: Message
    reason: str


class _Up(NamedTuple):
    presence: Presence | None
    refused: Mapping[str, str]


class _Down(NamedTuple):
    reason: str


_Item = Message | _Oversized | _Denied | _Refused | _Up | _Down
_STARTING = BrokerLink(False)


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
        self.connected = False
        self.health = _STARTING
        """As the core has been told."""
        self.meter_health = MeterLink(True)
        self._broker, self._codec, self._clock = broker, codec, clock
        self._metrics, self._throttle = metrics, throttle
        self._reports: Inbox[_Item] = Inbox(*REPORT_QUEUE, wake)
        self._meters: Inbox[_Item] = Inbox(*METER_QUEUE)
        self._silent = False
        self._presence: Presence | None = None
        self._ticked = time.monotonic()
        self._deaf: str | None = ""
        """Why some topic that we need may go unheard. Empty before the first attempt has ended."""
        self._obstacle: str | None = None
        self._probe: Probe | None = None
        self._sent: dict[str, tuple[str, list[Message]]] = {}
        """By device: its last command's id, and those of its messages that the broker has not refused."""
        # Retained messages that overflow the broker's queue are dropped in silence, so the tags go first.
        wanted = sorted(codec.subscriptions, key=lambda each: not each.topic.endswith("/oms/#"))
        self._main: Connection = Connection(
            broker,
            "field",
            [Subscription(s.topic, s.qos, s.topic.endswith("/operator")) for s in wanted if not s.bulk],
            on_message=self._arrived,
            on_up=lambda: self._reports.put(_Up(self._presence, self._main.refused)),
            on_down=lambda reason: self._reports.put(_Down(reason)),
            on_denied=lambda what: self._reports.put(_Denied(what)),
            on_answer=self._answered,
            will=self._will,
        )
        self._bulk: Connection = Connection(
            broker,
            "meters",
            [Subscription(s.topic, s.qos) for s in wanted if s.bulk],
            on_message=self._arrived,
            on_up=lambda: self._note_meters(unheard(self._bulk.refused)),
            on_down=lambda reason: self._note_meters(f"the meters' connection is down: {reason}"),
            on_denied=lambda what: self._reports.put(_Denied(what)),
        )

    @property
    def busy(self) -> bool:
        return bool(self._meters)

    def open(self, *, silent: bool) -> None:
        """Connect, if that has not begun. A silent link only listens: it leaves the gateways to a rival."""
        changed, self._silent = silent != self._silent, silent
        if changed and self._codec.presence(self._clock.now()):
            self._main.reconnect()
        self._bulk.start()
        self._main.start()

    def start_over(self) -> None:
        """For a new core, which has heard nothing."""
        self.health, self._deaf = _STARTING, self._deaf or ""
        self._main.reconnect()

    def close(self) -> None:
        if self._presence:
            self._main.publish(self._presence.will)
        if self._probe:
            self._probe.close()
        self._main.close()
        self._bulk.close()

    def send(self, command: Command) -> str | None:
        """Publish it now, or say why it never will be."""
        left_s = command.expires - self._clock.now()
        if left_s <= 0:
            return "it expired before it could be sent"
        if not self.health.up:
            return self.health.reason or "the broker is not connected"
        try:
            publications = self._codec.encode(command)
        except Unsendable as refusal:
            return str(refusal)
        if any(len(each.payload) > self._main.room(each.topic) for each in publications):
            return "it is larger than the broker's maximum packet size"
        sent = [each for each in publications if self._main.publish(each, self._clock.wall_s(left_s))]
        self._sent[command.device] = command.id, sent
        # If a part of it left, the device may act: only telemetry can tell.
        return None if sent else "the broker is not connected"

    def unconfirmed(self, device: str) -> None:
        """A broker refuses a command at QoS 0 in silence. Ask it, before the device is blamed."""
        for message in self._sent.get(device, ("", []))[1]:
            if message.qos == 0 and self._main.tells_refusals:
                self._begin_probe(message.topic, None)

    def reports(self, now: float, obstacle: str | None) -> Iterator[Event]:
        """All that has arrived but meter readings, in order. An `obstacle` is another connection's fault."""
        yield from self._follow(obstacle)
        items, shed = self._reports.take()
        if shed:
            # What was lost may have been a trip, so nothing known of the field can be trusted.
            self._dropped("queue_full", f"{shed} reports; starting afresh", shed)
            yield from self._events(_Down("reports were lost from a full queue"), now)
            self._main.reconnect()
        for item in items:
            yield from self._events(item, now)
        if self.connected and time.monotonic() - self._ticked >= self._clock.wall_s(1.0):
            self._ticked = time.monotonic()
            yield from self._unpack(self._codec.tick(now))

    def readings(self, now: float) -> Iterator[Event]:
        items, shed = self._meters.take(METER_SLICE)
        if shed:
            self._dropped("meter_queue_full", f"{shed} meter readings", shed)
        for item in items:
            yield from self._events(item, now)

    def _follow(self, obstacle: str | None) -> Iterator[BrokerLink]:
        was_hindered, self._obstacle = self._hindrance(), obstacle
        if self._probe and self._probe.permitted():
            self._probe.close()
            self._probe = None
        if was_hindered and not self._hindrance() and self._deaf is None:
            # The core forgot the field when the link went down, so it needs the retained reports again.
            self._deaf = was_hindered
            self._main.resubscribe()
        return self._judge()

    def _hindrance(self) -> str | None:
        return (self._probe and self._probe.problem) or self._obstacle

    def _judge(self) -> Iterator[BrokerLink]:
        reason = self._deaf or self._hindrance() or self._deaf
        if (health := BrokerLink(reason is None, reason or "")) != self.health:
            if self.health.up:
                log.warning("broker.lost", broker=str(self._main.address), reason=reason)
            self.health = health
            yield health

    def _events(self, item: _Item, now: float) -> Iterator[Event]:
        match item:
            case Message():
                yield from self._unpack(self._decode(item, now))
            case _Oversized(topic, size):
                self._dropped("too_large", f"{topic}: {size} bytes")
            case _Denied(what):
                self._throttle.warning("broker.denied", what=what)
            case _Refused(message, reason):
                yield from self._take_refusal(message, reason)
            case _Up(presence, refused):
                if self.connected:
                    yield from self._end_session(self._deaf or "the subscriptions are being made again", now)
                # Plans can do without a forecast.
                needed = {topic: why for topic, why in refused.items() if not topic.endswith("/forecast")}
                self.connected, self._deaf = True, unheard(needed)
                if presence:
                    self._main.publish(presence.birth)
                yield from self._judge()
                yield from self._unpack(self._codec.connected(now))
            case _Down(reason):
                yield from self._end_session(f"the broker is not connected: {reason}", now)

    def _end_session(self, reason: str, now: float) -> Iterator[Event]:
        if self.connected:
            yield from self._unpack(self._codec.disconnected(now))
        self.connected, self._deaf = False, reason
        yield from self._judge()

    def _take_refusal(self, message: Message, reason: str) -> Iterator[Event]:
        """The link goes down first, so that the core lays the unsent command to it and not to the device."""
        for command, unrefused in self._sent.values():
            if message in unrefused:
                unrefused.remove(message)
                self._begin_probe(message.topic, reason)
                yield from self._judge()
                if not unrefused:
                    yield Unsent(command, f"the broker refused it: {reason}")
                return

    def _begin_probe(self, topic: str, refusal: str | None) -> None:
        if (self._probe and self._probe.problem) or (harmless := self._codec.probe(topic)) is None:
            return
        if self._probe:
            self._probe.close()
        self._probe = Probe(self._broker, topic, harmless, refusal)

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
            if decoded.renew:
                self._main.reconnect()
        return iter(decoded.events)

    def _dropped(self, reason: str, detail: str, count: int = 1) -> None:
        self._metrics.dropped(reason, count)
        self._throttle.warning("message.dropped", reason, reason=reason, detail=detail)

    # These run on the network threads.

    def _answered(self, message: Message, refusal: str | None) -> None:
        if refusal:
            self._reports.put(_Refused(message, refusal))

    def _note_meters(self, problem: str | None) -> None:
        self.meter_health = MeterLink(problem is None, problem or "")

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


def unheard(refused: Mapping[str, str]) -> str | None:
    """Refused subscriptions in words."""
    if not refused:
        return None
    topics, reasons = ", ".join(list(refused)[:3]), ", ".join(sorted(set(refused.values())))
    more = f" and {len(refused) - 3} more" if len(refused) > 3 else ""
    return f"the broker refuses the subscription to {topics}{more}: {reasons}"
