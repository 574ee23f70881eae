"""What is live, what is faulted, and what must stay dead, on the graph of bus blocks."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ssr.formulation.feeder.feeder import Feeder, Switch
from ssr.formulation.state.snapshot import Snapshot, UnitState

Limit = Literal[
    "fault",
    "held",
    "inhibit",
    "unknown",
    "locked",
    "manual",
    "no_path",
    "rating",
    "voltage",
    "protection",
    "capacity",
    "reactive",
    "unbalance",
    "load_step",
    "ramp",
    "minimum",
    "reserve",
    "energy",
    "precedence",
    "check",
    "later",
]
"""Why a load is dark, in one word. docs/reference/formulation.md explains each."""


@dataclass(frozen=True, slots=True)
class Feed:
    """How a live block gets its supply. A source's own block has no switch."""

    source: str
    switch: Switch | None


@dataclass(frozen=True, slots=True)
class Bar:
    """Why a block must stay dead."""

    limit: Limit
    reason: str
    device: str = ""


def neighbours(feeder: Feeder, block: int) -> Iterator[tuple[Switch, int]]:
    for name in feeder.blocks[block].switches:
        switch = feeder.switches[name]
        if switch.blocks[0] != switch.blocks[1]:
            yield switch, far_end(switch, block)


def far_end(switch: Switch, block: int) -> int:
    return switch.blocks[switch.blocks[0] == block]


def operable(snapshot: Snapshot, device: str) -> bool:
    return device not in snapshot.locked and device not in snapshot.unknown


def runs(snapshot: Snapshot, unit: str) -> bool:
    state = snapshot.units.get(unit)
    return state is not None and state.mode is not None and state.ready_in_s is None


def feeds(feeder: Feeder, snapshot: Snapshot) -> dict[int, Feed]:
    """Every live block, each after the block that feeds it."""
    roots = [(name, block) for name, block in feeder.substations.items() if name in snapshot.live_substations]
    roots += [
        (name, unit.block)
        for name, unit in feeder.units.items()
        if runs(snapshot, name) and snapshot.units[name].mode == "forming"
    ]
    found: dict[int, Feed] = {}
    for source, root in roots:
        if root in found:
            continue
        found[root] = Feed(source, None)
        queue = deque([root])
        while queue:
            for switch, other in neighbours(feeder, queue.popleft()):
                if other not in found and switch.name in snapshot.closed:
                    found[other] = Feed(source, switch)
                    queue.append(other)
    return found


def normal_closed(feeder: Feeder, snapshot: Snapshot) -> frozenset[str]:
    """The switches, loads and capacitors that are closed in the configuration to return to."""
    if snapshot.normal is not None:
        return snapshot.normal
    shunts = {name for name in feeder.switchable if feeder.network.shunts[feeder.shunts[name]].closed}
    return frozenset(shunts | {name for name, switch in feeder.switches.items() if switch.normally_closed})


def fed_through(live: Mapping[int, Feed], devices: Collection[str]) -> dict[int, frozenset[str]]:
    """By live block: those of these switches and sources that carry its supply."""
    found: dict[int, frozenset[str]] = {}
    for block, feed in live.items():
        above = found[far_end(feed.switch, block)] if feed.switch else frozenset()
        device = feed.switch.name if feed.switch else feed.source
        found[block] = above | {device} if device in devices else above
    return found


def feeder_heads(feeder: Feeder, snapshot: Snapshot, substation: str) -> set[str]:
    """The switches by which the normal paths leave a substation and its bare buses."""
    normal, station, heads = normal_closed(feeder, snapshot), [feeder.substations[substation]], set()
    for block in station:
        for switch, far in neighbours(feeder, block):
            if far not in station and switch.name in normal and not feeder.blocks[far].load_kw:
                station.append(far)
            elif far not in station:
                heads.add(switch.name)
    return heads


def upstream(live: Mapping[int, Feed], block: int) -> Iterator[int]:
    """A live block, and each that feeds it in turn."""
    yield block
    while switch := live[block].switch:
        yield (block := far_end(switch, block))


def feeding_any(live: Mapping[int, Feed], blocks: Iterable[int]) -> set[int]:
    """Those of these blocks that are live, and all that feed them."""
    found = live.keys() & set(blocks)
    for block, feed in reversed(list(live.items())):
        if feed.switch and block in found:
            found.add(far_end(feed.switch, block))
    return found


def energised(feeder: Feeder, snapshot: Snapshot) -> dict[int, str]:
    """The source of every live block."""
    return {block: feed.source for block, feed in feeds(feeder, snapshot).items()}


def faulted_blocks(feeder: Feeder, snapshot: Snapshot) -> dict[int, str]:
    """Each block with a fault, and the element. A failed device that can be switched off spares it."""
    found: dict[int, str] = {}
    for element in sorted(snapshot.faults):
        if element in feeder.units:
            spared = element not in snapshot.unknown
        elif element in feeder.switchable:
            is_open = element not in snapshot.closed and element not in snapshot.unknown
            spared = is_open or operable(snapshot, element)
        else:
            spared = False
        if not spared:
            found.setdefault(feeder.block_of[element], element)
    return found


def fault_zones(feeder: Feeder, snapshot: Snapshot) -> dict[int, Bar]:
    """The faulted blocks, widened to the nearest switches that work."""
    live = feeds(feeder, snapshot)
    grid = {feeder.substations[name] for name in snapshot.live_substations}
    faulted = faulted_blocks(feeder, snapshot)
    zone = {
        block: Bar("fault", f"in the block faulted at {element}", element)
        for block, element in faulted.items()
    }
    queue = deque(faulted.items())
    while queue:
        block, element = queue.popleft()
        for switch, other in neighbours(feeder, block):
            stuck = switch.name in snapshot.closed and not operable(snapshot, switch.name)
            doubtful = switch.name in snapshot.unknown and other not in live
            if other not in zone and other not in grid and (stuck or doubtful):
                reason = f"joined to the fault at {element} by {switch.name}, which cannot be opened"
                zone[other] = Bar("fault", reason, element)
                queue.append((other, element))
    return zone


def isolated(feeder: Feeder, snapshot: Snapshot) -> Snapshot:
    """The state once every fault is cut off, and every unit that has failed or lost its supply is stopped."""
    zone = fault_zones(feeder, snapshot)
    edge = {switch.name for block in zone for switch, other in neighbours(feeder, block) if other not in zone}
    faulted = faulted_blocks(feeder, snapshot)
    between = {s.name for block in faulted for s, other in neighbours(feeder, block) if other in faulted}
    opened = {
        name for name in edge | between | (snapshot.faults & feeder.switchable) if operable(snapshot, name)
    }
    lost = {name for name, block in feeder.substations.items() if block in faulted}
    cut = replace(
        snapshot, closed=snapshot.closed - opened, live_substations=snapshot.live_substations - lost
    )
    cut = stopped(cut, {n for n, unit in feeder.units.items() if unit.block in zone or n in snapshot.faults})
    return stopped(cut, stranded_followers(feeder, cut))


def stranded_followers(feeder: Feeder, snapshot: Snapshot) -> set[str]:
    live = feeds(feeder, snapshot)
    return {
        name
        for name, state in snapshot.units.items()
        if state.mode == "following" and feeder.units[name].block not in live
    }


def stopped(snapshot: Snapshot, names: set[str]) -> Snapshot:
    units = {
        name: UnitState(available=state.available, soc=state.soc)
        if name in names and state.mode and operable(snapshot, name)
        else state
        for name, state in snapshot.units.items()
    }
    return replace(snapshot, units=units)


def barred(feeder: Feeder, snapshot: Snapshot, live: Mapping[int, object]) -> dict[int, Bar]:
    """The dead blocks that no plan may energise. Where there are several reasons, the gravest is kept."""
    bars: dict[int, Bar] = {}
    for name in sorted(snapshot.unknown):
        if name in feeder.switches:
            for block in feeder.switches[name].blocks:
                bars[block] = Bar("unknown", f"beside {name}, whose position is unknown", name)
        elif name in feeder.units:
            bars[feeder.units[name].block] = Bar("unknown", f"beside {name}, whose state is unknown", name)
    for name in stranded_followers(feeder, snapshot):
        bars[feeder.units[name].block] = Bar(
            "locked", f"beside {name}, which runs and cannot be stopped", name
        )
    for name, block in feeder.substations.items():
        bars[block] = Bar(
            "no_path", f"in the block of {name}, which is lost and must not be fed backwards", name
        )
    bars |= {block: Bar("held", f"held: {reason}") for block, reason in snapshot.held.items()}
    bars |= fault_zones(feeder, snapshot)
    return {block: bar for block, bar in bars.items() if block not in live}
