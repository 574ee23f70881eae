"""The communications between the devices and the broker, with whatever trouble a scenario gives them."""

import random
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, Literal

from ssr.adapters.simulator.agenda import Agenda
from ssr.config.field_events import Comms

Payload = dict[str, Any]
Message = tuple[str, Payload]
"""A topic after `ssr/<site>/`, and its JSON object."""


class Link:
    def __init__(self, agenda: Agenda, seed: int) -> None:
        self._agenda = agenda
        self._seed, self._start = seed, agenda.now
        self._carried: dict[tuple[str, str], tuple[float, int]] = {}
        self.troubles: list[tuple[Comms, Collection[str]]] = []
        self.delivered: list[Message] = []

    def report(self, device: str, topic: str, payload: Payload) -> None:
        for trouble in self._troubles(device, "reports"):
            payload["ts"] += trouble.clock_offset_s
            if trouble.quality != "good":
                payload["quality"] = trouble.quality
        self._carry(device, "reports", partial(self._deliver, (topic, payload)))

    def command(self, device: str, arrive: Callable[[], None]) -> None:
        self._carry(device, "commands", arrive)

    def _deliver(self, message: Message) -> None:
        self.delivered.append(message)

    def _troubles(self, device: str, way: str) -> Iterator[Comms]:
        return (one for one, devices in self.troubles if device in devices and one.affects in (way, "both"))

    def _luck(self, device: str, way: str) -> random.Random:
        """A message's own, so that one more or less changes the fate of no other."""
        now = round(self._agenda.now - self._start, 3)
        at, count = self._carried.get((device, way), (now, 0))
        self._carried[device, way] = turn = (now, count + 1 if at == now else 1)
        return random.Random(f"{self._seed} {device} {way} {turn}")

    def _carry(self, device: str, way: Literal["reports", "commands"], arrive: Callable[[], None]) -> None:
        delay_s, copies = 0.0, 1
        for trouble in self._troubles(device, way):
            luck = self._luck(device, way)
            if luck.random() < trouble.lost:
                return
            delay_s += trouble.delay_s + luck.uniform(0, trouble.jitter_s)
            copies += luck.random() < trouble.repeated
        for _ in range(copies):
            if delay_s:
                self._agenda.after(delay_s, arrive)
            else:
                arrive()
