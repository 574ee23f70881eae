"""The return to the normal configuration, by open transition."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import (
    barred,
    far_end,
    fault_zones,
    fed_through,
    feeds,
    neighbours,
    normal_closed,
    operable,
    stopped,
)


def _pinned(present: State) -> set[int]:
    """The live blocks that must keep their present supply: a held or inhibited one, once dark, stays dark."""
    feeder, snapshot = present.feeder, present.snapshot
    usual = normal_closed(feeder, snapshot)
    parents, abnormal = {}, set()
    for block, feed in present.feeds.items():
        if feed.switch:
            parents[block] = far_end(feed.switch, block)
        tied = feed.switch and (feed.switch.name not in usual or parents[block] in abnormal)
        if tied or feed.source in feeder.units:
            abnormal.add(block)
    inhibited = {block for block, gates in fed_through(present.feeds, snapshot.no_pickup).items() if gates}
    pinned = sorted(abnormal & (inhibited | barred(feeder, snapshot, {}).keys()))
    for block in pinned:
        for switch, other in neighbours(feeder, block):
            welded = switch.name in snapshot.closed and not operable(snapshot, switch.name)
            if (welded or parents.get(block) == other) and other in abnormal and other not in pinned:
                pinned.append(other)
    return set(pinned)


def _feeding(present: State) -> tuple[set[int], set[str]]:
    """The blocks that can have their normal supply, and the switches that feed all that stay live."""
    feeder, snapshot = present.feeder, present.snapshot
    bars = {*barred(feeder, snapshot, present.feeds), *fault_zones(feeder, snapshot), *_pinned(present)}
    grid = [feeder.substations[name] for name in sorted(snapshot.live_substations)]
    reached, feeding = set(grid), set()
    usual = normal_closed(feeder, snapshot)
    inhibited = {block for name, block in feeder.substations.items() if name in snapshot.no_pickup}

    def spread(queue: list[int], normal: bool) -> None:
        for block in queue:
            for switch, other in neighbours(feeder, block):
                closed = switch.name in snapshot.closed
                usable = switch.name in usual and (closed or operable(snapshot, switch.name))
                gated = block in inhibited or switch.name in snapshot.no_pickup
                usable = usable and (not gated or (closed and present.live[other]))
                if other not in reached and (
                    usable and other not in bars if normal else closed and present.live[other]
                ):
                    reached.add(other)
                    inhibited.update([other] * gated)
                    feeding.add(switch.name)
                    queue.append(other)

    spread(grid, normal=True)
    normal = set(reached)
    # What cannot go back keeps its island if it can, and else the switch by which it is fed now.
    islands = [block for name in present.forming if (block := feeder.units[name].block) not in normal]
    reached.update(islands)
    spread(islands, normal=False)
    spread(sorted(normal), normal=False)
    return normal, feeding


def returns(present: State) -> Iterator[State]:
    """The normal state; then, should it not hold, the same with ever less load picked up at once."""
    feeder, circuit, snapshot = present.feeder, present.circuit, present.snapshot
    normal, feeding = _feeding(present)
    ends = normal | {block for name in feeding for block in feeder.switches[name].blocks}
    closed, usual = set(snapshot.closed) | feeding, normal_closed(feeder, snapshot)
    for name, switch in feeder.switches.items():
        kept = name in usual and normal.issuperset(switch.blocks)
        if (
            name not in feeding
            and not kept
            and not ends.isdisjoint(switch.blocks)
            and operable(snapshot, name)
        ):
            closed.discard(name)
    units = {name for name, unit in feeder.units.items() if unit.block in normal}
    dark = stopped(replace(snapshot, closed=snapshot.closed & frozenset(closed)), units)
    still = feeds(feeder, dark)
    dark = stopped(dark, {name for name, unit in feeder.units.items() if unit.block not in still})
    between = State(circuit, dark)
    taps = dict(snapshot.taps)
    for name, index in feeder.remote_taps.items():
        if name in taps and feeder.block_of[name] in normal and operable(snapshot, name):
            taps[name] = round(feeder.network.regulators[index].healthy_tap)

    frozen = circuit.mask(frozenset(snapshot.locked) | snapshot.unknown | snapshot.faults)
    inhibited = [block for block, gates in fed_through(present.feeds, snapshot.no_pickup).items() if gates]
    frozen |= np.isin(circuit.shunt_block, inhibited) & circuit.is_load & ~present.served
    ours = circuit.is_switchable & ~frozen & np.isin(circuit.shunt_block, sorted(normal))
    others = closed - set(circuit.shunt_names[ours])
    as_now = circuit.mask(snapshot.closed)
    options = [circuit.mask(usual), np.where(circuit.is_load, present.served, circuit.mask(usual))]
    cold = feeder.site.cold_load
    if cold and (cold.hold_min is not None or cold.decay_min is not None):
        # Cold load that the grid cannot take at once is left open, and is picked up as the excess decays.
        options.append(np.where(circuit.is_load, between.served, as_now))
    # An island that cannot go on with part of its load is stopped, if the rest is only waiting for its step.
    for units_left in (dark, *[stopped(dark, set(feeder.units))] * bool(snapshot.one_feeder_a_step)):
        for on in options:
            chosen = frozenset(others | set(circuit.shunt_names[ours & on]))
            yield present.moved_to(replace(units_left, taps=taps, closed=chosen))
