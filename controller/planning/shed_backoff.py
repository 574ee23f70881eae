"""Keep load from being picked up and shed in turn, as when it draws more than any estimate says."""

from collections import Counter
from collections.abc import Iterable

from ssr.controller.state.context import State
from ssr.formulation.plan import Action

FIRST_WAIT_STEPS = 10
MOST_DOUBLINGS = 5


class ShedBackoff:
    """A device that is shed again stays open for a while, and twice as long after each further time."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._times: Counter[str] = Counter()
        self._until: dict[str, float] = {}
        self._sources: set[str] = set()

    def note(self, relief: Iterable[Action]) -> None:
        state = self._state
        for device in (action.device for action in relief if action.action == "open"):
            if state.grid.kinds[device] == "capacitor" or state.status.is_open(device):
                continue
            self._times[device] += 1
            if (repeats := self._times[device] - 2) >= 0:
                steps = FIRST_WAIT_STEPS * 2 ** min(repeats, MOST_DOUBLINGS)
                self._until[device] = state.now + steps * state.control.step_s

    def waiting(self) -> list[str]:
        """The devices not to be closed yet. A source that comes on, or a return, ends every wait."""
        state, status = self._state, self._state.status
        sources = {*status.substations, *status.running}
        if sources - self._sources or state.memory.returning:
            self._times.clear()
            self._until.clear()
        self._sources = sources | (self._sources & status.unknown)
        return [name for name, at in sorted(self._until.items()) if at > state.now and status.is_open(name)]
