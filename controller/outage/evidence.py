"""Gather the evidence on each opening of a disturbance. Nothing from another disturbance is let in."""

import math
from collections.abc import Iterable, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from ssr.controller.events import TripCause
from ssr.controller.outage.causes import RECLOSING_S, Rule, rule_for
from ssr.controller.outage.disturbance import NEARLY_ALL, OUT_OF_ORDER_S, Disturbance
from ssr.controller.outage.indicators import Indicators
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Evidence
from ssr.controller.state.topology import Tree

SAME_SCAN_S = 0.02
"""The time stamps of one scan may be this far apart."""


@dataclass(frozen=True, eq=False)
class Finding:
    device: str
    ts: float
    evidence: Evidence
    dark: frozenset[int] = frozenset()
    branch: Tree | None = None
    """What it fed at the time, if it had a source."""
    source: str | None = None
    unheard: frozenset[str] = frozenset()
    looped: frozenset[int] = frozenset()
    """The blocks of the branch that had a second feed."""

    @cached_property
    def rule(self) -> Rule:
        return rule_for(self.evidence)

    def out_of_time(self) -> "Finding":
        return replace(self, evidence=replace(self.evidence, open_s=RECLOSING_S))


def gather(state: State, disturbance: Disturbance, indicators: Indicators) -> list[Finding]:
    before_gap = indicators.lit_before_a_gap()
    findings = [_Switch(state, disturbance, name, before_gap).finding() for name in disturbance.opened]
    # An indicator that points back clears what is behind it, but only if the fault shows elsewhere.
    back = {name for name in disturbance.lit if indicators.points_back(disturbance.tree, name)}
    if any(each.evidence.lit.keys() - back or each.evidence.reported for each in findings):
        findings = [replace(f, evidence=replace(f.evidence, backfed=f.device in back)) for f in findings]
    loads = (name for name, kind in state.grid.kinds.items() if kind == "load" and state.was_closed(name))
    return findings + [
        _Load(state, disturbance, name).finding() for name in filter(state.status.is_open, loads)
    ]


class _Device:
    def __init__(self, state: State, disturbance: Disturbance, device: str) -> None:
        self._state, self._memory, self._disturbance, self._device = state, state.memory, disturbance, device
        self._ts, self._ends = disturbance.time_of(device), state.grid.ends(device)
        self._watched = device in state.memory.opened_at

    def _common(self) -> Evidence:
        state, memory, device, status = self._state, self._memory, self._device, self._state.status
        lost = state.feeder.substations.keys() - status.substations - status.unknown
        # One that was silent while all around it let go will have opened with the others.
        was_unheard = any(device in opening.unheard for opening in memory.openings)
        return Evidence(
            tagged=device in memory.tags or memory.opened_under.get(device) == "tag",
            local=device not in state.feeder.units and bool(state.telemetry.last(device, "local")),
            source_lost=was_unheard,
            let_go=self._disturbance.let_go.issuperset(self._disturbance.dark(self._ends) or self._ends),
            watched=self._watched,
            open_s=round(state.now - self._ts, 3),
            first_start=memory.settled_at is None and not self._watched,
            site_dark=self._disturbance.site_dark,
            outage_known=bool(memory.reported or lost or not state.feeder.substations),
        )


class _Load(_Device):
    """Its breaker may drop out with its supply, or clear its own fault."""

    def finding(self) -> Finding:
        state, disturbance, block, common = self._state, self._disturbance, self._ends[0], self._common()
        cut_at = (disturbance.opened[name] for name, blocks in disturbance.fed.items() if block in blocks)
        evidence = replace(
            common,
            reported=(self._device,) if self._device in self._memory.reported else (),
            supply_dark=block not in state.status.energised,
            let_go=common.let_go or any(abs(at - self._ts) <= state.moment_s for at in cut_at),
        )
        return Finding(self._device, self._ts, evidence)


class _Switch(_Device):
    """A switch, or a source."""

    def __init__(self, state: State, disturbance: Disturbance, device: str, before_gap: Set[str]) -> None:
        super().__init__(state, disturbance, device)
        self._is_source = device not in state.feeder.switches
        self._path = [device, *disturbance.tree.above(device)]
        self._source = self._path[-1]
        # One that was already open passed no current to this.
        earlier = {name for name in disturbance.opened if disturbance.came_first(name, device)}
        self._earlier = earlier
        live = {name for name in disturbance.tree.enters if not disturbance.cuts_off(name)}
        self._branch = (
            disturbance.tree.branch(device, less=earlier | live) if disturbance.cuts_off(device) else None
        )
        self._waited = {
            each.device: each.recorded for each in state.memory.openings if each.cause == "reclosing"
        }
        """Those of an earlier disturbance that may yet reclose, each with when that settled."""
        self._had_supply = self._source in disturbance.sources and earlier.isdisjoint(self._path)
        # One that drops out for loss of voltage does so long after the fault that it saw.
        timed = self._watched and state.telemetry.value(device, "trip_cause") != "loss_of_voltage"
        began = self._ts - state.moment_s if timed else -math.inf
        old = () if self._watched else before_gap
        self._news = {name: at for name, at in disturbance.lit.items() if at >= began and name not in old}
        """The indicators that lit with it, and not for something before."""

    def finding(self) -> Finding:
        state, disturbance, device, common = self._state, self._disturbance, self._device, self._common()
        lit = self._lit()
        lockout = None if device in state.status.closed else state.telemetry.value(device, "lockout")
        others = (
            head for head in disturbance.heads if head in state.feeder.switches and head not in self._waited
        )
        evidence = replace(
            common,
            hot_line="hot_line" in (self._memory.inhibits.get(device), self._memory.opened_under.get(device)),
            trip_cause=self._trip_cause(),
            lockout=lockout,
            indicator=self._indicator,
            lit=lit,
            reported=self._reported(),
            closings=self._closings(tripped=bool(lit or (lockout and self._indicator != "clear"))),
            source_lost=common.source_lost or self._is_source or self._is_at_failed_source(),
            shedding=self._memory.inhibits.get(self._source) == "load_shed",
            supply_dark=self._supply_dark,
            alone=self._had_supply and all(head in self._path for head in others),
        )
        in_tree = device in disturbance.tree.enters
        dark = disturbance.dark(disturbance.tree.below(device) if in_tree else self._dead_side(lockout))
        area = disturbance.let_go if evidence.site_dark else disturbance.let_go & dark
        silent = state.status.unknown & state.grid.normally_closed
        unheard = frozenset(name for name in silent if area.issuperset(state.grid.ends(name)))
        source = self._source if in_tree else None
        return Finding(device, self._ts, evidence, dark, self._branch, source, unheard, self._looped())

    def _looped(self) -> frozenset[int]:
        if (branch := self._branch) is None:
            return frozenset()
        others = self._disturbance.conducted - branch.enters.keys() - self._earlier
        pairs = (ends for name in others if len(set(ends := self._state.grid.ends(name))) == 2)
        return frozenset(end for ends in pairs for end in ends if end in branch.leaves)

    @cached_property
    def _supply_dark(self) -> bool:
        disturbance = self._disturbance
        above = [name for name in self._path[1:] if name in disturbance.opened]
        was_first = bool(above) and all(disturbance.came_first(self._device, name) for name in above)
        return len(disturbance.dark(self._ends)) == 2 and not was_first

    @cached_property
    def _indicator(self) -> Literal["lit", "clear", "old", "missing"] | None:
        telemetry, device = self._state.telemetry, self._device
        if not telemetry.has(device, "fault_seen") and device not in self._disturbance.lit:
            return None
        if device in self._news:
            return "lit"
        value = telemetry.value(device, "fault_seen")
        return "missing" if value is None else "old" if value else "clear"

    def _lit(self) -> dict[str, float]:
        if (branch := self._branch) is None:
            return {}
        lit = {name: at for name, at in self._news.items() if name in branch.enters}
        if self._indicator != "clear":
            return lit
        # It denies the fault. Those that an opening nearer to the fault accounts for are not its evidence.
        nearer = self._disturbance.opened.keys() - {self._device}
        return {name: at for name, at in lit.items() if nearer.isdisjoint((name, *branch.above(name)))}

    def _trip_cause(self) -> TripCause | None:
        """Relays latch their targets, so one that stood while the switch was closed permits nothing."""
        if (reading := self._state.telemetry.reading(self._device, "trip_cause")) is None:
            return None
        cause: TripCause = reading.value
        old = self._watched and reading.since < self._ts - self._state.moment_s and not self._has_reclosed
        permits = cause in ("overcurrent", "differential") or (
            cause == "loss_of_voltage" and not self._supply_dark
        )
        return None if old and permits else cause

    def _reported(self) -> tuple[str, ...]:
        state, memory, branch = self._state, self._memory, self._branch
        if branch is None or not self._had_supply:
            return ()
        # A report may trail its fault, but must not trail far where the device itself shows no trip.
        denied = self._indicator == "clear" or state.telemetry.value(self._device, "lockout") is False
        within_s = OUT_OF_ORDER_S if denied else state.settle_s

        def at_the_time(*times: float) -> bool:
            if self._watched:
                return any(abs(at - self._ts) <= within_s for at in times)
            # Nobody knows when it opened, so its own indicator outweighs a report from the same gap.
            return memory.settled_at is None or (
                max(times) >= memory.settled_at and self._indicator != "clear"
            )

        return tuple(
            element
            for element, report in sorted(memory.reported.items())
            if element not in state.feeder.units
            and state.feeder.block_of.get(element) in branch.leaves
            and at_the_time(report.ts, report.heard)
            and report.heard <= self._waited.get(self._device, math.inf)
            and (self._indicator != "clear" or state.laterals.on_main_line(element))
        )

    def _closings(self, *, tripped: bool) -> tuple[str, ...]:
        """One that took effect after the trip did not cause it, nor did one whose indicator denies it."""
        state, by = self._state, self._ts + SAME_SCAN_S if self._watched else math.inf
        behind = self._branch.enters.keys() & state.feeder.switches.keys() if self._branch else set()
        closings = tuple(
            name
            for name in sorted(behind & self._memory.closings.keys())
            if (name in self._disturbance.lit or state.telemetry.value(name, "fault_seen") is not False)
            and not ((position := state.reading(name)) and position.value and position.since > by)
        )
        return closings if tripped or self._is_source or self._device in closings else ()

    def _is_at_failed_source(self) -> bool:
        """Whether it is one of the station's own breakers, and opened while its source was off."""
        state, disturbance, source = self._state, self._disturbance, self._source
        breakers = disturbance.breakers_at(source)
        if (
            self._device not in breakers
            or self._has_reclosed
            or (off := disturbance.time_off(source)) is None
        ):
            return False
        if not self._watched:
            # Nobody knows which came first, so one that opened without the others may be a crew's.
            return source in disturbance.failed and sum(
                map(state.status.is_open, breakers)
            ) >= NEARLY_ALL * len(breakers)
        if not off[0] - OUT_OF_ORDER_S <= self._ts <= off[1] + OUT_OF_ORDER_S:
            return False
        if source not in self._memory.lost:
            return True
        # The loss was an earlier disturbance. Undervoltage relays wait a little, and then all act at once.
        times = (disturbance.opened.get(name, math.inf) for name in breakers)
        together = sum(abs(at - self._ts) <= OUT_OF_ORDER_S for at in times)
        within_s = RECLOSING_S if together > 1 else state.settle_s + state.moment_s
        return together >= NEARLY_ALL * len(breakers) and self._ts <= off[0] + within_s

    @property
    def _has_reclosed(self) -> bool:
        """As neither a crew nor a loss of supply makes it do."""
        position = self._state.reading(self._device)
        return self._watched and position is not None and position.since > self._ts

    def _dead_side(self, lockout: bool | None) -> set[int]:
        """It had no source. A crew would work on the side that it normally feeds; a fault, on either."""
        grid = self._state.grid
        ends: Iterable[int] = self._disturbance.dark(self._ends)
        fed = grid.normal.enters.get(self._device)
        if fed is not None and fed in ends and not (lockout or self._indicator == "lit"):
            ends = [fed]
        return grid.reach(ends, self._state.status.closed)
