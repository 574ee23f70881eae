"""The blocks laid out as a tree, supply on the left, with the ties as arcs. It needs no coordinates."""

from collections import defaultdict

import networkx as nx
import numpy as np

from adapters.web.layout import HEIGHT, WIDTH, Layout, Point, point
from formulation.arrays import Floats
from formulation.feeder import Feeder, Switch

_WIDEST_CELL = (130.0, 70.0)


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


def _pair(xy: Floats) -> str:
    return "{:g},{:g}".format(*point(xy))


def _feed(above: Floats, below: Floats) -> tuple[Point, str, str]:
    """The switch's place, and the line on each side of it."""
    corner = np.array([above[0], below[1]])
    middle = (corner + below) / 2
    return (
        point(middle),
        f"M{_pair(above)} {_pair(corner)} {_pair(middle)}",
        f"M{_pair(middle)} {_pair(below)}",
    )


def _tie(first: Floats, second: Floats, bulge: float) -> tuple[Point, str, str]:
    along = second - first
    length = float(np.hypot(*along))
    across = np.array([along[1], -along[0]]) / length if length else np.array([0.6, -0.8])
    middle = (first + second) / 2 + across * bulge
    halves = [
        f"M{_pair(end)}Q{_pair((end + middle) / 2 + across * bulge / 2)} {_pair(middle)}"
        for end in (first, second)
    ]
    return point(middle), halves[0], halves[1]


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
    paths = [f"M{_pair(place - half_bar)} {_pair(place + half_bar)}" for place in xy]
    switches = {}
    parallel: dict[frozenset[int], int] = defaultdict(int)
    for name, switch in feeder.switches.items():
        if ends := _in_tree(tree, switch):
            switches[name], near, far = _feed(xy[ends[0]], xy[ends[1]])
        else:
            ends = switch.blocks
            parallel[frozenset(ends)] += 1
            bulge = 0.45 * cell.min() * parallel[frozenset(ends)]
            switches[name], near, far = _tie(xy[ends[0]], xy[ends[1]], bulge)
        paths[ends[0]] += near
        paths[ends[1]] += far
    return Layout("Schematic", tuple(paths), tuple(map(point, xy)), xy[feeder.bus_block], {}, switches)
