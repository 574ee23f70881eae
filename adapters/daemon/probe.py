"""Finding out when a broker that has refused a command would take one again."""

import math
import threading
import time

from ssr.adapters.mqtt.client import Connection, Message
from ssr.adapters.mqtt.session import ASK_AGAIN_S
from ssr.config.broker import Broker


class Probe:
    """Asks, until the broker agrees, whether we may publish on a topic. No command is used to find out.

    It has a connection of its own, since a probe that is accepted ends its session, and a tag could be
    missed between two sessions of the one that hears the field.
    """

    def __init__(self, broker: Broker, topic: str, harmless: bytes, refusal: str) -> None:
        self.problem = f"the broker refuses commands on {topic}: {refusal}"
        self._topic, self._harmless = topic, harmless
        self._permitted = threading.Event()
        self._asked_at = time.monotonic()
        self._connection = Connection(broker, "probe", on_answer=self._answered)
        self._connection.start()

    def permitted(self) -> bool:
        """Call it often, and `close` once it is true."""
        if time.monotonic() >= self._asked_at + ASK_AGAIN_S:
            self._asked_at = time.monotonic()
            self._connection.probe(self._topic, self._harmless)
        return self._permitted.is_set()

    def close(self) -> None:
        self._connection.close(timeout_s=0)

    def _answered(self, _: Message, refusal: str | None) -> None:
        if refusal is None:
            self._asked_at = math.inf
            self._permitted.set()
