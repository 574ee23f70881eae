"""Finding out whether the broker would take a command, without sending one."""

import math
import time

from ssr.adapters.mqtt.client import Connection, Message
from ssr.adapters.mqtt.session import ASK_AGAIN_S
from ssr.config.broker import Broker


class Probe:
    """Asks, until the broker agrees, whether we may publish on a topic.

    It has a connection of its own, since a probe that is accepted ends its session, and a tag could be
    missed between two sessions of the one that hears the field.
    """

    def __init__(self, broker: Broker, topic: str, harmless: bytes, refusal: str | None) -> None:
        """A `refusal` that is already known stands for a while, so that the link cannot flap."""
        self._topic, self._harmless, self._refusal = topic, harmless, refusal
        self._permitted = False
        self._ask_at = time.monotonic() + (ASK_AGAIN_S if refusal else 0)
        self._connection = Connection(broker, "probe", on_answer=self._answered)
        self._connection.start()

    @property
    def problem(self) -> str | None:
        return self._refusal and f"the broker refuses commands on {self._topic}: {self._refusal}"

    def permitted(self) -> bool:
        """Call it often, and `close` once it is true."""
        if time.monotonic() >= self._ask_at and self._connection.probe(self._topic, self._harmless):
            self._ask_at = time.monotonic() + ASK_AGAIN_S
        return self._permitted

    def close(self) -> None:
        self._connection.close(timeout_s=0)

    def _answered(self, _: Message, refusal: str | None) -> None:
        if refusal:
            self._refusal = refusal
        else:
            self._ask_at, self._permitted = math.inf, True
