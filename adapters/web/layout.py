"""Where things stand on the one-line diagram, and the map drawn from the model's bus coordinates."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.feeder.feeder import Feeder

Point = tuple[float, float]
Segment = tuple[Point, Point]

WIDTH, HEIGHT = 920.0, 560.0
"""The frame that every layout is fitted into; the page adds a margin."""

_STALKS = np.array([(0, -30), (0, 30), (-30, 0), (30, 0), (-23, -23), (23, -23), (-23, 23), (23, 23)], float)
_SYMBOL = 22
"""The room that a source's symbol wants round its centre."""

_STRAY = 20
"""A bus this many times further out than nine tenths of them has a placeholder, such as (0, 0)."""


@dataclass(frozen=True, eq=False)
class Layout:
    name: str
    paths: tuple[str, ...]
    """By block: its lines, as SVG path data."""
    anchors: tuple[Point, ...]
    """By block: where its label goes."""
    buses: Floats
    """Shape (buses, 2)."""
    branches: Mapping[str, Point]
    """Where a fault on a branch is marked, for those that are drawn."""
    switches: Mapping[str, Point]
    segments: Floats
    """Shape (n, 2, 2): the ends of every straight piece of line, for symbols to keep clear of."""

    def stalks(self, buses: Iterable[int]) -> list[Point]:
        """For a symbol at each bus: the offset, in pixels, at which it covers least."""
        taken = np.array([(xy, xy) for xy in self.switches.values()]).reshape(-1, 2, 2)
        stalks = []
        for bus in buses:
            heads = self.buses[bus] + _STALKS
            room = np.minimum(distance(heads, self.segments), distance(heads, taken) - _SYMBOL / 2)
            best = int(np.minimum(room, _SYMBOL).round().argmax())
            stalks.append(point(_STALKS[best]))
            taken = np.concatenate([taken, [(heads[best], heads[best])]])
        return stalks


def distance(places: Floats, segments: Floats) -> Floats:
    """From each place to the nearest segment."""
    start, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    offset = places[:, None] - start
    share = ((offset * along).sum(axis=2) / np.maximum(np.square(along).sum(axis=1), 1e-9)).clip(0, 1)
    nearest: Floats = np.linalg.norm(offset - share[..., None] * along, axis=2).min(axis=1, initial=np.inf)
    return nearest


def point(xy: Floats) -> Point:
    return round(float(xy[0]), 1), round(float(xy[1]), 1)


def path_data(segments: Iterable[Segment]) -> str:
    """Join segments into runs: the dashes of a dead line would start afresh on each, and look solid."""
    onward: dict[Point, list[Point]] = defaultdict(list)
    for start, end in dict.fromkeys(segments):
        if start != end:
            onward[start].append(end)
    ends = {end for points in onward.values() for end in points}
    runs = []
    for start in sorted(onward, key=lambda start: start in ends):
        while onward[start]:
            run = [start]
            while onward.get(run[-1]):
                run.append(onward[run[-1]].pop())
            runs.append("M" + " ".join(f"{x:g},{y:g}" for x, y in run))
    return "".join(runs)


def _surveyed(feeder: Feeder) -> dict[int, Floats]:
    given = {bus: xy for bus, xy in feeder.network.coordinates.items() if np.isfinite(xy).all()}
    if not given:
        return {}
    xy = np.array(list(given.values()), dtype=float)
    reach = np.abs(xy - np.median(xy, axis=0)).max(axis=1)
    near = reach <= _STRAY * np.quantile(reach, 0.9, method="lower")
    return {bus: place for bus, place, keep in zip(given, xy, near, strict=True) if keep}


def _fitted(feeder: Feeder, surveyed: dict[int, Floats]) -> Floats:
    """Every bus in the frame, north up. One with no coordinates stands on its nearest neighbour."""
    graph = nx.empty_graph(len(feeder.network.buses))
    graph.add_edges_from((b.buses[0], bus) for b in feeder.network.branches for bus in b.buses[1:])
    known = np.array(list(surveyed.values()))
    xy = np.tile(known.min(axis=0), (len(graph), 1))
    xy[list(surveyed)] = known
    graph.add_edges_from((-1, bus) for bus in surveyed)
    for parent, bus in nx.bfs_edges(graph, -1):
        if parent >= 0:
            xy[bus] = xy[parent]
    low, high = known.min(axis=0), known.max(axis=0)
    scale = 1 / ((high - low) / (WIDTH, HEIGHT)).max()
    fitted: Floats = (xy - (low + high) / 2) * (scale, -scale) + (WIDTH / 2, HEIGHT / 2)
    return fitted


def _central(places: Floats) -> Point:
    return point(places[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()])


def geographic(feeder: Feeder) -> Layout | None:
    """None unless the model's coordinates place most of the blocks."""
    surveyed = _surveyed(feeder)
    placed = {feeder.bus_block[bus] for bus in surveyed}
    if len({tuple(xy) for xy in surveyed.values()}) < 2 or len(placed) < 0.6 * len(feeder.blocks):
        return None
    xy = _fitted(feeder, surveyed)
    spots = [point(place) for place in xy]
    segments: list[list[Segment]] = [[] for _ in feeder.blocks]
    branches, switches = {}, {}
    for branch in feeder.network.branches:
        first, last = branch.buses[0], branch.buses[-1]
        branches[branch.name] = middle = point((xy[first] + xy[last]) / 2)
        if switch := feeder.switches.get(branch.name):
            # Drawn at mid-span to keep it clear of the bus, so a fault on its line is marked beyond it.
            switches[branch.name] = middle
            branches[branch.name] = point((xy[first] + 4 * xy[last]) / 5)
            segments[switch.blocks[0]].append((spots[first], middle))
            segments[switch.blocks[1]].append((middle, spots[last]))
        elif branch.closed:
            segments[feeder.bus_block[first]] += [(spots[first], spots[bus]) for bus in branch.buses[1:]]
    anchors = tuple(_central(xy[list(block.buses)]) for block in feeder.blocks)
    drawn = np.array([segment for block in segments for segment in block]).reshape(-1, 2, 2)
    return Layout("Map", tuple(map(path_data, segments)), anchors, xy, branches, switches, drawn)
