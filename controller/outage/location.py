"""Where the indicators put a fault."""

from collections.abc import Set
from dataclasses import dataclass

from ssr.controller.state.topology import Tree


@dataclass(frozen=True)
class Evidence:
    """A switch in none of the three sets has a missing or stale indicator."""

    seen: Set[str]
    """Fault current passed."""
    clear: Set[str]
    """It has said, since the trip, that none passed."""
    silent: Set[str] = frozenset()
    """It said so before the trip, and has not reported since."""


@dataclass(frozen=True)
class Zone:
    entry: str
    blocks: frozenset[int]
    waiting: frozenset[str]
    """The silent switches that leave it. If one's report was lost, the fault is really behind it."""


def locate(tree: Tree, head: str, evidence: Evidence) -> list[Zone]:
    """Each zone is entered by a switch that saw the fault, and left by none that did."""
    feeds = list(tree.feeds_from(head))
    passed: set[str] = set()
    zones = []
    for feed in reversed(feeds):
        onward = any(switch in passed for switch in tree.leaves[tree.enters[feed]])
        # Current that was seen further down came this way, unless this indicator denies it.
        if feed in evidence.seen or (onward and feed not in evidence.clear):
            passed.add(feed)
            if not onward:
                zones.append(_widen(tree, feed, evidence))
    return zones


def _widen(tree: Tree, entry: str, evidence: Evidence) -> Zone:
    blocks, waiting = [tree.enters[entry]], set()
    for block in blocks:
        for switch in tree.leaves[block]:
            if switch in evidence.silent:
                waiting.add(switch)
            elif switch not in evidence.clear:
                blocks.append(tree.enters[switch])
    return Zone(entry, frozenset(blocks), frozenset(waiting))
