"""The connection on which the daemon speaks for itself, and listens for another controller."""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.election import HEARTBEAT_S, Election, Role, Status
from ssr.adapters.daemon.field_link import unheard
from ssr.adapters.daemon.fitting import fitted
from ssr.adapters.daemon.intake import Inbox
from ssr.adapters.logs import Throttle
from ssr.adapters.mqtt.client import Connection, Message
from ssr.adapters.mqtt.console import parse_object
from ssr.config.site import Site
from ssr.controller.operator.status import View
from ssr.controller.outputs import Alarm, Answer, Publish

MIN_GAP_S = 0.1
"""Between two statuses, unless an answer or another controller calls for one."""
MAX_WAITING = 1000

log = structlog.get_logger()


class _Link(NamedTuple):
    up: bool
    problem: str | None


class _Notice(NamedTuple):
    """It is spelt only as it leaves, since each session may have its own limit on size."""

    topic: str
    document: dict[str, Any]
    retain: bool = False


class StatusLink:
    def __init__(
        self, site: Site, controller: str, clock: Clock, throttle: Throttle, wake: Callable[[], None]
    ) -> None:
        self.election = Election(controller, secrets.token_hex(4))
        self.problem: str | None = None
        """Why another controller could go unheard."""
        self._protocol = site.broker.protocol or "5"
        self._root = f"ssr/{site.name}/"
        self._clock, self._throttle = clock, throttle
        self._inbox: Inbox[Message | _Link | str] = Inbox(1000, 16 * 2**20, wake)
        self._waiting: deque[_Notice] = deque(maxlen=MAX_WAITING)
        self._plan: _Notice | None = None
        self._plan_owed = self._announced = self._linked = self._has_will = False
        self._sent_at = -math.inf
        self._gap_s = HEARTBEAT_S
        self.connection: Connection = Connection(
            site.broker,
            "status",
            [(f"{self._root}status", 1)],
            on_message=lambda message: self._inbox.put(message, len(message.payload)),
            on_up=lambda: self._inbox.put(_Link(True, unheard(self.connection.refused))),
            on_down=lambda reason: self._inbox.put(_Link(False, reason)),
            on_denied=self._inbox.put,
            will=self._will,
        )

    def close(self) -> None:
        """A clean disconnect sends no will."""
        if self._announced and self.election.speaks:
            self._publish(self._status(online=False, ts=self._clock.now()))
        self.connection.close()

    def listen(self) -> None:
        now = time.monotonic()
        for item in self._inbox.take()[0]:
            match item:
                case _Link(up=True):
                    if not self._linked:
                        self._log_connection()
                    self._linked, self.problem = True, item.problem
                    self.election.connected(now)
                    self._gap_s, self._plan_owed, self._announced = 0.0, True, False
                case _Link(problem=reason):
                    address = str(self.connection.address)
                    self._throttle.warning("broker.unreachable", broker=address, reason=reason, retrying=True)
                    self._linked, self.problem = False, f"the broker is not connected: {reason}"
                    self.election.disconnected()
                case Message() if item.topic == f"{self._root}status" and (status := _read(item.payload)):
                    if self.election.heard(status, item.retain, now):
                        self._gap_s = 0.0
                case str():
                    self._throttle.warning("broker.denied", what=item)
        # The others must have had our status before their silence means anything.
        if self.election.role is Role.CLAIMING and not self._announced and self.connection.connected:
            self.election.connected(now)
        self.election.turn(now, self._clock.now())
        # The death of a standby must not mark the site offline, and that of its successor must.
        if self.connection.connected and self._has_will == (self.election.role is Role.STANDBY):
            self.connection.renew()

    def changed(self) -> None:
        self._gap_s = min(self._gap_s, MIN_GAP_S)

    def queue(self, output: Alarm | Answer | Publish) -> None:
        """Alarms and answers wait for the broker, and of the plans only the last."""
        if isinstance(output, Publish):
            self._plan, self._plan_owed = _Notice("plan", output.to_json(), retain=True), True
        elif isinstance(output, Answer):
            self._waiting.append(_Notice("answer", output.to_json()))
            self._gap_s = 0.0
        elif self.election.role is not Role.STANDBY or output.kind == "rival":
            self._waiting.append(_Notice("alarm", output.to_json()))

    def speak(self, view: Callable[[], View], *, listening: bool) -> None:
        """Say that we are online only once we are `listening`, so that nothing sent in reply is missed."""
        if self.election.speaks and listening:
            if self._plan and self._plan_owed:
                self._plan_owed = not self._publish(self._plan)
            if time.monotonic() - self._sent_at >= self._gap_s:
                self._announce(view())
        elif self.election.role is Role.STANDBY:
            self._announced = False
        while self._waiting and self._publish(self._waiting[0]):
            self._waiting.popleft()

    def _log_connection(self) -> None:
        address, protocol = str(self.connection.address), self.connection.protocol
        log.info("broker.connected", broker=address, protocol=protocol)
        if protocol != self._protocol:
            reason = "it does not speak MQTT 5, so commands do not expire in it and its refusals go unseen"
            self._throttle.warning("broker.fallback", broker=address, protocol=protocol, reason=reason)

    def _announce(self, view: View) -> None:
        if view.mode != "off":
            self.election.take_charge(view.ts)
        since = None if self.election.since == math.inf else self.election.since
        self._announced |= self._publish(self._status(online=True, since=since, **view.to_json()))
        self._sent_at, self._gap_s = time.monotonic(), HEARTBEAT_S

    def _will(self) -> Message | None:
        """On the network thread."""
        self._has_will = self.election.role is not Role.STANDBY
        return self._message(self._status(online=False)) if self._has_will else None

    def _status(self, *, online: bool, **fields: Any) -> _Notice:
        who = {"controller": self.election.controller, "run": self.election.run}
        return _Notice("status", {"online": online, **fields, **who}, retain=True)

    def _message(self, notice: _Notice) -> Message:
        topic = self._root + notice.topic
        return Message(topic, fitted(notice.document, self.connection.room(topic)), 1, notice.retain)

    def _publish(self, notice: _Notice) -> bool:
        """False if it should be tried again. One that no cutting will fit must not hold up the others."""
        if not self.connection.connected:
            return False
        message = self._message(notice)
        if len(message.payload) <= self.connection.room(message.topic):
            return self.connection.publish(message)
        self._throttle.warning("broker.denied", what=f"publication to {message.topic}: Packet too large")
        return True


def _read(payload: bytes) -> Status | None:
    """A controller that does not say since when it has been in charge is taken to be the earlier."""
    document = parse_object(payload)
    if not isinstance(document.get("online"), bool):
        return None
    since = document.get("since", -math.inf)
    return Status(
        online=document["online"],
        controller=str(document.get("controller", "unnamed"))[:64],
        run=str(document.get("run"))[:64],
        since=since if isinstance(since, int | float) else math.inf,
    )
