"""Virtual time, and the record of what happened in it."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count


class Agenda:
    """Things to do at set times, in order of time and then of asking."""

    def __init__(self, now: float) -> None:
        self.now = now
        self._items: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    @property
    def next_due(self) -> float:
        return self._items[0][0] if self._items else math.inf

    def after(self, delay_s: float, task: Callable[[], None]) -> None:
        heapq.heappush(self._items, (self.now + delay_s, next(self._order), task))

    def every(self, period_s: float, task: Callable[[], None]) -> None:
        def repeat() -> None:
            task()
            self.after(period_s, repeat)

        self.after(period_s, repeat)

    def run_next(self) -> None:
        """Move to the next time at which something is due, and do all that is."""
        self.now = self.next_due
        while self.next_due <= self.now:
            heapq.heappop(self._items)[2]()


@dataclass(frozen=True, slots=True)
class Entry:
    at: float
    kind: str
    element: str
    text: str
    step: int | None = None
    """The controller's number for the step, where this is one of its commands."""
    device: str | None = None
    """For a violation, the commanded device that brought it about. None if an event alone did."""
    command: str | int | None = None
    """The id of that device's command."""


class Record:
    def __init__(self, agenda: Agenda) -> None:
        self._agenda = agenda
        self.violations: list[Entry] = []
        """What a real network would not have borne."""
        self.commands: dict[str, str | int] = {}
        """The id of the command that each device is acting on."""
        self.happenings: deque[Entry] = deque(maxlen=10_000)
        """The latest operations, trips and scripted events, for a reader to take."""

    def violation(self, kind: str, element: str, text: str, device: str | None = None) -> None:
        command = self.commands.get(device or "")
        self.violations.append(Entry(self._agenda.now, kind, element, text, device=device, command=command))

    def note(self, kind: str, element: str, text: str, step: int | None = None) -> None:
        self.happenings.append(Entry(self._agenda.now, kind, element, text, step))
