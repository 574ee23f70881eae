"""The feeder at one moment: what is known, what is live, and what must be left alone."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

from ssr.controller.state.persistent import Memory, Trip
from ssr.controller.state.telemetry import POINTS, Telemetry
from ssr.controller.state.topology import Grid, Tree
from ssr.formulation.state.snapshot import UnitMode

LIVE_PU = 0.5


@dataclass(frozen=True)
class Picture:
    closed: frozenset[str]
    unknown: frozenset[str]
    """Switches, loads, capacitors, units and substations."""
    substations: frozenset[str]
    """Those known to be live."""
    running: Mapping[str, UnitMode]
    unavailable: frozenset[str]
    energised: Mapping[int, str]
    """The source of each block known to be live."""
    doubtful: frozenset[int]
    """The other blocks that may be live."""
    backfed: frozenset[int]
    """Dead by the switches, yet a bus there has voltage."""
    faults: frozenset[str]
    faulted: frozenset[int]
    tags: frozenset[str]
    held: Mapping[int, str]
    locked: Mapping[str, str]
    lockouts: frozenset[str]
    """The open switches that report one."""

    def facts(self) -> tuple[Any, ...]:
        """All that a plan rests on, measurements apart."""
        return (
            *(self.closed, self.unknown, self.substations, self.running, self.unavailable),
            *(self.faults, self.held, self.locked),
        )

    def is_open(self, device: str) -> bool:
        return device not in self.closed and device not in self.unknown

    def forming(self) -> list[str]:
        return sorted(name for name, mode in self.running.items() if mode == "forming")


def trip_tree(grid: Grid, trip: Trip) -> Tree:
    block_of = grid.feeder.block_of
    return Tree(
        {feed: block_of[name] for feed, name in trip.enters.items()},
        {block_of[name]: tuple(switches) for name, switches in trip.leaves.items()},
    )


class Painter:
    """Makes the picture from telemetry and memory, and keeps the time at which each block went dead."""

    def __init__(self, grid: Grid, telemetry: Telemetry, memory: Memory) -> None:
        self._grid, self._feeder, self._telemetry, self._memory = grid, grid.feeder, telemetry, memory
        self.dead_since: dict[int, float] = {}
        self.buses: set[str] = set()
        """Those that report their voltage."""

    def paint(self, now: float) -> Picture:
        feeder, memory = self._feeder, self._memory
        on, unknown = self._states()
        closed = frozenset(on.difference(feeder.units, feeder.substations))
        substations = frozenset(on.intersection(feeder.substations))
        moving = {name for name, intent in memory.intents.items() if intent.state == "in_flight"}
        may_conduct = closed | unknown | moving
        running = self._modes(sorted(on.intersection(feeder.units)), substations | unknown, may_conduct)
        sources = [*sorted(substations), *(name for name, mode in running.items() if mode == "forming")]
        energised: dict[int, str] = {}
        for source in reversed(sources):
            energised.update(dict.fromkeys(self._grid.reach(self._grid.ends(source), closed), source))
        may_be_live = self._grid.reach([*energised, *self._possible_sources(unknown)], may_conduct)
        dead = (block for block in range(len(feeder.blocks)) if block not in may_be_live)
        self.dead_since = {block: self.dead_since.get(block, now) for block in dead}
        backfed = frozenset(feeder.block_of[bus] for bus in self.buses if self.backfeeds(bus))
        doubtful = frozenset((may_be_live | self._grid.reach(backfed, may_conduct)).difference(energised))
        faulted = frozenset(self._blocks_at_risk(memory.faults.keys(), closed | unknown))
        lockouts = frozenset(
            name for name in feeder.switches if name not in closed and self._telemetry.value(name, "lockout")
        )
        return Picture(
            closed=closed,
            unknown=unknown,
            substations=substations,
            running=running,
            unavailable=frozenset(filter(self._unavailable, feeder.units)),
            energised=energised,
            doubtful=doubtful,
            backfed=backfed,
            faults=frozenset(memory.faults),
            faulted=faulted,
            tags=frozenset(memory.tags),
            held=self._held(closed | unknown),
            locked=self._locked(unknown, lockouts),
            lockouts=lockouts,
        )

    def backfeeds(self, bus: str) -> bool:
        since = self.dead_since.get(self._feeder.block_of[bus])
        reading = self._telemetry.reading(bus, "voltage_pu")
        if since is None or reading is None or reading.value < LIVE_PU:
            return False
        return reading.standing or reading.at > since

    def _states(self) -> tuple[set[str], frozenset[str]]:
        """The devices that are closed, running or live; and those of which we cannot say."""
        on, unknown = set(), set()
        for name, kind in self._grid.kinds.items():
            if kind == "regulator":
                continue
            state = self._telemetry.value(name, POINTS[kind][0])
            intent = self._memory.intents.get(name)
            if intent and intent.state == "unanswered":
                unknown.add(name)
            elif state:
                on.add(name)
            elif state is None and not self._out_of_service(name):
                unknown.add(name)
        return on, frozenset(unknown)

    def _out_of_service(self, name: str) -> bool:
        """A unit that the site file rules out need not report."""
        unit = self._feeder.units.get(name)
        return unit is not None and not unit.spec.available and name not in self._telemetry.points

    def _unavailable(self, unit: str) -> bool:
        return not self._feeder.units[unit].spec.available or self._telemetry.last(unit, "available") is False

    def _modes(self, units: list[str], grids: Set[str], may_conduct: Set[str]) -> dict[str, UnitMode]:
        """With no mode reported, ours is as we started it. Another's forms if nothing else feeds its bus."""
        modes: dict[str, UnitMode] = {}
        for name in units:
            if reported := self._telemetry.value(name, "mode"):
                modes[name] = reported
            elif (last := self._memory.running.get(name)) and (
                last == "forming" or name in self._memory.started
            ):
                modes[name] = last
        for name in (name for name in units if name not in modes):
            unit = self._feeder.units[name]
            others = [
                *(grids & self._feeder.substations.keys()),
                *(n for n in modes if modes[n] == "forming"),
            ]
            fed = unit.block in self._grid.reach(self._grid.blocks(others), may_conduct)
            modes[name] = "forming" if unit.spec.black_start and not fed else "following"
        return dict(sorted(modes.items()))

    def _possible_sources(self, unknown: Set[str]) -> Iterator[int]:
        yield from (block for name, block in self._feeder.substations.items() if name in unknown)
        yield from (
            u.block for name, u in self._feeder.units.items() if name in unknown and u.spec.black_start
        )

    def _blocks_at_risk(self, elements: Set[str], connected: Set[str]) -> Iterator[int]:
        """A unit has its own breaker, and so has a switchable load: open, it leaves the block clear."""
        for name in elements:
            if name not in self._feeder.units and (name not in self._feeder.switchable or name in connected):
                yield self._feeder.block_of[name]

    def _held(self, connected: Set[str]) -> dict[int, str]:
        grid, memory = self._grid, self._memory
        held = dict.fromkeys(grid.spare - grid.blocks(memory.released), "dead in the model")
        for trip in memory.trips.values():
            tree = trip_tree(grid, trip)
            for switch in sorted(trip.waiting):
                held |= dict.fromkeys(tree.below(switch), f"awaiting the fault indicator of {switch}")
        for device, hold in memory.holds.items():
            held |= dict.fromkeys(grid.blocks(hold.blocks), f"someone opened {device}")
        for name in sorted(memory.tags):
            held |= dict.fromkeys(self._blocks_at_risk({name}, connected), f"tagged at {name}")
        return held

    def _locked(self, unknown: Set[str], lockouts: Set[str]) -> dict[str, str]:
        grid, memory = self._grid, self._memory
        locked = dict.fromkeys(sorted(lockouts - memory.explained), "locked out for no known fault")
        for name, kind in grid.kinds.items():
            if name in memory.tags:
                locked[name] = "tagged"
            elif name in memory.given_up:
                locked[name] = "given up"
            elif self._telemetry.last(name, "local"):
                locked[name] = "in local control"
            elif self._telemetry.is_bad(name, "local"):
                locked[name] = "perhaps in local control"
            elif name in memory.holds:
                locked[name] = "opened by someone"
            elif name in unknown:
                locked[name] = "of unknown state"
            elif name in self._feeder.remote_taps and self._telemetry.value(name, "tap") is None:
                locked[name] = "not reporting its tap"
            elif kind == "load" and name not in grid.normally_closed and name not in memory.abnormal:
                locked[name] = "off in the model"
        return locked
