"""What each reporting switch and substation carries, against its rating."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest

import networkx as nx

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.feeder.ratings import ratings_a
from ssr.formulation.state.snapshot import Flow


@dataclass(frozen=True)
class Loading:
    device: str
    amps: float | None
    """On its heaviest phase. Worked out at nominal voltage where only power is reported."""
    kw: float | None
    rating_a: float | None
    head: bool
    """A substation, or the first switch that reports at each voltage below it: it carries a whole feeder."""

    @property
    def share(self) -> float | None:
        return None if self.amps is None or self.rating_a is None else self.amps / self.rating_a


class Loadings:
    def __init__(self, feeder: Feeder) -> None:
        network, self._ratings = feeder.network, ratings_a(feeder)
        self._substations = feeder.substations
        nodes = {source.name: source.nodes for source in network.sources}
        for name, switch in feeder.switches.items():
            branch = network.branches[switch.branch]
            nodes[name] = branch.nodes[: len(branch.nodes) // len(branch.buses)]
        phases = {name: at[at != GROUND] for name, at in nodes.items()}
        self._phase_kv: dict[str, list[float]] = {
            name: (network.node_base_v[at] / 1000).tolist() for name, at in phases.items()
        }
        graph = nx.star_graph([-1, *set(feeder.substations.values())])
        graph.add_edges_from(
            (*s.blocks, {"switch": n}) for n, s in feeder.switches.items() if s.normally_closed
        )
        self._outward = [(*ends, graph.edges[ends].get("switch")) for ends in nx.bfs_edges(graph, -1)]

    def of(self, flows: Mapping[str, Flow]) -> list[Loading]:
        """The most heavily loaded first."""
        flows = {name: flow for name, flow in flows.items() if flow.amps or flow.kw}
        heads, metered_kv = set(self._substations), {-1: 0.0}
        for near, far, switch in self._outward:
            metered_kv[far] = max(self._phase_kv[switch]) if switch in flows else metered_kv[near]
            if not math.isclose(metered_kv[far], metered_kv[near], rel_tol=0.2):
                heads.add(switch)
        found = [
            Loading(
                name,
                self._amps(name, flow),
                sum(flow.kw) if flow.kw else None,
                self._ratings.get(name),
                name in heads,
            )
            for name, flow in flows.items()
        ]
        return sorted(found, key=lambda loading: (-(loading.share or 0), loading.device))

    def _amps(self, device: str, flow: Flow) -> float | None:
        if flow.amps:
            return max(flow.amps)
        if not max(phase_kv := self._phase_kv.get(device, ()), default=0):
            return None
        kw, kvar = (_by_phase(values, len(phase_kv)) for values in (flow.kw, flow.kvar))
        return max(math.hypot(*power) for power in zip_longest(kw, kvar, fillvalue=0.0)) / max(phase_kv)


def _by_phase(power: tuple[float, ...], phases: int) -> tuple[float, ...]:
    return (power[0] / phases,) * phases if len(power) == 1 else power
