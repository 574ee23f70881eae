"""A snapshot with what follows from it, and how time moves it on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssr.config.site import Generator
from ssr.formulation.arrays import Bools
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.demand import served_scale
from ssr.formulation.state.operating_point import OperatingPoint
from ssr.formulation.state.snapshot import Snapshot, UnitState
from ssr.formulation.state.switchgear import midway
from ssr.formulation.state.topology import feeds, runs


class State:
    def __init__(self, circuit: Circuit, snapshot: Snapshot) -> None:
        self.circuit, self.snapshot = circuit, snapshot
        feeder = self.feeder = circuit.feeder
        self.feeds = feeds(feeder, snapshot)
        self.live = np.zeros(len(feeder.blocks), bool)
        self.live[list(self.feeds)] = True
        self.connected: Bools = ~circuit.is_switchable | circuit.mask(snapshot.closed | snapshot.unknown)
        self.served: Bools = self.connected & self.live[circuit.shunt_block]
        self.forming: dict[str, float] = {}
        self.following: dict[str, complex] = {}
        for name, unit in feeder.units.items():
            if runs(snapshot, name) and unit.block in self.feeds:
                if self.feeds[unit.block].source == name:
                    self.forming[name] = snapshot.units[name].voltage_pu
                else:
                    self.following[name] = sum(snapshot.units[name].kva, 0j)

    def unit(self, name: str) -> UnitState:
        return self.snapshot.units.get(name, UnitState())

    def source_of(self, block: int) -> str:
        return self.feeds[block].source

    @cached_property
    def islands(self) -> dict[str, tuple[int, ...]]:
        blocks: dict[str, list[int]] = {}
        for block, feed in self.feeds.items():
            blocks.setdefault(feed.source, []).append(block)
        return {source: tuple(sorted(members)) for source, members in blocks.items()}

    def fed_by(self, sources: Iterable[str]) -> Bools:
        """By block."""
        fed = np.zeros_like(self.live)
        for source in sources:
            fed[list(self.islands.get(source, ()))] = True
        return fed

    @cached_property
    def point(self) -> OperatingPoint:
        snapshot = self.snapshot
        return OperatingPoint(
            closed=frozenset(
                name
                for name, switch in self.feeder.switches.items()
                if name in snapshot.closed and self.live[switch.blocks[0]]
            ),
            live=self.live,
            substations=snapshot.live_substations,
            forming=self.forming,
            following=self.following,
            scale=served_scale(self.circuit, snapshot, np.zeros(1))[:, 0] * self.served,
            taps=snapshot.taps,
        )

    def briefly_dark(self, shunts: Bools) -> Snapshot:
        """The snapshot in which these have just been without supply for a step."""
        if not remembers_pickups(self.feeder):
            return self.snapshot
        brief = dict.fromkeys(self.circuit.shunt_names[shunts], self.feeder.site.control.step_s)
        return replace(self.snapshot, dark_s={**self.snapshot.dark_s, **brief})

    def interrupted_by(self, after: "State") -> Bools:
        """By block: those that are live in both states, but dark on the way from one to the other."""
        interrupted = self.live & after.live
        if after.snapshot.closed == self.snapshot.closed and after.islands == self.islands:
            return interrupted & False
        interrupted[list(feeds(self.feeder, midway(self.feeder, self.snapshot, after.snapshot)))] = False
        return interrupted

    def moved_to(self, snapshot: Snapshot) -> "State":
        """The state after switching, with the clocks of what has just been picked up set to zero."""
        after = State(self.circuit, snapshot)
        if not remembers_pickups(self.feeder):
            return after
        moved = self.served & self.interrupted_by(after)[self.circuit.shunt_block]
        fresh = dict.fromkeys(self.circuit.shunt_names[after.served & (moved | ~self.served)], 0.0)
        return State(self.circuit, replace(after.briefly_dark(moved), back_s={**snapshot.back_s, **fresh}))


def remembers_pickups(feeder: Feeder) -> bool:
    return feeder.site.cold_load is not None or feeder.site.solar is not None


def charge(spec: Generator, state: UnitState) -> float:
    return spec.soc if state.soc is None else state.soc


def usable_kwh(spec: Generator, state: UnitState) -> float:
    """The energy above the floor; infinite for a unit with no limit."""
    return np.inf if spec.energy_kwh is None else max(charge(spec, state) - spec.min_soc, 0) * spec.energy_kwh


def drain_kw(spec: Generator, kw: float) -> float:
    """How fast an output empties the store."""
    return max(kw / spec.efficiency, kw * spec.efficiency if spec.kind == "storage" else 0)


def aged(feeder: Feeder, snapshot: Snapshot, output_kw: Mapping[str, float]) -> Snapshot:
    """The snapshot one step later, if nothing is operated and the units give `output_kw`."""
    step_s = feeder.site.control.step_s
    units = {}
    for name, state in snapshot.units.items():
        spec = feeder.units[name].spec
        if state.ready_in_s is not None:
            state = replace(
                state, ready_in_s=state.ready_in_s - step_s if state.ready_in_s > step_s else None
            )
        if spec.energy_kwh and name in output_kw:
            used = drain_kw(spec, output_kw[name]) * step_s / 3600 / spec.energy_kwh
            state = replace(state, soc=min(max(charge(spec, state) - used, 0.0), 1.0))
        units[name] = replace(state, kva=()) if state.mode == "forming" else state
    return replace(
        snapshot,
        units=units,
        resting=frozenset(),
        dark_s={name: s if name in snapshot.back_s else s + step_s for name, s in snapshot.dark_s.items()},
        back_s={name: seconds + step_s for name, seconds in snapshot.back_s.items()},
        solar=tuple((at_s - step_s, share) for at_s, share in snapshot.solar),
    )
