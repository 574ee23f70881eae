"""The feeder as it last settled, and the configuration that operators call normal."""

import math
from collections.abc import Iterable, Mapping

from networkx.utils import UnionFind

from ssr.controller.state.context import State
from ssr.controller.state.persistent import without
from ssr.formulation.plan import Action
from ssr.formulation.state.snapshot import UnitMode


class Positions:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._grid = state, state.memory, state.grid

    def take(self, moved: Mapping[str, bool], *, by_others: bool = False) -> None:
        """These switches, loads and capacitors are now closed, or open, and that is accounted for."""
        memory, grid = self._memory, self._grid
        abnormal = {name for name, closed in moved.items() if closed != (name in grid.normally_closed)}
        memory.abnormal = memory.abnormal.difference(moved) | abnormal
        memory.by_others = memory.by_others.difference(moved)
        memory.explained = memory.explained.difference(moved)
        if by_others:
            # A crew that puts a switch back as the model has it needs nobody's acceptance.
            memory.accepted -= moved.keys() - abnormal
            memory.by_others |= (abnormal & grid.feeder.switches.keys()) - memory.accepted - grid.manual
        self._note_moves(moved)
        self._explain(name for name, closed in moved.items() if not closed)

    def leave_to_others(self, switch: str) -> None:
        """Someone opened it, and has since fed all that it left dark from elsewhere."""
        memory = self._memory
        if switch in memory.abnormal - memory.accepted - self._grid.manual:
            memory.by_others |= {switch}

    def run(self, unit: str, mode: UnitMode | None, order: Action | None = None) -> None:
        """`order` is the command that started it, if it was ours."""
        memory = self._memory
        memory.running = without(memory.running, unit) | ({unit: mode} if mode else {})
        memory.started = memory.started | {unit} if order else memory.started - {unit}
        memory.set_points = without(memory.set_points, unit) | ({unit: order} if order else {})
        self._note_moves([unit])

    def adjust(self, order: Action) -> None:
        if order.action == "dispatch":
            self._memory.set_points = {**self._memory.set_points, order.device: order}
        self._note_moves([order.device])

    def settle_sources(self) -> None:
        state, memory, status = self._state, self._memory, self._state.status
        was_off = {*memory.lost, *memory.opened_at}
        for name in sorted(state.feeder.substations.keys() - status.unknown):
            if name not in status.substations and name not in memory.lost:
                memory.lost, memory.back_at = memory.lost | {name}, without(memory.back_at, name)
                state.switched_at = state.now
            elif name in was_off and (reading := state.reading(name)) and reading.value:
                memory.lost, memory.back_at = memory.lost - {name}, {**memory.back_at, name: reading.since}
                state.switched_at = state.now
        memory.running = {**memory.running, **status.running}
        memory.settled_at = state.now

    def forget_comebacks(self, *, before: float) -> None:
        """These substations have taken on all that they will, and are like any other from now on."""
        self._memory.back_at = {name: at for name, at in self._memory.back_at.items() if at > before}

    def follow_lockouts(self) -> None:
        """The word of a lockout may trail its opening. One that comes long after is something new."""
        state, memory = self._state, self._memory
        reset = {name for name in memory.explained if state.telemetry.value(name, "lockout") is False}
        memory.explained -= reset
        self._explain(
            name
            for name in state.status.lockouts - memory.explained
            if (lockout := state.telemetry.reading(name, "lockout"))
            and lockout.since <= memory.moved_at.get(name, -math.inf) + state.settle_s
        )

    def accept_lockout(self, switch: str) -> None:
        self._memory.explained |= {switch}

    def enter(self, switch: str, closed: bool) -> None:
        self._memory.entered = {**self._memory.entered, switch: closed}

    def hear(self, switch: str) -> None:
        """A fresh report replaces an entered position."""
        if switch in self._memory.entered:
            self._memory.entered = without(self._memory.entered, switch)

    def accept(self, switch: str) -> None:
        self._memory.accepted |= {switch}
        self._memory.by_others -= {switch}

    def adopt(self) -> None:
        """An outage begins. What others had switched before it is no part of it, and no return undoes it."""
        self._memory.accepted |= self._memory.by_others

    def normal(self, *, by_remote: bool = True) -> frozenset[str]:
        """What is closed in the normal configuration; `by_remote`, in the nearest that we could return to.

        Half of a transfer may have been accepted and half not, and a manual switch stays where it is. So
        nothing is closed that would make a loop, and nothing is opened that would leave a block with no feed.
        """
        grid, memory, feeder = self._grid, self._memory, self._state.feeder
        changed = (memory.accepted - grid.manual) | (
            memory.abnormal & grid.manual if by_remote else frozenset()
        )
        if not changed:
            return grid.normally_closed
        wanted, closed = set(grid.normally_closed ^ changed), grid.normally_closed ^ memory.abnormal
        joined = UnionFind()
        joined.union(*feeder.substations.values())
        candidates = (wanted | closed) & feeder.switches.keys()
        for name in sorted(candidates, key=lambda n: (n not in wanted, n not in closed, n)):
            one, other = grid.ends(name)
            if joined[one] != joined[other]:
                joined.union(one, other)
                wanted.add(name)
            elif name not in closed:
                wanted.remove(name)
        return frozenset(wanted)

    def _explain(self, opened: Iterable[str]) -> None:
        self._memory.explained |= {name for name in opened if self._state.telemetry.value(name, "lockout")}

    def _note_moves(self, devices: Iterable[str]) -> None:
        state = self._state
        stamps = {name: min(reading.stamp, state.now) for name in devices if (reading := state.reading(name))}
        self._memory.moved_at = {**self._memory.moved_at, **stamps}
        state.switched_at = state.now
