"""Where the indicators put a fault."""

from dataclasses import dataclass

from ssr.controller.state.persistent import Indications
from ssr.controller.state.topology import Tree


@dataclass(frozen=True)
class Zone:
    entry: str
    blocks: frozenset[int]
    awaited: frozenset[str]
    """The silent switches that leave it. If one's report was lost, the fault is really behind it."""


def locate(tree: Tree, head: str, said: Indications) -> list[Zone]:
    """Each zone is entered by a switch that saw the fault, and left by none that did."""
    passed: set[str] = set()
    zones = []
    for feed in reversed(list(tree.feeds_from(head))):
        onward = any(switch in passed for switch in tree.leaves[tree.enters[feed]])
        # Current that was seen further down came this way, unless this indicator denies it.
        if feed in said.seen or (onward and feed not in said.clear):
            passed.add(feed)
            if not onward:
                zones.append(_widen(tree, feed, said))
    return zones


def _widen(tree: Tree, entry: str, said: Indications) -> Zone:
    blocks, awaited = [tree.enters[entry]], set()
    for block in blocks:
        for switch in tree.leaves[block]:
            if switch in said.silent:
                awaited.add(switch)
            elif switch not in said.clear:
                blocks.append(tree.enters[switch])
    return Zone(entry, frozenset(blocks), frozenset(awaited))
