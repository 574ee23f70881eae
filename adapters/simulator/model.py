"""The feeder as the simulator knows it, and the tracing of supply through it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from ssr.config.site import Generator


def matching(patterns: Iterable[str], names: Collection[str]) -> list[str]:
    """The names that any name or glob picks, in their own order."""
    globs = tuple(patterns)
    return [name for name in names if name in globs or any(fnmatchcase(name, glob) for glob in globs)]


@dataclass(frozen=True, slots=True)
class Bus:
    nodes: tuple[int, ...]
    kv: float
    """Line to neutral."""
    grounded: bool
    """False on a three-wire system, where voltage to ground means little."""


@dataclass(frozen=True, slots=True)
class Switch:
    ends: tuple[int, int]
    """Sections. The line itself lies in the second."""
    nodes: frozenset[int]


@dataclass(frozen=True, slots=True)
class Load:
    section: int
    kw: float
    kvar: float
    phases: frozenset[int]
    """Of the primary, through any single-phase service transformer."""


@dataclass(frozen=True, slots=True)
class Machine:
    """A unit of the site file, where it is connected."""

    spec: Generator
    section: int
    bus: str
    nodes: tuple[int, ...]
    normal_kva: complex
    """What its element gives in the model."""


@dataclass(frozen=True, slots=True)
class Regulator:
    winding: int
    neutral: float
    step: float
    reach: int
    """Taps run from −reach to +reach."""


@dataclass(frozen=True, eq=False)
class Model:
    buses: Mapping[str, Bus]
    sections: int
    section_of: Mapping[str, int]
    """For every element, unit and `bus.<name>`. A section is what no switch or fuse can part."""
    links: Mapping[str, Switch]
    """All that can part two sections: remote switches, manual switches and fused lines."""
    switches: Mapping[str, Switch]
    """The remote ones."""
    manual: tuple[str, ...]
    fuses: tuple[str, ...]
    dead_break: frozenset[str]
    pickups_a: Mapping[str, float]
    """Of the site's relays, by the line that each is on."""
    capacitors: tuple[str, ...]
    loads: Mapping[str, Load]
    breakers: tuple[str, ...]
    """The loads and capacitors that take commands."""
    normally_closed: frozenset[str]
    substations: tuple[str, ...]
    machines: Mapping[str, Machine]
    uncontrolled: tuple[str, ...]
    """Generation that takes no commands."""
    regulators: Mapping[str, Regulator]
    remote_taps: tuple[str, ...]
    controls: Mapping[str, str]
    """The element that each enabled regulator or capacitor control works."""


@dataclass(slots=True)
class Island:
    """Live sections, traced outward from the first of their sources."""

    sources: list[str]
    fed_by: dict[int, tuple[str, int] | None] = field(default_factory=dict)
    """For each section, the switch that feeds it and the section behind that switch."""

    def path_to(self, section: int) -> list[str]:
        """The switches from the source to a section."""
        path = []
        while feed := self.fed_by[section]:
            switch, section = feed
            path.append(switch)
        return path[::-1]

    def route(self, start: int, end: int) -> list[tuple[str, int]]:
        """The switches between two sections, each with the section that current leaves by it."""
        up, down = self._climb(start), self._climb(end)
        while up and down and up[-1] == down[-1]:
            up.pop()
            down.pop()
        return [(name, below) for name, below, _ in up] + [(name, above) for name, _, above in down[::-1]]

    def _climb(self, section: int) -> list[tuple[str, int, int]]:
        steps = []
        while feed := self.fed_by[section]:
            steps.append((feed[0], section, feed[1]))
            section = feed[1]
        return steps


def trace(model: Model, closed: Collection[str], sources: Iterable[str]) -> dict[int, Island]:
    """The island of each live section."""
    neighbours: list[list[tuple[str, int]]] = [[] for _ in range(model.sections)]
    for name, switch in model.links.items():
        if name in closed:
            first, second = switch.ends
            neighbours[first].append((name, second))
            neighbours[second].append((name, first))
    islands: dict[int, Island] = {}
    for source in sources:
        root = model.section_of[source]
        if root in islands:
            islands[root].sources.append(source)
            continue
        island = islands[root] = Island([source], {root: None})
        reached = [root]
        for section in reached:
            for name, other in neighbours[section]:
                if other not in islands:
                    islands[other] = island
                    island.fed_by[other] = (name, section)
                    reached.append(other)
    return islands


def loops(model: Model, closed: Collection[str], live: Collection[int]) -> list[str]:
    """The ties that close a live loop. A mesh that the model has in its normal state is not one."""
    conducting = [name for name, switch in model.links.items() if name in closed and switch.ends[0] in live]
    leader = list(range(model.sections))
    phases: dict[frozenset[int], frozenset[int]] = {}

    def find(section: int) -> int:
        while leader[section] != section:
            section = leader[section]
        return section

    found = []
    for name in sorted(conducting, key=lambda name: name not in model.normally_closed):
        switch = model.links[name]
        pair = frozenset(switch.ends)
        first, second = map(find, switch.ends)
        # Single-phase switches side by side, each on its own phase, make one path.
        beside = len(pair) == 2 and pair in phases and not phases[pair] & switch.nodes
        if first == second and not beside and name not in model.normally_closed:
            found.append(name)
        phases[pair] = phases.get(pair, frozenset()) | switch.nodes
        leader[second] = first
    return found
