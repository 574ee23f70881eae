"""The one interface between MQTT and the core. A codec does no I/O and reads no clock.

Every `now` is Unix seconds. All methods but `is_bulk` are called from one thread at a time.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ssr.adapters.mqtt.client import Message
from ssr.controller.events import Event
from ssr.controller.outputs import Command

Reason = Literal[
    "too_large", "too_deep", "malformed", "invalid", "unknown_point", "retained", "out_of_sequence"
]

PROBE: Mapping[str, str | int] = {"id": "probe", "step": 0, "ts": 0, "expires": 0}
"""A command's envelope alone, long expired."""


@dataclass(frozen=True, slots=True)
class Subscription:
    topic: str
    qos: int
    bulk: bool = False
    """Meter traffic, which may be shed under load and must never hold up anything else."""


@dataclass(frozen=True, slots=True)
class Presence:
    """How the gateways learn whether we are listening.

    It belongs on the connection that hears the field and sends commands. A connection has one will,
    so the will of the `status` topic then needs a second connection.
    """

    will: Message
    """Set before connecting. Published by hand before a clean disconnect, which sends no will."""
    birth: Message
    """Published once the subscriptions have been sent."""


class Drop(NamedTuple):
    """Why a message, or a part of one, was not used."""

    reason: Reason
    detail: str
    """Short, whatever the size of the message."""


class Decoded(NamedTuple):
    events: Sequence[Event] = ()
    replies: Sequence[Message] = ()
    """To publish now or not at all. Never a command to a device."""
    drops: Sequence[Drop] = ()
    renew: bool = False
    """The connection needs a new session, since its will can be changed in no other way."""


class Unsendable(Exception):
    """A command cannot be put on the wire now. It must not be kept for later."""


class Codec(ABC):
    subscriptions: tuple[Subscription, ...]
    """To make again at each connect."""
    surroundings: tuple[str, ...] = ()
    """Wider filters, under which commissioning looks for points that the map leaves out."""

    @abstractmethod
    def is_bulk(self, topic: str) -> bool:
        """Whether a message is meter traffic. Quick, and safe on the network thread."""

    @abstractmethod
    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        """Read one message. It never raises: what cannot be used is in `drops`."""

    @abstractmethod
    def encode(self, command: Command) -> Sequence[Message]:
        """Spell a command, to be published in order. Raise `Unsendable` with the reason if it cannot be."""

    def probe(self, topic: str) -> bytes | None:
        """A payload to learn whether the broker takes a command's topic. None if none is surely harmless."""
        return json.dumps(PROBE).encode()

    def presence(self, now: float) -> Presence | None:
        """Called before each attempt to connect. A codec gives one always or never."""
        return None

    def connected(self, now: float) -> Decoded:
        """Called after each connect, once the subscriptions and the birth have been sent."""
        return Decoded()

    def disconnected(self, now: float) -> Decoded:
        """Called when the connection is lost, after the last message that it brought."""
        return Decoded()

    def tick(self, now: float) -> Decoded:
        """Called about once a second while connected."""
        return Decoded()
