"""A cycle's deadline, and where its time went. The clock is the caller's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from ssr.formulation.plan import Timing


class Stopwatch:
    def __init__(self, timer: Callable[[], float], deadline_s: float) -> None:
        self._timer, self._started, self.deadline_s = timer, timer(), deadline_s
        self._spent = {"solve": 0.0, "check": 0.0}

    @property
    def left_s(self) -> float:
        return self.deadline_s - (self._timer() - self._started)

    @contextmanager
    def stage(self, name: Literal["solve", "check"]) -> Iterator[None]:
        began = self._timer()
        yield
        self._spent[name] += self._timer() - began

    def timing(self) -> Timing:
        """Whatever was not solving or checking counts as building."""
        total = self._timer() - self._started
        return Timing(total - sum(self._spent.values()), self._spent["solve"], self._spent["check"])
