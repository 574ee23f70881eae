"""A manual switch is never commanded, and a dead-break one moves only with no current through it."""

from dataclasses import replace

from ssr.formulation.feeder.feeder import Feeder, Switch
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import (
    barred,
    fed_through,
    feeding_any,
    feeds,
    neighbours,
    operable,
    runs,
    upstream,
)


def pinned(feeder: Feeder, snapshot: Snapshot) -> set[int]:
    """The live blocks that must not go dark for a moment, for their own sake or for one that they feed.

    Once dark, a block that is held, doubtful, inhibited or has a unit running could not simply be fed again.
    """
    live = feeds(feeder, snapshot)
    tree = {feed.switch.name for feed in live.values() if feed.switch}
    looped = [s.blocks for n, s in feeder.switches.items() if n in snapshot.closed and n not in tree]
    blocks = {block for ends in looped if ends[0] != ends[1] for block in ends}
    blocks |= {block for block, gates in fed_through(live, snapshot.no_pickup).items() if gates}
    blocks |= {
        unit.block
        for name, unit in feeder.units.items()
        if name in snapshot.units and snapshot.units[name].mode
    }
    islanded = {block for block, feed in live.items() if feed.source in feeder.units}
    return feeding_any(live, {*blocks, *islanded, *barred(feeder, snapshot, {})})


class _Currents:
    def __init__(self, feeder: Feeder, snapshot: Snapshot) -> None:
        self._feeder, self._snapshot, self.live = feeder, snapshot, feeds(feeder, snapshot)
        off = feeder.switchable - snapshot.closed - snapshot.unknown
        self._drawing = {feeder.block_of[name] for name in feeder.shunts.keys() - off}
        self._drawing |= {unit.block for name, unit in feeder.units.items() if runs(snapshot, name)}
        self._carrying = feeding_any(self.live, self._drawing)

    def flows(self, switch: Switch) -> bool:
        """Whether moving it would break or make a current."""
        dead = [block for block in switch.blocks if block not in self.live]
        if not dead:
            return not any(self.live[b].switch is switch and b not in self._carrying for b in switch.blocks)
        for block in dead if len(dead) == 1 else ():
            if block in self._drawing:
                return True
            joined = (far for s, far in neighbours(self._feeder, block) if s.name in self._snapshot.closed)
            dead += [far for far in joined if far not in dead]
        return False

    def breaker(self, block: int) -> tuple[str, int] | None:
        """The nearest switch above a live block that can break load, and the block that it feeds."""
        for above in upstream(self.live, block):
            switch = self.live[above].switch
            if switch and not (switch.dead_break or switch.manual) and operable(self._snapshot, switch.name):
                return switch.name, above
        return None


def restricted(feeder: Feeder, snapshot: Snapshot, interrupting: bool, by_hand: bool = False) -> Snapshot:
    """The snapshot with those switches locked that cannot be moved now, unless `by_hand`.

    If `interrupting`, a dead-break switch may be made dead for a moment by the breaker above it.
    """
    locked = {
        name: "only a crew can work it" for name, s in feeder.switches.items() if s.manual and not by_hand
    }
    if dead_break := [switch for switch in feeder.switches.values() if switch.dead_break]:
        now = _Currents(feeder, snapshot)
        # A return stops the islands' units first.
        fed = {
            b
            for b, feed in now.live.items()
            if snapshot.goal != "normal" or feed.source in feeder.substations
        }
        fixed = pinned(feeder, snapshot)
        for switch in filter(now.flows, dead_break):
            breakers = [now.breaker(block) for block in fed.intersection(switch.blocks)]
            if not all(interrupting and breaker and breaker[1] not in fixed for breaker in breakers):
                locked[switch.name] = "it is a dead-break switch, and current would flow"
    return replace(snapshot, locked=locked | dict(snapshot.locked)) if locked else snapshot


def midway(feeder: Feeder, was: Snapshot, now: Snapshot) -> Snapshot:
    """The darkest moment of a step: all that it opens is open, and nothing is yet closed or started."""
    moving = [
        s for name in sorted(was.closed ^ now.closed) if (s := feeder.switches.get(name)) and s.dead_break
    ]
    names = {switch.name for switch in moving}
    units = {name: unit for name, unit in now.units.items() if runs(was, name)}
    dark = replace(now, closed=was.closed & (now.closed | names), units=units)
    for switch in moving:
        currents = _Currents(feeder, dark)
        ends = [block for block in switch.blocks if block in currents.live and currents.flows(switch)]
        if ends and (breaker := currents.breaker(ends[0])):
            dark = replace(dark, closed=dark.closed - {breaker[0]})
        dark = replace(dark, closed=dark.closed - {switch.name})
    return dark
