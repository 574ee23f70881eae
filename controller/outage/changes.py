"""What differs from the feeder as it last settled, and since when."""

from collections.abc import Container, Set

from ssr.controller.outage.disturbance import settled_sources, settled_tree
from ssr.controller.state.context import State
from ssr.controller.state.positions import Positions


class Changes:
    def __init__(self, state: State, positions: Positions) -> None:
        self._state, self._memory, self._positions = state, state.memory, positions
        self._on_since: dict[str, float] = {}
        self.crew_asked: Set[str] = frozenset()
        """The manual switches that the plan asks a crew to work."""

    def moves(self) -> dict[str, str]:
        """Each device that has moved without our command, and how."""
        state, memory, status = self._state, self._memory, self._state.status
        moves = {}
        for name, kind in state.grid.kinds.items():
            if name in status.unknown:
                continue
            if kind in ("switch", "load") and (name in status.closed) != state.was_closed(name):
                opened = "locked out" if name in status.lockouts else "opened"
                moves[name] = "closed" if name in status.closed else opened
            elif kind == "substation" and (name in status.substations) == (name in memory.lost):
                moves[name] = "came back" if name in memory.lost else "was lost"
            elif kind == "unit" and status.running.get(name) != memory.running.get(name):
                moves[name] = f"is {status.running.get(name, 'stopped')}"
        return moves

    def accept_the_harmless(self, *, in_disturbance: bool) -> None:
        """Take in at once whatever can be neither a fault nor a crew making a section dead."""
        state, memory, status = self._state, self._memory, self._state.status
        by_hand = state.grid.manual | memory.entered.keys()
        moved = {
            name: closed
            for name in sorted((state.feeder.switchable | by_hand) - status.unknown)
            if (closed := name in status.closed) != state.was_closed(name) and self._is_harmless(name, closed)
        }
        if moved:
            state.news += not by_hand.isdisjoint(moved)
            self._positions.take(moved, by_others=True)
        for name in sorted(state.feeder.units.keys() - status.unknown):
            was, mode = memory.running.get(name), status.running.get(name)
            # A follower stops when we take its supply. In a disturbance, that it was running is evidence.
            dropped = (
                was == "following" and not mode and state.feeder.units[name].block not in status.energised
            )
            harmless = dropped and not in_disturbance and self.moves().keys() <= state.feeder.units.keys()
            if harmless or (was is None and mode == "following"):
                self._positions.run(name, mode)

    def time_openings(self, moved: Set[str], lit: Container[str]) -> None:
        """Each gets the time at which its sequence began. After a silence nobody knows it, so none is given.

        A recloser's shots are one sequence, with a sectionaliser that opens behind it between them.
        """
        state, status, opened_at = self._state, self._state.status, self._memory.opened_at
        on = {*status.closed, *status.substations, *status.forming()}
        between_shots = (opened_at.keys() & state.feeder.switches.keys()) - on - status.lockouts
        for name in sorted((self._on_since.keys() & moved) - on - status.unknown):
            at = self._since(name)
            if name in opened_at and at <= self._on_since[name] + state.moment_s:
                continue
            if name in lit and between_shots:
                above = settled_tree(state, settled_sources(state)).above(name)
                at = min([at, *(opened_at[switch] for switch in above if switch in between_shots)])
            self._memory.opened_at = {**self._memory.opened_at, name: at}
            if name in self._memory.tags or self._memory.inhibits.get(name) == "hot_line":
                under = self._memory.opened_under
                self._memory.opened_under = {
                    **under,
                    name: "tag" if name in self._memory.tags else "hot_line",
                }
        self._on_since = {name: self._since(name) for name in on}

    def forget_openings(self, but: Container[str]) -> None:
        memory = self._memory
        memory.opened_at = {name: at for name, at in memory.opened_at.items() if name in but}
        memory.opened_under = {name: what for name, what in memory.opened_under.items() if name in but}

    def _since(self, device: str) -> float:
        reading = self._state.reading(device)
        return reading.since if reading else self._state.now

    def _is_harmless(self, device: str, closed: bool) -> bool:
        state, memory = self._state, self._memory
        if device in state.feeder.switches:
            # An operator's word, or the plan's, accounts for a crew's move that makes nothing dead.
            expected = device in memory.entered or device in self.crew_asked
            return expected and (closed or device not in settled_tree(state, settled_sources(state)).enters)
        if closed or state.grid.kinds[device] == "capacitor":
            return True
        # A load's breaker may drop out with its supply.
        dead_since = state.builder.dead_since.get(state.feeder.block_of[device])
        if dead_since is None or device in memory.opened_at or device in memory.tags:
            return False
        return self._since(device) <= dead_since + state.control.command_timeout
