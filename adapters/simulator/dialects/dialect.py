"""What one of the field's MQTT connections says and hears."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

Native = tuple[str, dict[str, Any]]
"""A topic below `ssr/<site>/`, and its message."""


class Wire(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Dialect(ABC):
    subscriptions: tuple[str, ...]

    @abstractmethod
    def report(self, suffix: str, message: Mapping[str, Any]) -> list[Wire]:
        """Spell one of the field's messages. Nothing, if it is not this connection's to send."""

    @abstractmethod
    def hear(self, topic: str, payload: bytes, now: float) -> tuple[list[Native], list[Wire]]:
        """The commands in a message, and what to publish in reply. One that cannot be read gives neither."""

    def will(self) -> Wire | None:
        """Called before each attempt to connect."""
        return None

    def death(self) -> Wire | None:
        """To publish before a clean disconnect, which sends no will."""
        return None

    def connected(self, now: float) -> list[Wire]:
        return []
