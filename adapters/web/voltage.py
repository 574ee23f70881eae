"""The voltage profile: each phase of each live bus, pooled into columns when the buses are many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from ssr.adapters.web.charts import PHASES, Axes, Mark
from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.feeder.feeder import Feeder

_COLUMNS = 140
_SERVICE = 0
"""The series of split-phase services, whose two legs are not phases of the feeder."""

GLYPHS = {
    "service": "m-2,0h4",
    "a": "m-2.2,0a2.2,2.2 0 1 0 4.4,0a2.2,2.2 0 1 0-4.4,0",
    "b": "m-2,-2h4v4h-4z",
    "c": "m0,-2.8l2.6,4.6h-5.2z",
}
"""A shape for each series, as path data about the pen's place."""


class Extreme(NamedTuple):
    pu: float
    bus: str


class Profile(NamedTuple):
    paths: dict[str, str]
    """By series."""
    lowest: Extreme
    highest: Extreme


@dataclass(frozen=True)
class VoltageChart:
    axes: Axes
    labels: list[Mark]
    limits: list[Mark]
    profiles: list[Profile | None]
    """By step; None where nothing is live or the step has not been checked."""
    pooled: bool
    beyond_limits: bool

    @property
    def series(self) -> list[str]:
        return sorted({name for profile in self.profiles if profile for name in profile.paths})


def _outward(feeder: Feeder) -> list[int]:
    """The buses in the order met on walking each lateral to its end, in the normal configuration."""
    graph = nx.Graph((-1, source.bus) for source in feeder.network.sources)
    graph.add_edges_from(
        (branch.buses[0], bus)
        for branch in feeder.network.branches
        if branch.closed
        for bus in branch.buses[1:]
    )
    met = list(nx.dfs_preorder_nodes(graph, -1))[1:] if -1 in graph else []
    return list(dict.fromkeys([*met, *range(len(feeder.network.buses))]))


def _series(feeder: Feeder, bus: Ints) -> Ints:
    network = feeder.network
    low = network.probes.base_v < 1000
    service = low & (np.bincount(bus)[bus] < 3) & ~low.all()
    return np.where(service, _SERVICE, network.node_phase[network.probes.plus])


def _path(axes: Axes, glyph: str, share: Floats, pu: Floats) -> str:
    """A mark at the lowest and the highest voltage of each column, and a line between them."""
    marks = []
    for place in np.unique(share):
        here = pu[share == place]
        x, low, high = axes.x(float(place)), axes.y(float(here.min())), axes.y(float(here.max()))
        marks.append(f"M{x:g},{low:g}{glyph}")
        if low - high > 1:
            marks.append(f"M{x:g},{low:g}V{high:g}{glyph}")
    return "".join(marks)


def voltage_chart(feeder: Feeder, steps: Sequence[Floats | None]) -> VoltageChart:
    network, band = feeder.network, feeder.site.limits.voltage_pu
    bus = network.node_bus[network.probes.plus]
    order = _outward(feeder)
    columns = min(len(order), _COLUMNS)
    share = (np.argsort(order) * columns // len(order) + 0.5) / columns
    series = _series(feeder, bus)
    live = [None if pu is None or np.isnan(pu).all() else pu for pu in steps]
    extremes = [float(pick(pu)) for pu in live if pu is not None for pick in (np.nanmin, np.nanmax)]
    axes = Axes(760, 240, [*band, *extremes])

    def profile(pu: Floats) -> Profile:
        paths = {}
        for number, name in {_SERVICE: "service", **PHASES}.items():
            if (shown := (series == number) & ~np.isnan(pu)).any():
                paths[name] = _path(axes, GLYPHS[name], share[bus[shown]], pu[shown])
        ends = (np.nanargmin(pu), np.nanargmax(pu))
        return Profile(paths, *(Extreme(float(pu[end]), f"bus.{network.buses[bus[end]]}") for end in ends))

    named = order[:: -(-len(order) // 16)] if len(order) == columns else []
    return VoltageChart(
        axes,
        [Mark(axes.x(float(share[at])), network.buses[at][:7]) for at in named],
        [Mark(axes.y(pu), f"limit {pu:g}") for pu in band],
        [None if pu is None else profile(pu) for pu in live],
        pooled=len(order) > columns,
        beyond_limits=any(not band[0] <= round(pu, 3) <= band[1] for pu in extremes),
    )
