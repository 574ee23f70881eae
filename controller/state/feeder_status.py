"""The feeder at one moment: what is known, what is live, and what must be left alone."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

from ssr.controller.state.persistent import Memory
from ssr.controller.state.restrictions import Restriction, Restrictions
from ssr.controller.state.telemetry import POINTS, Telemetry
from ssr.controller.state.topology import Grid
from ssr.formulation.state.snapshot import UnitMode

LIVE_PU = 0.5


@dataclass(frozen=True)
class FeederStatus:
    closed: frozenset[str]
    unknown: frozenset[str]
    """Switches, loads, capacitors, units and substations."""
    substations: frozenset[str]
    """Those known to be live."""
    running: Mapping[str, UnitMode]
    unavailable: frozenset[str]
    energised: Mapping[int, str]
    """The source of each block known to be live."""
    presumed_live: frozenset[int]
    """The other blocks that are live if each unknown device is as it last was, or that show voltage."""
    backfed: frozenset[int]
    """Dead by the switches, yet a bus there has voltage."""
    faults: frozenset[str]
    """The elements that are reported faulted, and the name of each block that a fault covers besides."""
    faulted: frozenset[int]
    tags: frozenset[str]
    held: Mapping[int, Restriction]
    """The blocks that are not to be energised."""
    locked: Mapping[str, Restriction]
    """The devices that are not to be operated."""
    no_pickup: Mapping[str, Restriction]
    """The switches and substations through which no load is to be added."""
    lockouts: frozenset[str]
    """The open switches that report one."""
    open_phase: frozenset[str]
    """The switches with only some phases closed, or closed and locked out. They count as closed."""

    def facts(self) -> tuple[Any, ...]:
        """All that a plan rests on, measurements apart."""
        return (
            *(self.closed, self.unknown, self.substations, self.running, self.unavailable),
            *(self.faults, self.held, self.locked, self.no_pickup),
        )

    def is_open(self, device: str) -> bool:
        return device not in self.closed and device not in self.unknown

    def is_dark(self, block: int) -> bool:
        return block not in self.energised and block not in self.presumed_live

    def forming(self) -> list[str]:
        return sorted(name for name, mode in self.running.items() if mode == "forming")


class StatusBuilder:
    """Works the status out from telemetry and memory, and keeps the time at which each block went dead."""

    def __init__(self, grid: Grid, telemetry: Telemetry, memory: Memory) -> None:
        self._grid, self._feeder, self._telemetry, self._memory = grid, grid.feeder, telemetry, memory
        self.revision = 0
        self.dead_since: dict[int, float] = {}
        self.buses: set[str] = set()
        """Those that report their voltage."""
        self.contradicted: Mapping[str, str] = {}
        """The devices whose reported state the flows deny, each with the evidence."""
        self._backfed: frozenset[int] = frozenset()
        self._fed_by = {
            block: name
            for name in self._feeder.substations.keys() & grid.normal.enters.keys()
            for block in grid.normal.below(name)
        }
        self._last_fed_by: dict[int, str] = {}

    def was_closed(self, device: str) -> bool:
        return (device in self._grid.normally_closed) != (device in self._memory.abnormal)

    def hear_bus(self, bus: str) -> None:
        self.buses.add(bus)
        self.revision += self.backfeeds(bus) != (self._feeder.block_of[bus] in self._backfed)

    def contradict(self, devices: Mapping[str, str]) -> None:
        self.revision += devices.keys() != self.contradicted.keys()
        self.contradicted = devices

    def backfeeds(self, bus: str) -> bool:
        since = self.dead_since.get(self._feeder.block_of[bus])
        reading = self._telemetry.reading(bus, "voltage_pu")
        if since is None or reading is None or reading.value < LIVE_PU:
            return False
        return reading.standing or reading.at > since

    def build(self, now: float) -> FeederStatus:
        grid, feeder, memory, value = self._grid, self._feeder, self._memory, self._telemetry.value
        on, unknown = self._states()
        closed = frozenset(on.difference(feeder.units, feeder.substations))
        substations = frozenset(on.intersection(feeder.substations))
        moving = {name for name, intent in memory.intents.items() if intent.state == "in_flight"}
        may_conduct = closed | unknown | moving
        running = self._modes(sorted(on.intersection(feeder.units)), substations | unknown, may_conduct)
        sources = [*sorted(substations), *(name for name, mode in running.items() if mode == "forming")]
        energised: dict[int, str] = {}
        for source in reversed(sources):
            energised.update(dict.fromkeys(grid.reach(grid.ends(source), closed), source))
        self._last_fed_by |= {block: name for block, name in energised.items() if name in substations}
        unknown_sources = set(self._sources_among(unknown))
        may_be_live = grid.reach([*energised, *grid.blocks(unknown_sources)], may_conduct)
        dead = (block for block in range(len(feeder.blocks)) if block not in may_be_live)
        self.dead_since = {block: self.dead_since.get(block, now) for block in dead}
        self._backfed = frozenset(feeder.block_of[bus] for bus in self.buses if self.backfeeds(bus))
        presumed = set(filter(self._presumed_on, unknown))
        supplied = [*energised, *self._backfed, *grid.blocks(presumed & unknown_sources)]
        lockouts = frozenset(name for name in feeder.switches if value(name, "lockout"))
        open_phase = lockouts & closed
        open_phase |= {name for name in feeder.switches if value(name, "closed") == "some_phases"}
        fed_by = (self._fed_by, self._last_fed_by)
        limits = Restrictions(grid, self._telemetry, memory, closed, unknown, energised, open_phase)
        faults, faulted = limits.faults()
        return FeederStatus(
            closed=closed,
            unknown=unknown,
            substations=substations,
            running=running,
            unavailable=frozenset(filter(self._unavailable, feeder.units)),
            energised=energised,
            presumed_live=frozenset(grid.reach(supplied, closed | presumed).difference(energised)),
            backfed=self._backfed,
            faults=faults,
            faulted=faulted,
            tags=frozenset(memory.tags),
            held=limits.held(fed_by),
            locked=limits.locked(lockouts - closed),
            no_pickup=limits.no_pickup(),
            lockouts=lockouts - closed,
            open_phase=open_phase,
        )

    def _states(self) -> tuple[set[str], frozenset[str]]:
        """The devices that are closed, running or live; and those of which we cannot say."""
        memory, on, unknown = self._memory, set(), set()
        for name, kind in self._grid.kinds.items():
            if kind == "regulator":
                continue
            state = self._telemetry.value(name, POINTS[kind][0])
            if name in memory.entered:
                state = memory.entered[name]
            elif state is None and name in self._grid.manual:
                state = self.was_closed(name)
            elif name in self.contradicted:
                # Its feeders prove a substation live. A switch's own transducer may be what is wrong.
                state = (kind == "substation" and name not in memory.lost) or None
            elif name in memory.intents and memory.intents[name].state == "unanswered":
                state = None
            if state:
                on.add(name)
            elif state is None and not self._out_of_service(name):
                unknown.add(name)
        return on, frozenset(unknown)

    def _presumed_on(self, device: str) -> bool:
        """Whether an unknown device was on when last heard, or has been told to be since."""
        memory = self._memory
        if (intent := memory.intents.get(device)) and intent.action.action in ("close", "start"):
            return True
        if device in self._feeder.substations:
            return device not in memory.lost
        return device in memory.running if device in self._feeder.units else self.was_closed(device)

    def _sources_among(self, devices: Set[str]) -> Iterator[str]:
        yield from (name for name in self._feeder.substations if name in devices)
        yield from (name for name, u in self._feeder.units.items() if name in devices and u.spec.black_start)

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
