"""How long each measured overload or undervoltage has lasted."""

import math
from collections.abc import Mapping

from ssr.controller.state.context import State
from ssr.formulation.plan import Plan


class Overloads:
    def __init__(self, state: State) -> None:
        self._state = state
        self.standing: Mapping[str, str] = {}
        self.set_aside: Mapping[str, str] = {}
        self._since: dict[str, float] = {}

    def take(self, plan: Plan, at: float) -> None:
        """The findings of a cycle that had measured flows."""
        self.standing, self.set_aside = plan.overloads, plan.set_aside
        self._since = {key: self._since.get(key, at) for key in plan.overloads}

    def start_again(self) -> None:
        """After a relief, what is left must last as long again before more is done. That stops it hunting."""
        self._since = {}

    def lasting(self) -> frozenset[str]:
        by = self._state.now - self._state.control.overload
        return frozenset(key for key, since in self._since.items() if since <= by)

    def next_due(self) -> float:
        ends = (since + self._state.control.overload for key, since in self._since.items())
        return min((end for end in ends if end > self._state.now), default=math.inf)

    def any_new(self, relieved: frozenset[str]) -> bool:
        return not self.lasting() <= relieved
