"""Every way in which a source could feed a block.

The graph of blocks is unfolded into one tree of routes for each source. A route is a block together with
the path that reaches it, so on a route the topology is fixed and flows are linear in the loads beyond it.
No choice of routes can hold a loop.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.feeder.feeder import Switch
from ssr.formulation.state.operating_state import State, usable_kwh
from ssr.formulation.state.topology import (
    barred,
    far_end,
    fault_zones,
    fed_through,
    neighbours,
    normal_closed,
    operable,
)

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
    ties: int = 0
    """How many normally open switches must close for it."""
    path: int = 0
    """The blocks from the source to here, one bit for each."""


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
    """Parents come before their children. A live block has its present route alone, unless it is `movable`.

    Of the paths that leave the live network by one switch, each block keeps `paths`: the soonest, then those
    over the fewest ties. With `lean`, a unit keeps that many in all. Dark blocks need `pickups`.
    The grid goes backwards through a transformer only with `back_feeds`.
    """

    def __init__(
        self,
        state: State,
        longest_lag: int,
        paths: int,
        lean: bool = False,
        movable: frozenset[int] = frozenset(),
        pickups: bool = True,
        back_feeds: bool = True,
    ) -> None:
        feeder, snapshot = state.feeder, state.snapshot
        self._state, self.longest_lag, self._movable = state, longest_lag, movable
        self.inhibited = fed_through(state.feeds, snapshot.no_pickup)
        """By live block: the devices above it through which no load may be added."""
        self.normal = normal_closed(feeder, snapshot)
        self._faulted = fault_zones(feeder, snapshot)
        self._held = sum(1 << block for block in snapshot.held)
        self._open = set(range(len(feeder.blocks))) - state.feeds.keys() if pickups else set()
        self._open -= barred(feeder, snapshot, state.feeds).keys()
        self._back_feeds, self.back_feeds_left = back_feeds, False
        self._top_v = np.zeros(len(feeder.blocks))
        np.maximum.at(self._top_v, state.circuit.node_block, feeder.network.node_base_v)
        self.all: list[Route] = []
        self._add_live()
        self._add_black_starts()
        self.complete = self._unfold(paths, lean)
        self._prune()
        self.block = np.array([route.block for route in self.all], np.int64)
        self.parent = np.array([route.parent for route in self.all], np.int64)
        self.earliest = np.array([route.earliest for route in self.all], np.int64)
        self.live: Bools = self.earliest == 0
        roots = {route.source: k for k, route in enumerate(self.all) if route.parent == NO_PARENT}
        self.root = np.array([roots[route.source] for route in self.all], np.int64)

    def __len__(self) -> int:
        return len(self.all)

    def _add_live(self) -> None:
        route_of: dict[int, int] = {}
        for block, feed in self._state.feeds.items():
            parent = route_of[far_end(feed.switch, block)] if feed.switch else NO_PARENT
            path = self.all[parent].path if feed.switch else 0
            route_of[block] = len(self.all)
            self.all.append(Route(feed.source, block, parent, feed.switch, 0, path=path | 1 << block))

    def _add_black_starts(self) -> None:
        state = self._state
        free = {name: unit for name, unit in state.feeder.units.items() if unit.block in self._open}
        promised = {unit.block: name for name, unit in free.items() if state.unit(name).mode == "forming"}
        self._open -= promised.keys()
        for name, unit in free.items():
            ready = unit.spec.black_start and startable(state, name)
            if promised.get(unit.block, name if ready else None) == name:
                earliest = 1 + start_lag(state, name, self.longest_lag)
                self.all.append(Route(name, unit.block, NO_PARENT, None, earliest, path=1 << unit.block))

    def _branches(self, k: int) -> Iterator[Route]:
        state, route = self._state, self.all[k]
        feeder, snapshot = state.feeder, state.snapshot
        if route.source in feeder.units and not operable(snapshot, route.source):
            return
        # A faulted block is live only because the switch that feeds it cannot be opened.
        if route.block in self._faulted or self.inhibited.get(route.block):
            return
        takes_transfers = route.source in feeder.substations and not route.path & self._held
        for switch, block in neighbours(feeder, route.block):
            closed, free = switch.name in snapshot.closed, operable(snapshot, switch.name)
            moves = takes_transfers and block in self._movable and not (closed and route.earliest == 0)
            usable = (free or closed) and switch.feeds[switch.blocks[1] == block]
            if not usable or route.path >> block & 1 or switch.name in snapshot.no_pickup:
                continue
            if not (moves or block in self._open):
                continue
            if not self._back_feeds and route.source in feeder.substations and self._steps_up(switch, block):
                self.back_feeds_left = True
            else:
                lag = int(
                    feeder.site.control.one_block_per_step and free and not (moves or switch.dead_break)
                )
                earliest = max(route.earliest + lag, 2 if route.source in snapshot.resting else 1)
                ties = route.ties + (not closed and switch.name not in self.normal)
                yield Route(route.source, block, k, switch, earliest, lag, ties, route.path | 1 << block)

    def _steps_up(self, switch: Switch, block: int) -> bool:
        """Whether it would feed a bare block's transformer from the low side, as in a dead substation."""
        feeder = self._state.feeder
        base_v = feeder.network.node_base_v[feeder.network.branches[switch.branch].nodes.max()]
        return not feeder.blocks[block].load_kw and bool(self._top_v[block] > 1.5 * base_v)

    def _unfold(self, paths: int, lean: bool) -> bool:
        """Return whether every path was kept."""
        queue: list[tuple[tuple[int, int, int], int, int, Route]] = []
        numbers = count(1)

        def push(k: int, way_in: int = 0, depth: int = 0) -> None:
            for route, number in zip(self._branches(k), numbers, strict=False):
                heapq.heappush(queue, ((route.earliest, route.ties, depth), number, way_in or number, route))

        for k in range(len(self.all)):
            push(k)
        found: Counter[tuple[int | str, int]] = Counter()
        while queue:
            (_, _, depth), _, way_in, route = heapq.heappop(queue)
            way = route.source if lean and route.source in self._state.feeder.units else way_in
            found[way, route.block] += 1
            if found[way, route.block] <= paths:
                self.all.append(route)
                push(len(self.all) - 1, way_in, depth + 1)
        return max(found.values(), default=0) <= paths

    def _prune(self) -> None:
        """Drop the routes that would close a switch and reach nothing."""
        state = self._state
        wanted = {unit.block for unit in state.feeder.units.values()} | state.feeds.keys()
        useful = [
            route.block in wanted or bool(state.feeder.blocks[route.block].shunts) for route in self.all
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
                kept.append(replace(route, parent=number[route.parent]))
        self.all = kept

    def path(self, k: int) -> list[int]:
        """From route `k` back to its source."""
        found = []
        while k != NO_PARENT:
            found.append(k)
            k = self.all[k].parent
        return found

    def beyond(self, chosen: Bools) -> Bools:
        """These routes, and all that pass through them. `chosen` may have a column for each of many sets."""
        found = chosen.copy()
        for k, route in enumerate(self.all):
            if route.parent != NO_PARENT:
                found[k] |= found[route.parent]
        return found

    def entries(self, chosen: Bools) -> Bools:
        """The chosen routes that are the first new ones on their paths."""
        first: Bools = (self.parent == NO_PARENT) | self.live[self.parent]
        return chosen & ~self.live & first

    def by_block(self, chosen: Bools) -> dict[int, int]:
        return dict(zip(self.block[chosen].tolist(), np.flatnonzero(chosen).tolist(), strict=True))

    def used_in(self, state: State) -> Bools:
        """The routes that are live in `state`."""
        used = np.zeros(len(self.all), bool)
        for k, route in enumerate(self.all):
            feed = state.feeds.get(route.block)
            if feed and feed.source == route.source and feed.switch is route.switch:
                used[k] = route.parent == NO_PARENT or used[route.parent]
        return used
