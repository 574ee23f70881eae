"""The graph of blocks and switches.

The interlock must not share a mistake with the planner, so the two searches here are the controller's own.
"""

import hashlib
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

from ssr.formulation.feeder.feeder import Feeder

Kind = Literal["switch", "load", "capacitor", "local_capacitor", "unit", "substation", "regulator", "bus"]


@dataclass(frozen=True)
class Tree:
    """Who feeds whom. A source or a switch is a feed: it enters one block."""

    enters: Mapping[str, int]
    """Each feed comes after the one above it."""
    leaves: Mapping[int, tuple[str, ...]]
    """The switches that each block feeds onward."""

    def feeds_from(self, head: str) -> Iterator[str]:
        """The feed itself, and then those below it, each after the one above."""
        stack = [head]
        while stack:
            feed = stack.pop()
            yield feed
            stack.extend(self.leaves[self.enters[feed]])

    def below(self, head: str) -> set[int]:
        return {self.enters[feed] for feed in self.feeds_from(head)}

    @cached_property
    def _parents(self) -> dict[str, str]:
        return {switch: feed for feed, block in self.enters.items() for switch in self.leaves[block]}

    def above(self, feed: str) -> Iterator[str]:
        """The feeds on the way to it, the nearest first and its source last."""
        while feed in self._parents:
            yield (feed := self._parents[feed])

    def branch(self, head: str, less: Container[str] = ()) -> "Tree":
        """What the head feeds, short of these switches."""
        enters, leaves, stack = {}, {}, [head]
        while stack:
            feed = stack.pop()
            enters[feed] = block = self.enters[feed]
            leaves[block] = tuple(switch for switch in self.leaves[block] if switch not in less)
            stack += leaves[block]
        return Tree(enters, leaves)


class Grid:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.links: list[list[tuple[str, int]]] = [[] for _ in feeder.blocks]
        for name, switch in sorted(feeder.switches.items()):
            first, second = switch.blocks
            self.links[first].append((name, second))
            self.links[second].append((name, first))
        shunts = {name: feeder.network.shunts[feeder.shunts[name]] for name in sorted(feeder.switchable)}
        self.kinds: dict[str, Kind] = {
            **{regulator.name: "regulator" for regulator in feeder.network.regulators},
            **{name: "capacitor" if shunt.kind == "capacitor" else "load" for name, shunt in shunts.items()},
            **dict.fromkeys(sorted(feeder.switches), "switch"),
            **dict.fromkeys(sorted(feeder.units), "unit"),
            **dict.fromkeys(sorted(feeder.substations), "substation"),
        }
        self.normally_closed = frozenset(
            [name for name, switch in feeder.switches.items() if switch.normally_closed]
            + [name for name, shunt in shunts.items() if shunt.closed]
        )
        self.manual = frozenset(name for name, switch in feeder.switches.items() if switch.manual)
        self.local_capacitors = frozenset(
            s.name for s in feeder.network.shunts if s.kind == "capacitor" and s.name not in shunts
        )
        self.normal = self.tree(feeder.substations, self.normally_closed)
        self.load_kw = {s.name: s.kva.real for s in feeder.network.shunts if s.kind == "load"}
        self.fixed_kw = [0.0] * len(feeder.blocks)
        """By block: the load that no remote switch can shed."""
        for name, kw in self.load_kw.items():
            if name not in feeder.switchable:
                self.fixed_kw[feeder.block_of[name]] += kw
        self.spare = self._spare()
        """Blocks with load that the model leaves dead. Nobody has asked for them to be energised."""
        self.covered = lru_cache(maxsize=1024)(self._covered)

    @cached_property
    def layout(self) -> str:
        """A digest of the model and of which devices are switched. Limits and timing are no part of it."""
        network = self.feeder.network
        digest = hashlib.sha256(repr((network.buses, self.kinds, sorted(self.manual))).encode())
        for branch in network.branches:
            size = f"{abs(branch.y).sum():.3g} {branch.rating_a.min():.4g}"
            digest.update(repr((branch.name, branch.buses, branch.closed, size)).encode())
        for shunt in network.shunts:
            digest.update(repr((shunt.name, shunt.bus, shunt.kind == "load" and f"{shunt.kva:.4g}")).encode())
        digest.update(repr([(name, unit.bus) for name, unit in sorted(self.feeder.units.items())]).encode())
        return digest.hexdigest()[:16]

    def kind(self, name: str) -> Kind | None:
        if name in self.kinds:
            return self.kinds[name]
        if name in self.local_capacitors:
            return "local_capacitor"
        return "bus" if name.startswith("bus.") and name in self.feeder.block_of else None

    def ends(self, device: str) -> tuple[int, ...]:
        """The two blocks of a switch, or the one of anything else."""
        switch = self.feeder.switches.get(device)
        return switch.blocks if switch else (self.feeder.block_of[device],)

    def names(self, blocks: Iterable[int]) -> list[str]:
        return sorted(self.feeder.blocks[block].name for block in blocks)

    def blocks(self, names: Iterable[str]) -> set[int]:
        return {self.feeder.block_of[name] for name in names}

    def buses(self, blocks: Iterable[int]) -> frozenset[str]:
        names = self.feeder.network.buses
        return frozenset(f"bus.{names[bus]}" for block in blocks for bus in self.feeder.blocks[block].buses)

    def _covered(self, buses: frozenset[str]) -> frozenset[int]:
        """The blocks that hold any of these buses."""
        return frozenset(self.blocks(buses & self.feeder.block_of.keys()))

    def named_tree(self, enters: Mapping[str, str], leaves: Mapping[str, Iterable[str]]) -> Tree:
        block_of = self.feeder.block_of
        return Tree(
            {feed: block_of[name] for feed, name in enters.items()},
            {block_of[name]: tuple(switches) for name, switches in leaves.items()},
        )

    def reach(self, start: Iterable[int], conducting: Container[str]) -> set[int]:
        found = set(start)
        stack = list(found)
        while stack:
            for switch, other in self.links[stack.pop()]:
                if other not in found and switch in conducting:
                    found.add(other)
                    stack.append(other)
        return found

    def tree(self, sources: Mapping[str, int], conducting: Container[str]) -> Tree:
        """Where sources are joined, the first takes all that it reaches."""
        enters: dict[str, int] = {}
        leaves: dict[int, list[str]] = {}
        for source, root in sources.items():
            if root in leaves:
                continue
            enters[source], leaves[root] = root, []
            queue = [root]
            for block in queue:
                for switch, other in self.links[block]:
                    if other not in leaves and switch in conducting:
                        enters[switch], leaves[other] = other, []
                        leaves[block].append(switch)
                        queue.append(other)
        return Tree(enters, {block: tuple(switches) for block, switches in leaves.items()})

    def _spare(self) -> frozenset[int]:
        feeder = self.feeder
        sources = [*feeder.substations.values(), *(unit.block for unit in feeder.units.values())]
        fed = self.reach(sources, self.normally_closed) if feeder.substations else range(len(feeder.blocks))
        return frozenset(at for at, block in enumerate(feeder.blocks) if block.load_kw > 0 and at not in fed)
