"""Reduce a network to bus blocks: the parts that no switch can divide."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import networkx as nx
import numpy as np

from ssr.formulation.arrays import Ints
from ssr.formulation.feeder.feeder import Block, Switch
from ssr.formulation.feeder.network import GROUND, Branch, Network


def find_blocks(
    network: Network, switched: Sequence[int], grid_buses: Sequence[int]
) -> tuple[tuple[Block, ...], Ints, dict[str, Switch]]:
    """The blocks, the block of each bus, and the switches, given the branches that are switches."""
    apart = set(switched)
    fixed = [branch for index, branch in enumerate(network.branches) if branch.closed and index not in apart]
    joins = ((branch.buses[0], bus) for branch in fixed for bus in branch.buses[1:])
    bus_block = _parts(len(network.buses), joins)
    inner = (network.branches[index] for index in switched)
    fixed += (b for b in inner if b.closed and bus_block[b.buses[0]] == bus_block[b.buses[1]])
    phases = _Phases(network, fixed, bus_block)
    switches = {}
    for index in switched:
        branch = network.branches[index]
        ends = (int(bus_block[branch.buses[0]]), int(bus_block[branch.buses[1]]))
        feeds = (phases.feeds(branch, 0), phases.feeds(branch, 1))
        switches[branch.name] = Switch(branch.name, index, ends, branch.closed, feeds)
    return _describe(network, bus_block, switches, grid_buses), bus_block, switches


def phase_nodes(network: Network) -> Ints:
    """The nodes that carry a phase, as against neutrals and unused conductors."""
    nodes: Ints = np.union1d(network.probes.plus, network.probes.minus)
    return np.delete(nodes, nodes == GROUND)


def wires(network: Network, branches: Iterable[Branch]) -> Ints:
    """By node: a number shared by the nodes that these branches' conductors join."""
    joins = (
        pair
        for branch in branches
        if len(branch.buses) == 2 and not branch.name.startswith("transformer.")
        for pair in zip(*branch.nodes.reshape(2, -1).tolist(), strict=True)
        if GROUND not in pair
    )
    return _parts(len(network.node_bus), joins)


def _parts(size: int, joins: Iterator[tuple[int, int]]) -> Ints:
    """Numbered in the order of their lowest members."""
    sets = nx.utils.UnionFind(range(size))
    for a, b in joins:
        sets.union(a, b)
    numbers: dict[int, int] = {}
    return np.array(
        [numbers.setdefault(sets[member], len(numbers)) for member in range(size)], dtype=np.int64
    )


def _describe(
    network: Network, bus_block: Ints, switches: Mapping[str, Switch], grid_buses: Sequence[int]
) -> tuple[Block, ...]:
    buses, shunts, edges = defaultdict(list), defaultdict(list), defaultdict(list)
    for bus, block in enumerate(bus_block.tolist()):
        buses[block].append(bus)
    for index, shunt in enumerate(network.shunts):
        shunts[bus_block[shunt.bus]].append(index)
    for switch in switches.values():
        for block in set(switch.blocks):
            edges[block].append(switch.name)
    entry = _entry_buses(network, bus_block, switches, grid_buses)
    return tuple(
        Block(
            name=f"bus.{network.buses[entry.get(block, members[0])]}",
            buses=tuple(members),
            shunts=tuple(shunts[block]),
            switches=tuple(edges[block]),
            load_kw=sum(
                network.shunts[i].kva.real for i in shunts[block] if network.shunts[i].kind == "load"
            ),
        )
        for block, members in buses.items()
    )


def _entry_buses(
    network: Network, bus_block: Ints, switches: Mapping[str, Switch], grid_buses: Sequence[int]
) -> dict[int, int]:
    """By block: the bus at which the grid reaches it over the fewest normally open switches."""
    graph = nx.DiGraph()
    graph.add_node("grid")
    for bus in grid_buses:
        graph.add_edge("grid", int(bus_block[bus]), bus=bus, weight=0)
    for switch in sorted(switches.values(), key=lambda switch: switch.normally_closed):
        weight = 1 if switch.normally_closed else len(switches) + 1
        for end, bus in enumerate(network.branches[switch.branch].buses):
            graph.add_edge(switch.blocks[1 - end], switch.blocks[end], bus=bus, weight=weight)
    before, _ = nx.dijkstra_predecessor_and_distance(graph, "grid")
    return {block: graph.edges[feeding[0], block]["bus"] for block, feeding in before.items() if feeding}


class _Phases:
    """Which of a block's phases a switch reaches."""

    def __init__(self, network: Network, fixed: Sequence[Branch], bus_block: Ints) -> None:
        self._bus_block = bus_block
        transformers = [branch for branch in fixed if branch.name.startswith("transformer.")]
        wire, phases = wires(network, fixed), phase_nodes(network)
        self._wire = dict(zip(phases.tolist(), wire[phases].tolist(), strict=True))
        self._needed: dict[int, set[int]] = defaultdict(set)
        for node, block in zip(phases.tolist(), bus_block[network.node_bus[phases]].tolist(), strict=True):
            self._needed[block].add(self._wire[node])
        self._windings: dict[int, list[tuple[set[int], set[int]]]] = defaultdict(list)
        for branch in transformers:
            self._add_transformer(branch)
        self._known: dict[frozenset[int], bool] = {}

    def _add_transformer(self, branch: Branch) -> None:
        """It gives all its phases once any one winding has all of its own."""
        terminals = branch.nodes.reshape(len(branch.buses), -1).tolist()
        windings = [{self._wire[node] for node in nodes if node in self._wire} for nodes in terminals]
        everything = set().union(*windings)
        for winding in windings:
            for wire in winding:
                self._windings[wire].append((winding, everything))

    def feeds(self, switch: Branch, end: int) -> bool:
        terminals = switch.nodes.reshape(2, -1).tolist()
        brought = frozenset(
            self._wire[near]
            for near, far in zip(terminals[end], terminals[1 - end], strict=True)
            if near in self._wire and far in self._wire
        )
        needed = self._needed[int(self._bus_block[switch.buses[end]])]
        if not brought:
            return False
        if brought not in self._known:
            self._known[brought] = self._spread(brought) >= needed
        return self._known[brought]

    def _spread(self, brought: frozenset[int]) -> set[int]:
        reached, fresh = set(brought), list(brought)
        while fresh:
            for winding, everything in self._windings.get(fresh.pop(), ()):
                if winding <= reached:
                    fresh += everything - reached
                    reached |= everything
        return reached
