"""What has opened since the feeder last settled: in what order, and behind what."""

import math
from collections.abc import Iterable, Set
from functools import cached_property
from statistics import median

from ssr.controller.state.context import State
from ssr.controller.state.topology import Tree

NEARLY_ALL = 0.8
OUT_OF_ORDER_S = 1.0
"""The time stamps of two devices may be this far apart, so that a cause seems to follow its effect."""


def settled_sources(state: State) -> list[str]:
    """What fed the feeder when it last settled, and any substation that has come back since."""
    memory = state.memory
    substations = sorted(state.feeder.substations.keys() - (memory.lost - state.status.substations))
    return [*substations, *(name for name, mode in sorted(memory.running.items()) if mode == "forming")]


def conducted(state: State) -> set[str]:
    """The switches that have been closed at any time since the feeder last settled."""
    closed_since = {*state.status.closed, *state.memory.opened_at}
    return {name for name in state.feeder.switches if name in closed_since or state.was_closed(name)}


def settled_tree(state: State, roots: Iterable[str], also_closed: Iterable[str] = ()) -> Tree:
    closed = {*conducted(state), *also_closed}
    return state.grid.tree({name: state.feeder.block_of[name] for name in roots}, closed)


class Disturbance:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._grid, self._status = state, state.memory, state.grid, state.status
        self.lit, self.conducted = state.memory.lit, conducted(state)
        on = {*self._status.substations, *self._status.running, *self._status.unknown}
        self.failed = [name for name in settled_sources(state) if name not in on]
        stopped = self._stopped_meanwhile()
        self.sources = [*settled_sources(state), *stopped]
        self.tree = settled_tree(state, self.sources)
        seen = [*self.failed, *filter(self._status.is_open, sorted(self.conducted))]
        seen += self._reclosed_dead(seen)
        self.late = self._late_indicators([*seen, *stopped])
        """By the id of an earlier opening: the indicators that have now lit in what it left dark."""
        self.opened = {name: self.time_of(name) for name in (*seen, *self._unseen_trips(seen, stopped))}
        """Each switch and source, with the field's time."""
        cuts = filter(self.cuts_off, self.opened)
        self.heads = [name for name in cuts if self.opened.keys().isdisjoint(self.tree.above(name))]

    def cuts_off(self, feed: str) -> bool:
        return feed in self.tree.enters and self.tree.enters[feed] not in self._status.energised

    def dark(self, blocks: Iterable[int]) -> frozenset[int]:
        return frozenset(blocks).difference(self._status.energised)

    def time_of(self, device: str) -> float:
        if device in self._memory.opened_at:
            return self._memory.opened_at[device]
        reading = self._state.reading(device)
        return max(reading.since, self._memory.moved_at.get(device, 0.0)) if reading else self._state.now

    def came_first(self, one: str, other: str) -> bool:
        """Whether we saw the one open, and the other is not known to have done so until clearly later."""
        return self._memory.opened_at.get(one, math.inf) < self.opened[other] - OUT_OF_ORDER_S

    def time_off(self, source: str) -> tuple[float, float] | None:
        """From when until when, if it is off or has been in this disturbance."""
        memory, reading = self._memory, self._state.reading(source)
        times = [each.ts for each in memory.openings if each.device == source and source in memory.lost]
        times += [self.time_of(source)] * (source in self.failed or source in memory.opened_at)
        if not times or source in self._state.builder.contradicted:
            return None
        return max(times), reading.since if reading and reading.value else math.inf

    def breakers_at(self, source: str) -> list[str]:
        """The switches that have only bare bus between them and it."""
        tree, blocks = self.tree, self._state.feeder.blocks
        found = list(tree.leaves[tree.enters[source]]) if source in tree.enters else []
        for switch in found:
            found += () if blocks[tree.enters[switch]].load_kw else tree.leaves[tree.enters[switch]]
        return found

    def area_around(self, switch: str) -> frozenset[int]:
        """All that went dark with it, short of a lost source."""
        above = (n for n in self.tree.above(switch) if n in self.opened and n in self._state.feeder.switches)
        highest = [switch, *(n for n in above if not self.came_first(switch, n))][-1]
        return self.dark(self.tree.below(highest) if highest in self.tree.enters else self._grid.ends(switch))

    @cached_property
    def fed(self) -> dict[str, set[int]]:
        """The blocks behind each opening that has cut any off."""
        return {name: self.tree.below(name) for name in self.opened if self.cuts_off(name)}

    @cached_property
    def site_dark(self) -> bool:
        known = self._state.feeder.switches.keys() - self._status.unknown - self._grid.manual
        closed = self._grid.normally_closed & known
        opened = closed.intersection(self.opened)
        return self._memory.settled_at is None and len(opened) >= max(NEARLY_ALL * len(closed), 1)

    @cached_property
    def let_go(self) -> set[int]:
        """The areas that have just gone dark, and in which nearly all the switches then opened together."""
        if self.site_dark:
            return set(range(len(self._state.feeder.blocks)))
        areas: list[tuple[Set[int], float]] = [
            (blocks, self.opened[name]) for name, blocks in self.fed.items()
        ]
        areas += [(self._grid.covered(each.dark), each.ts) for each in self._memory.openings]
        return {block for area, since in areas if self._has_let_go(area, since) for block in area}

    def _has_let_go(self, area: Set[int], dark_since: float) -> bool:
        """A crew that opens both ends of its section does so later, and one after the other."""
        state, memory = self._state, self._memory
        known = state.feeder.switches.keys() - self._status.unknown - self._grid.manual
        closed_then = (n for n in known if n in self.conducted or memory.moved_at.get(n, 0.0) > dark_since)
        inside = [name for name in closed_then if all(end in area for end in self._grid.ends(name))]
        by = dark_since + state.settle_s + state.moment_s
        dropped = [name for name in inside if self.opened.get(name, math.inf) <= by]
        times = [memory.opened_at[name] for name in dropped if name in memory.opened_at]
        apart = sum(abs(at - median(times)) > OUT_OF_ORDER_S for at in times)
        return len(dropped) - apart >= max(NEARLY_ALL * len(inside), 2)

    def _stopped_meanwhile(self) -> list[str]:
        """The units that may have fed it: those that we stopped as it began, or that failed to start."""
        memory, units = self._memory, self._state.feeder.units
        began = min((*memory.opened_at.values(), *self.lit.values()), default=math.inf) - self._state.moment_s
        failed = self._status.unavailable.intersection(memory.intents)
        idle = (name for name, unit in units.items() if unit.spec.black_start and name not in memory.running)
        return [name for name in idle if name in failed or memory.moved_at.get(name, -math.inf) >= began]

    def _reclosed_dead(self, opened: list[str]) -> list[str]:
        """A reclose shows that a fault has passed only if there was voltage to try it with."""
        state, found = self._state, []
        for name in sorted(
            self._memory.opened_at.keys() & self._status.closed & state.feeder.switches.keys()
        ):
            cut_at = [self.time_of(feed) for feed in self.tree.above(name) if feed in opened]
            if cut_at and (reclosed := state.reading(name)) and reclosed.since > min(cut_at) - OUT_OF_ORDER_S:
                found.append(name)
        return found

    def _lit_elsewhere(self, opened: Iterable[str]) -> dict[str, float]:
        behind = {feed for name in filter(self.cuts_off, opened) for feed in self.tree.feeds_from(name)}
        return {name: since for name, since in self.lit.items() if name not in behind}

    def _late_indicators(self, opened: Iterable[str]) -> dict[str, dict[str, float]]:
        """No new fault can light an indicator on a line that has been dead since an earlier opening."""
        lit_elsewhere, late = self._lit_elsewhere(opened).items(), {}
        elsewhere = {name: at for name, at in lit_elsewhere if self.dark(self._grid.ends(name))}
        for opening in self._memory.openings:
            entered = opening.indications.enters if opening.indications else {}
            if lit := {name: at for name, at in elsewhere.items() if entered.get(name) in opening.dark}:
                late[opening.id] = lit
        return late

    def _unseen_trips(self, opened: list[str], stopped: list[str]) -> list[str]:
        """Only an indicator shows these: a switch or unit that tripped as we opened it, or as it came on."""
        memory = self._memory
        lit = self._lit_elsewhere(opened).keys() - {name for each in self.late.values() for name in each}
        switches = [n for n in sorted(lit) if self._status.is_open(n) and self.dark(self._grid.ends(n))]
        starting = [name for name, intent in memory.intents.items() if intent.action.mode == "forming"]
        idle = [name for name in (*starting, *sorted(memory.lost)) if name not in self.sources]
        self.tree = settled_tree(self._state, [*self.sources, *idle], switches)
        sources = (name for name in (*stopped, *idle) if self.cuts_off(name))
        tripped = [name for name in sources if not lit.isdisjoint(self.tree.feeds_from(name))]
        return [*tripped, *filter(self.cuts_off, switches)]
