"""Every way in which a source could feed a block.

The graph of blocks is unfolded into one tree of routes for each source. A route is a block together with
the path that reaches it, so on a route the topology is fixed and flows are linear in the loads beyond it.
No choice of routes can hold a loop.
"""

import heapq
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.feeder.feeder import Switch
from ssr.formulation.state.operating_state import State, usable_kwh
from ssr.formulation.state.topology import barred, far_end, fault_zones, fed_through, neighbours, operable

PATHS_PER_BLOCK = 6
"""Of the paths that enter the dead area by one switch, each block keeps at most this many: the
soonest, then those over the fewest ties."""

NO_PARENT = -1


@dataclass(frozen=True, slots=True)
class Route:
    source: str
    block: int
    parent: int
    switch: Switch | None
    earliest: int
    """The first step at which it can be live; 0 if it is now."""
    lag: int = 0
    """How many steps it must follow its parent."""


def start_lag(state: State, unit: str, longest: int) -> int:
    """The steps until a unit can run, if it is told to start now or has been told already."""
    told = state.unit(unit).ready_in_s
    step_s = state.feeder.site.control.step_s
    if told is None:
        return min(math.ceil(state.feeder.units[unit].spec.start_s / step_s), longest)
    return min(max(math.ceil(told / step_s), 1), longest)


def startable(state: State, name: str) -> bool:
    spec, unit, snapshot = state.feeder.units[name].spec, state.unit(name), state.snapshot
    willing = spec.available and unit.available and operable(snapshot, name) and name not in snapshot.faults
    return unit.mode is None and willing and (spec.kind == "storage" or usable_kwh(spec, unit) > 0)


class Routes:
    """Parents come before their children. With no `paths` there are only the live routes.

    With `lean`, a unit keeps that many paths to each block in all, by whichever switch they leave its island.
    """

    def __init__(
        self, state: State, longest_lag: int, paths: int = PATHS_PER_BLOCK, lean: bool = False
    ) -> None:
        self._state, self.longest_lag, self._paths, self._lean = state, longest_lag, paths, lean
        self.bars = barred(state.feeder, state.snapshot, state.feeds)
        self._faulted = fault_zones(state.feeder, state.snapshot)
        self.inhibited = fed_through(state.feeds, state.snapshot.no_pickup)
        """By live block: the devices above it through which no load may be added."""
        self.complete = True
        self.all: list[Route] = []
        self._add_live()
        if paths:
            self._add_black_starts(longest_lag)
            self._unfold()
            self._prune()
        self.block = np.array([route.block for route in self.all], np.int64)
        self.parent = np.array([route.parent for route in self.all], np.int64)
        self.earliest = np.array([route.earliest for route in self.all], np.int64)
        self.live: Bools = self.earliest == 0
        self.roots = {route.source: k for k, route in enumerate(self.all) if route.parent == NO_PARENT}
        self.root = np.array([self.roots[route.source] for route in self.all], np.int64)

    def __len__(self) -> int:
        return len(self.all)

    def _add_live(self) -> None:
        route_of: dict[int, int] = {}
        for block, feed in self._state.feeds.items():
            parent = route_of[far_end(feed.switch, block)] if feed.switch else NO_PARENT
            route_of[block] = len(self.all)
            self.all.append(Route(feed.source, block, parent, feed.switch, 0))

    def _add_black_starts(self, longest_lag: int) -> None:
        state = self._state
        free = {
            name: unit
            for name, unit in state.feeder.units.items()
            if unit.block not in state.feeds and unit.block not in self.bars
        }
        promised = {u.block: name for name, u in free.items() if state.unit(name).mode == "forming"}
        self._promised = set(promised)
        for name, unit in free.items():
            ready = unit.spec.black_start and startable(state, name)
            if promised.get(unit.block, name if ready else None) == name:
                self.all.append(
                    Route(name, unit.block, NO_PARENT, None, 1 + start_lag(state, name, longest_lag))
                )

    def _branches(self, k: int, path: frozenset[int]) -> list[Route]:
        state, route = self._state, self.all[k]
        snapshot = state.snapshot
        if route.source in state.feeder.units and not operable(snapshot, route.source):
            return []
        if route.block in self._faulted:
            return []  # It is live only because the switch that feeds it cannot be opened.
        if self.inhibited.get(route.block):
            return []
        found = []
        for switch, block in neighbours(state.feeder, route.block):
            taken = block in path or block in state.feeds or block in self.bars or block in self._promised
            movable = operable(snapshot, switch.name)
            if taken or switch.name in snapshot.no_pickup or not switch.feeds[switch.blocks[1] == block]:
                continue
            if movable or switch.name in snapshot.closed:
                lag = int(movable and state.feeder.site.control.one_block_per_step)
                earliest = max(route.earliest + lag, 2 if route.source in snapshot.resting else 1)
                found.append(Route(route.source, block, k, switch, earliest, lag))
        return found

    def _unfold(self) -> None:
        closed = self._state.snapshot.closed
        queue: list[tuple[tuple[int, int, int], int, int, Route, frozenset[int]]] = []
        pushed = 0

        def push(k: int, ties: int, entry: int | None, path: frozenset[int]) -> None:
            nonlocal pushed
            for route in self._branches(k, path):
                pushed += 1
                switch = route.switch
                cost = ties + int(bool(switch and not switch.normally_closed and switch.name not in closed))
                rank = (route.earliest, cost, len(path))
                heapq.heappush(queue, (rank, pushed, entry or pushed, route, path | {route.block}))

        for k, route in enumerate(self.all):
            push(k, 0, None, frozenset([route.block]))
        kept: Counter[tuple[int | str, int]] = Counter()
        while queue:
            (_, ties, _), _, entry, route, path = heapq.heappop(queue)
            way = route.source if self._lean and route.source in self._state.feeder.units else entry
            kept[way, route.block] += 1
            if kept[way, route.block] > self._paths:
                self.complete = False
                continue
            self.all.append(route)
            push(len(self.all) - 1, ties, entry, path)

    def _prune(self) -> None:
        """Drop the routes that would close a switch and reach nothing."""
        state = self._state
        homes = {unit.block for unit in state.feeder.units.values()}
        useful = [
            route.earliest == 0 or bool(state.feeder.blocks[route.block].shunts) or route.block in homes
            for route in self.all
        ]
        for k, route in reversed(list(enumerate(self.all))):
            if useful[k] and route.parent != NO_PARENT:
                useful[route.parent] = True
        number = {NO_PARENT: NO_PARENT}
        kept: list[Route] = []
        for k, route in enumerate(self.all):
            hangs_on = route.switch is not None and route.switch.name in state.snapshot.closed
            if route.parent in number and (useful[k] or hangs_on):
                number[k] = len(kept)
                parent = number[route.parent]
                kept.append(Route(route.source, route.block, parent, route.switch, route.earliest, route.lag))
        self.all = kept

    def path(self, k: int) -> list[int]:
        """From route `k` back to its source."""
        found = []
        while k != NO_PARENT:
            found.append(k)
            k = self.all[k].parent
        return found

    def beyond(self, chosen: Bools) -> Bools:
        """These routes, and all that pass through them."""
        found = chosen.copy()
        for k, route in enumerate(self.all):
            if route.parent != NO_PARENT and found[route.parent]:
                found[k] = True
        return found

    def entries(self, chosen: Bools) -> Bools:
        """The chosen routes that are the first dead ones on their paths."""
        first: Bools = (self.parent == NO_PARENT) | self.live[self.parent]
        return chosen & ~self.live & first
