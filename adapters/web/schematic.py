"""The blocks laid out as a tree, supply on the left, with the ties as arcs. It needs no coordinates."""

from collections.abc import Iterable

import networkx as nx
import numpy as np

from ssr.adapters.web.layout import HEIGHT, WIDTH, Layout, Point, distance, point
from ssr.formulation.arrays import Floats
from ssr.formulation.feeder.feeder import Feeder, Switch

_WIDEST_CELL = (240.0, 170.0)
_BOWS = (20, -20, 40, -40, 70, -70, 110, -110)
_HALF_ARC = 8
_CLEAR = 14
"""A tie this far from a line cannot be taken for it."""


def _tree(feeder: Feeder) -> nx.DiGraph:
    """Each block under the one that normally feeds it; block −1 stands above the roots."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(len(feeder.blocks)))
    for switch in feeder.switches.values():
        graph.add_edge(*switch.blocks, weight=0 if switch.normally_closed else 1, switch=switch.name)
    forest = nx.Graph(nx.minimum_spanning_tree(graph))
    fed = [*feeder.substations.values(), *(unit.block for unit in feeder.units.values())]
    tree = nx.DiGraph()
    for root in (*fed, *range(len(feeder.blocks))):
        if root not in tree:
            tree.add_edge(-1, root)
            tree.add_edges_from((a, b, forest.edges[a, b]) for a, b in nx.bfs_edges(forest, root))
    return tree


def _cells(tree: nx.DiGraph) -> Floats:
    """The column and row of each block. The longest run keeps its row, and laterals tuck in below."""
    column = nx.single_source_shortest_path_length(tree, -1)
    reach = dict(column)
    for parent, block in reversed(list(nx.bfs_edges(tree, -1))):
        reach[parent] = max(reach[parent], reach[block])
    cells = np.zeros((len(tree) - 1, 2))
    floor = np.full(reach[-1] + 1, -1)
    waiting = list(tree[-1])[::-1]
    while waiting:
        block = waiting.pop()
        span = slice(column[block] - 1, reach[block] + 1)
        floor[span] = row = floor[span].max() + 1
        while True:
            cells[block] = column[block], row
            children = sorted(tree[block], key=reach.__getitem__)
            if not children:
                break
            block = children.pop()
            waiting += children
    return cells


def _line(places: Iterable[Floats]) -> str:
    return "M" + " ".join("{:g},{:g}".format(*point(place)) for place in places)


def _arc(first: Floats, second: Floats, drawn: Floats, switches: Floats) -> Floats:
    """Points along a tie, bowed to whichever side keeps it clearest of what is drawn."""
    along = second - first
    length = float(np.hypot(*along))
    across = np.array([along[1], -along[0]]) / length if length else np.array([0.6, -0.8])
    share = np.linspace(0, 1, 2 * _HALF_ARC + 1)[:, None]
    arcs: list[Floats] = [first + share * along + 4 * share * (1 - share) * across * bow for bow in _BOWS]

    def clearance(arc: Floats) -> float:
        room = np.minimum(distance(arc, drawn), _CLEAR)
        outside = (np.abs(arc - (WIDTH / 2, HEIGHT / 2)) > (WIDTH / 2 + 30, HEIGHT / 2 + 30)).any()
        # A tie through another switch's symbol would seem to pass through that switch.
        apart = distance(switches, np.stack([arc[:-1], arc[1:]], axis=1)).min(initial=_CLEAR)
        return -np.inf if outside else round(float(room.mean() + room[_HALF_ARC] + 2 * apart))

    return max(arcs, key=clearance)


def _in_tree(tree: nx.DiGraph, switch: Switch) -> tuple[int, int] | None:
    for ends in (switch.blocks, switch.blocks[::-1]):
        if tree.get_edge_data(*ends, {}).get("switch") == switch.name:
            return ends
    return None


def schematic(feeder: Feeder) -> Layout:
    tree = _tree(feeder)
    cells = _cells(tree)
    low, high = cells.min(axis=0), cells.max(axis=0)
    cell = np.minimum((WIDTH, HEIGHT) / np.maximum(high - low, 1), _WIDEST_CELL)
    xy = (cells - (low + high) / 2) * cell + (WIDTH / 2, HEIGHT / 2)
    half_bar = np.array([0, min(cell[1] / 4, 10)])
    paths = [_line([place - half_bar, place + half_bar]) for place in xy]
    switches: dict[str, Point] = {}
    drawn = np.zeros((0, 2, 2))
    for switch in sorted(feeder.switches.values(), key=lambda switch: not _in_tree(tree, switch)):
        if ends := _in_tree(tree, switch):
            corner = np.array([xy[ends[0], 0], xy[ends[1], 1]])
            route, at = np.array([xy[ends[0]], corner, (corner + xy[ends[1]]) / 2, xy[ends[1]]]), 2
        else:
            ends = switch.blocks
            placed = np.array(list(switches.values())).reshape(-1, 2)
            route, at = _arc(xy[ends[0]], xy[ends[1]], drawn, placed), _HALF_ARC
        switches[switch.name] = point(route[at])
        paths[ends[0]] += _line(route[: at + 1])
        paths[ends[1]] += _line(route[at:])
        drawn = np.concatenate([drawn, np.stack([route[:-1], route[1:]], axis=1)])
    anchors = tuple(map(point, xy))
    return Layout("Schematic", tuple(paths), anchors, xy[feeder.bus_block], {}, switches, drawn)
