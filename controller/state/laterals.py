"""Within a block: what is the main line, and what hangs from it behind a fuse or a service transformer."""

from functools import cached_property

import networkx as nx

from ssr.formulation.feeder.feeder import Feeder

LOW_VOLTAGE_V = 1000.0


class Laterals:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._network = feeder, feeder.network

    def fuse_of(self, element: str) -> str | None:
        """The nearest fuse that would clear a fault there."""
        fuses = [self._fuse_by_bus[bus] for bus in self._buses.get(element, ()) if bus in self._fuse_by_bus]
        return min(fuses, key=lambda fuse: len(self._behind[fuse]), default=None)

    def loads_behind(self, fuse: str) -> list[str]:
        buses = self._behind[fuse]
        return [shunt.name for shunt in self._network.shunts if shunt.kind == "load" and shunt.bus in buses]

    def on_main_line(self, element: str) -> bool:
        """Whether a fault there, or its repair, could account for a switch's trip."""
        if element in self._feeder.shunts or element in self._feeder.units or self.fuse_of(element):
            return False
        block = self._feeder.blocks[self._feeder.block_of[element]]
        secondary = self._low_voltage.intersection(self._buses.get(element, ()))
        return not secondary or self._low_voltage.issuperset(block.buses)

    @cached_property
    def _buses(self) -> dict[str, tuple[int, ...]]:
        network = self._network
        return {
            **{f"bus.{name}": (bus,) for bus, name in enumerate(network.buses)},
            **{branch.name: branch.buses for branch in network.branches},
            **{shunt.name: (shunt.bus,) for shunt in network.shunts},
        }

    @cached_property
    def _low_voltage(self) -> frozenset[int]:
        return frozenset(self._network.node_bus[self._network.node_base_v < LOW_VOLTAGE_V].tolist())

    @cached_property
    def _behind(self) -> dict[str, set[int]]:
        """The buses that each fuse cuts off. One between switches or sources is in the main line."""
        feeder, network = self._feeder, self._network
        if not network.fuses:
            return {}
        switches = {switch.branch for switch in feeder.switches.values()}
        graph = nx.Graph()
        graph.add_edges_from(
            (branch.buses[0], bus)
            for index, branch in enumerate(network.branches)
            if branch.closed and index not in switches
            for bus in branch.buses[1:]
        )
        graph.add_edges_from(("main", bus) for index in switches for bus in network.branches[index].buses)
        graph.add_edges_from(("main", source.bus) for source in network.sources)
        graph.add_edges_from(("main", unit.bus) for unit in feeder.units.values() if unit.spec.black_start)
        outward, bridges = nx.bfs_tree(graph, "main"), set(map(frozenset, nx.bridges(graph)))
        behind = {}
        for fuse in network.fuses:
            ends = network.branches[fuse.branch].buses[:2]
            if fuse.branch not in switches and frozenset(ends) in bridges and ends[0] in outward:
                far = ends[1] if outward.has_edge(*ends) else ends[0]
                behind[fuse.name] = {far, *nx.descendants(outward, far)}
        return behind

    @cached_property
    def _fuse_by_bus(self) -> dict[int, str]:
        widest_first = sorted(self._behind, key=lambda fuse: -len(self._behind[fuse]))
        return {bus: fuse for fuse in widest_first for bus in self._behind[fuse]}
