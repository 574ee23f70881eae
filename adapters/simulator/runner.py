"""The field on a broker, in step with a clock."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.logs import Throttle
from ssr.adapters.mqtt.client import Connection, Message
from ssr.adapters.simulator.dialects.choice import open_dialects
from ssr.adapters.simulator.dialects.dialect import Dialect, Wire
from ssr.adapters.simulator.field import Field
from ssr.config.field_events import Event
from ssr.config.site import Site

MAX_WAITING = 10_000
"""Messages beyond this, while the field is busy solving, are dropped."""
MAX_BYTES = 64 * 1024
LONGEST_SLEEP_S = 1.0

log = structlog.get_logger()


class Runner:
    """`on_turn` is called whenever the field may have changed."""

    def __init__(self, site: Site, field: Field, clock: Clock, on_turn: Callable[[], None]) -> None:
        self._field, self._clock, self._on_turn = field, clock, on_turn
        self._status_topic = f"ssr/{site.name}/status"
        self._controller_online = False
        self._inbox: deque[Callable[[], None]] = deque()
        self._wake = asyncio.Event()
        self._stopping = False
        self._throttle = Throttle()
        self._connections: dict[Dialect, Connection] = {}
        for dialect in open_dialects(site):
            topics = [*dialect.subscriptions, *([] if self._connections else [self._status_topic])]
            self._connections[dialect] = Connection(
                site.broker,
                "simulator",
                [(topic, 1) for topic in topics],
                on_message=partial(self._hand_over, self._hear, dialect),
                on_up=partial(self._hand_over, self._greet, dialect),
                on_down=partial(self._hand_over, self._warn, "broker.unreachable"),
                on_denied=partial(self._hand_over, self._warn, "broker.denied"),
                will=partial(_will, dialect),
            )

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def inject(self, event: Event) -> None:
        self._field.inject(event, self._clock.now())
        self._wake.set()

    def send_last(self, message: Message) -> None:
        """Publish it behind the reports that are due, so that its arrival shows theirs."""
        self._turn()
        next(iter(self._connections.values())).publish(message)

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            for dialect, connection in self._connections.items():
                stack.enter_context(connection)
                stack.callback(self._take_leave, dialect)
            while not self._stopping:
                self._wake.clear()
                self._turn()
                wait_s = self._clock.wall_s(self._field.next_due - self._clock.now())
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), min(wait_s, LONGEST_SLEEP_S))
            # Closing waits for the broker, which may be running on this very loop.
            await asyncio.to_thread(stack.close)

    def _turn(self) -> None:
        for _ in range(len(self._inbox)):
            self._inbox.popleft()()
        for suffix, payload in self._field.advance(self._clock.now()):
            for dialect in self._connections:
                self._publish(dialect, dialect.report(suffix, payload))
        self._throttle.turn()
        self._on_turn()

    def _hand_over(self, task: Callable[..., None], *arguments: object) -> None:
        """From a connection's thread to the loop."""
        if len(self._inbox) < MAX_WAITING and not self._stopping:
            self._inbox.append(partial(task, *arguments))
            self._loop.call_soon_threadsafe(self._wake.set)

    def _greet(self, dialect: Dialect) -> None:
        log.info("broker.connected", broker=str(self._connections[dialect].address))
        self._publish(dialect, dialect.connected(self._clock.now()))
        self._field.poll()

    def _take_leave(self, dialect: Dialect) -> None:
        if death := dialect.death():
            self._publish(dialect, [death])

    def _warn(self, event: str, reason: str) -> None:
        self._throttle.warning(event, reason=reason)

    def _hear(self, dialect: Dialect, message: Message) -> None:
        if message.topic == self._status_topic:
            self._hear_status(message.payload)
        elif len(message.payload) <= MAX_BYTES:
            now = self._clock.now()
            commands, replies = dialect.hear(message.topic, message.payload, now)
            self._publish(dialect, replies)
            for topic, command in commands:
                self._field.receive(topic, command, now)

    def _hear_status(self, payload: bytes) -> None:
        """A controller that has just come up should not have to wait for the periodic reports."""
        try:
            online = json.loads(payload)["online"] is True
        except (ValueError, TypeError, KeyError, RecursionError):
            return
        if online and not self._controller_online:
            self._field.poll()
        self._controller_online = online

    def _publish(self, dialect: Dialect, wires: list[Wire]) -> None:
        for wire in wires:
            self._connections[dialect].publish(Message(*wire))


def _will(dialect: Dialect) -> Message | None:
    wire = dialect.will()
    return Message(*wire) if wire else None
