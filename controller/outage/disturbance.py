"""Compare the feeder as it is with the feeder as it last settled, and gather the evidence on each opening."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from ssr.controller.events import TripCause
from ssr.controller.outage.causes import RECLOSING_S, Rule, rule_for
from ssr.controller.outage.indicators import Indicators
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Evidence, Opening
from ssr.controller.state.topology import Tree

NEARLY_ALL = 0.8
SAME_SCAN_S = 0.02
"""The time stamps of one event may be this far apart."""
_PERMISSIVE = ("overcurrent", "differential", "loss_of_voltage")


@dataclass(frozen=True)
class Finding:
    device: str
    ts: float
    evidence: Evidence
    dark: frozenset[int]
    branch: Tree | None
    """What it fed at the time, if it had a source."""
    source: str | None

    @cached_property
    def rule(self) -> Rule:
        return rule_for(self.evidence)

    def out_of_time(self) -> "Finding":
        return replace(self, evidence=replace(self.evidence, open_s=RECLOSING_S))


def sources(state: State) -> list[str]:
    """What fed the feeder when it last settled, and any substation that has come back since."""
    memory = state.memory
    substations = sorted(state.feeder.substations.keys() - (memory.lost - state.status.substations))
    return [*substations, *(name for name, mode in sorted(memory.running.items()) if mode == "forming")]


def settled_tree(state: State, roots: Iterable[str], also_closed: Iterable[str] = ()) -> Tree:
    before = filter(state.was_closed, state.feeder.switches)
    closed = {*before, *state.status.closed, *also_closed}
    return state.grid.tree({name: state.feeder.block_of[name] for name in roots}, closed)


class Disturbance:
    def __init__(self, state: State, indicators: Indicators) -> None:
        self._state, self._memory, self._grid, self._indicators = state, state.memory, state.grid, indicators
        status = self._status = state.status
        self.lit = indicators.lit()
        self._sources = sources(state)
        on = {*status.substations, *status.running, *status.unknown}
        self._failed = [name for name in self._sources if name not in on]
        opened = [
            name for name in sorted(state.feeder.switches) if state.was_closed(name) and status.is_open(name)
        ]
        self._stopped = self._stopped_meanwhile()
        self.tree = settled_tree(state, [*self._sources, *self._stopped])
        self.late = self._late_indicators([*self._failed, *opened])
        self._cuts = [*self._failed, *opened, *self._unseen_trips([*self._failed, *opened])]
        self._times = {name: self._time(name) for name in self._cuts}
        self.heads = [
            name
            for name in self._cuts
            if self._is_cut(name) and self._times.keys().isdisjoint(self.tree.above(name))
        ]
        self._let_go = self._areas_that_let_go()
        loads = (name for name, kind in state.grid.kinds.items() if kind == "load")
        self.findings = self._with_backfeeds([self._find(name) for name in self._cuts])
        self.findings += [self._find_load(n) for n in loads if state.was_closed(n) and status.is_open(n)]

    def is_over(self) -> bool:
        """Whether protection has said that it has finished, wherever there is a sign of a fault."""
        heads = [finding for finding in self.findings if finding.device in self.heads]
        if not all(head.evidence.lockout and head.rule.cause != "unknown" for head in heads):
            return False
        on_paths = (f for h in self.heads for f in (*self.tree.above(h), *self.tree.feeds_from(h)))
        strays = self.lit.keys() - {*on_paths, *(name for lit in self.late.values() for name in lit)}
        elsewhere = (
            s for s in strays if s not in self.tree.enters or not self._indicators.points_back(self.tree, s)
        )
        return bool(heads or self.late) and not any(elsewhere)

    def area_of(self, finding: Finding) -> frozenset[int]:
        """All that went dark with it, short of a lost source."""
        above = [
            f
            for f in self.tree.above(finding.device)
            if f in self._times and f in self._state.feeder.switches
        ]
        return self._dark(self.tree.below(above[-1])) if above else finding.dark

    def _stopped_meanwhile(self) -> list[str]:
        """The units that we stopped as the disturbance began. They may have fed it."""
        state, memory = self._state, self._memory
        began = min((*memory.opened_at.values(), *self.lit.values()), default=math.inf) - state.moment_s
        idle = (
            n for n, unit in state.feeder.units.items() if unit.spec.black_start and n not in memory.running
        )
        return [name for name in idle if memory.moved_at.get(name, -math.inf) >= began]

    def _is_cut(self, feed: str) -> bool:
        return feed in self.tree.enters and self.tree.enters[feed] not in self._status.energised

    def _dark(self, blocks: Iterable[int]) -> frozenset[int]:
        return frozenset(blocks).difference(self._status.energised)

    def _unclaimed(self, cuts: Iterable[str]) -> dict[str, float]:
        claimed = {feed for cut in cuts if self._is_cut(cut) for feed in self.tree.feeds_from(cut)}
        return {name: since for name, since in self.lit.items() if name not in claimed}

    def _late_indicators(self, cuts: Iterable[str]) -> dict[str, dict[str, float]]:
        """By earlier opening: those lit in what it left dark, where no new fault could light them."""
        unclaimed, late = self._unclaimed(cuts), {}
        for opening in self._memory.openings:
            fed = opening.indications.enters if opening.indications else {}
            if lit := {name: since for name, since in unclaimed.items() if fed.get(name) in opening.dark}:
                late[opening.id] = lit
        return late

    def _unseen_trips(self, cuts: Iterable[str]) -> list[str]:
        """Only an indicator shows these: a switch that tripped as we opened it, or a source as it came on."""
        memory = self._memory
        lit = self._unclaimed(cuts).keys() - {name for each in self.late.values() for name in each}
        switches = [n for n in sorted(lit) if self._status.is_open(n) and self._dark(self._grid.ends(n))]
        starting = [name for name, intent in memory.intents.items() if intent.action.mode == "forming"]
        idle = [
            name for name in (*self._stopped, *starting, *sorted(memory.lost)) if name not in self._sources
        ]
        self.tree = settled_tree(self._state, [*self._sources, *idle], switches)
        idle = [
            name for name in idle if self._is_cut(name) and not lit.isdisjoint(self.tree.feeds_from(name))
        ]
        return [*idle, *(name for name in switches if name not in cuts and self._is_cut(name))]

    def _time(self, device: str) -> float:
        if device in self._memory.opened_at:
            return self._memory.opened_at[device]
        reading = self._state.reading(device)
        return max(reading.since, self._memory.moved_at.get(device, 0.0)) if reading else self._state.now

    def _before(self, one: str, other: str, by_s: float) -> bool:
        """Whether we saw the one open, and the other is not known to have done so until this much later."""
        return self._memory.opened_at.get(one, math.inf) < self._times[other] - by_s

    def _areas_that_let_go(self) -> set[int]:
        """Those that have just gone dark, and in which nearly every switch has opened. No crew does that."""
        state, first_start = self._state, self._memory.settled_at is None
        recent = (each for each in self._memory.openings if state.now < each.recorded + RECLOSING_S)
        areas: list[Set[int]] = [self.tree.below(cut) for cut in self._cuts if self._is_cut(cut)]
        areas += [self._grid.covered(opening.dark) for opening in recent if opening.cause != "reclosing"]
        areas += [set(range(len(state.feeder.blocks)))] * first_start
        known = state.feeder.switches.keys() - self._status.unknown - self._grid.manual
        ends = {name: self._grid.ends(name) for name in known if state.was_closed(name)}
        found = set[int]()
        for area in areas:
            inside = [name for name, (one, other) in ends.items() if one in area and other in area]
            if sum(map(self._status.is_open, inside)) >= max(
                NEARLY_ALL * len(inside), 1 if first_start else 2
            ):
                found |= area
        return found

    def _find(self, device: str) -> Finding:
        state, memory, tree = self._state, self._memory, self.tree
        value, ts, watched = state.telemetry.value, self._times[device], device in memory.opened_at
        path = [device, *tree.above(device)]
        earlier = {cut for cut in self._cuts if self._before(cut, device, state.moment_s)}
        branch = tree.branch(device, less=earlier) if self._is_cut(device) else None
        had_supply = (
            branch is not None and path[-1] in (*self._sources, *self._stopped) and earlier.isdisjoint(path)
        )
        cut_above = [cut for cut in path[1:] if cut in self._times]
        supply_dark = len(self._dark(self._grid.ends(device))) == 2 and not (
            cut_above and all(self._before(device, cut, state.moment_s) for cut in cut_above)
        )
        lit = self._lit_with(device, branch) if branch else {}
        indicator = self._own_indicator(device, lit)
        if indicator == "clear" and branch:
            # It denies the fault, and another opening nearer to the fault has cleared it.
            lit = {
                s: at
                for s, at in lit.items()
                if self._times.keys().isdisjoint({s, *branch.above(s)} - {device})
            }
        tripped = (
            device not in state.feeder.switches or lit or (value(device, "lockout") and indicator != "clear")
        )
        closings = self._closings(device, branch) if branch else ()
        evidence = replace(
            self._common(device, ts),
            hot_line=memory.inhibits.get(device) == "hot_line",
            trip_cause=self._trip_cause(device, supply_dark),
            lockout=value(device, "lockout"),
            indicator=indicator,
            lit=lit,
            reported=self._reported(device, branch, indicator == "clear") if branch and had_supply else (),
            closings=closings if tripped or device in closings else (),
            source_lost=device not in state.feeder.switches or self._at_failed_source(device, path[-1]),
            shedding=memory.inhibits.get(path[-1]) == "load_shed",
            supply_dark=supply_dark,
            alone=had_supply
            and all(head in path or head not in state.feeder.switches for head in self.heads),
            watched=watched,
        )
        dark = self._dark(tree.below(device)) if device in tree.enters else self._dead_side(device, evidence)
        return Finding(device, ts, evidence, dark, branch, path[-1] if branch else None)

    def _find_load(self, load: str) -> Finding:
        """Its breaker may drop out with its supply, or clear its own fault."""
        ts, block = self._time(load), self._grid.ends(load)[0]
        cuts = [cut for cut in self._cuts if block in self._fed[cut]]
        together = any(abs(self._times[cut] - ts) <= self._state.moment_s for cut in cuts)
        evidence = self._common(load, ts)
        evidence = replace(
            evidence,
            reported=(load,) * (load in self._memory.reported),
            supply_dark=block not in self._status.energised,
            let_go=evidence.let_go or together,
        )
        return Finding(load, ts, evidence, frozenset(), None, None)

    @cached_property
    def _fed(self) -> dict[str, set[int]]:
        return {cut: self.tree.below(cut) if self._is_cut(cut) else set() for cut in self._cuts}

    def _common(self, device: str, ts: float) -> Evidence:
        state, memory = self._state, self._memory
        unheard = any(device in opening.unheard for opening in memory.openings)
        ends = self._grid.ends(device)
        lost = state.feeder.substations.keys() - self._status.substations - self._status.unknown
        return Evidence(
            tagged=device in memory.tags,
            local=bool(state.telemetry.last(device, "local")),
            let_go=unheard or self._let_go.issuperset(self._dark(ends) or ends),
            open_s=round(state.now - ts, 3),
            first_start=memory.settled_at is None and device not in memory.opened_at,
            outage_known=bool(memory.reported or lost or not state.feeder.substations),
            source_lost=unheard,
        )

    def _lit_with(self, device: str, branch: Tree) -> dict[str, float]:
        earliest = self._memory.opened_at.get(device, -math.inf) - self._state.moment_s
        return {name: at for name, at in self.lit.items() if name in branch.enters and at >= earliest}

    def _own_indicator(
        self, device: str, lit: Mapping[str, float]
    ) -> Literal["lit", "clear", "old", "missing"] | None:
        if not self._state.telemetry.has(device, "fault_seen"):
            return None
        value = self._state.telemetry.value(device, "fault_seen")
        return "lit" if device in lit else "old" if value else "missing" if value is None else "clear"

    def _trip_cause(self, device: str, supply_dark: bool) -> TripCause | None:
        """One that stood while the switch was closed may be of an earlier opening, and permits nothing."""
        reading = self._state.telemetry.reading(device, "trip_cause")
        if reading is None:
            return None
        cause: TripCause = reading.value
        old = reading.since < self._memory.opened_at.get(device, -math.inf) - self._state.moment_s
        return (
            None
            if old and cause in _PERMISSIVE and not (supply_dark and cause == "loss_of_voltage")
            else cause
        )

    def _reported(self, device: str, branch: Tree, denied: bool) -> tuple[str, ...]:
        state, memory = self._state, self._memory
        within_s = state.moment_s if denied else max(state.control.settle, state.moment_s)

        def at_the_time(*times: float) -> bool:
            if device not in memory.opened_at:
                return max(times) >= (memory.settled_at or -math.inf)
            return any(abs(at - memory.opened_at[device]) <= within_s for at in times)

        return tuple(
            element
            for element, report in sorted(memory.reported.items())
            if element not in state.feeder.units
            and state.feeder.block_of.get(element) in branch.leaves
            and at_the_time(report.ts, report.heard)
        )

    def _closings(self, device: str, branch: Tree) -> tuple[str, ...]:
        """One that took effect after the trip did not cause it, nor did one whose indicator denies it."""
        state, tripped_at = self._state, self._memory.opened_at.get(device, math.inf)
        return tuple(
            name
            for name in sorted(
                self._memory.closings.keys() & branch.enters.keys() & state.feeder.switches.keys()
            )
            if state.telemetry.value(name, "fault_seen") is not False
            and not ((now := state.reading(name)) and now.value and now.since > tripped_at + SAME_SCAN_S)
        )

    def _at_failed_source(self, switch: str, source: str) -> bool:
        """Whether only bare bus lies between them, so that it is one of the station's own breakers."""
        if any(switch in opening.unheard for opening in self._memory.openings):
            return True
        settle_s = max(self._state.control.settle, self._state.moment_s)
        between = [self.tree.enters[feed] for feed in self.tree.above(switch)][:-1]
        bare = not any(self._state.feeder.blocks[block].load_kw for block in between)
        return source in self._failed and bare and not self._before(switch, source, settle_s)

    def _dead_side(self, switch: str, evidence: Evidence) -> frozenset[int]:
        """It had no supply. The side that it would have fed is where a crew would work.

        If it tripped, on a source that has since been stopped, the fault may be on either side.
        """
        grid = self._grid
        ends: Iterable[int] = self._dark(grid.ends(switch))
        if grid.normal.enters.get(switch) in set(ends) and not (evidence.lockout or switch in self.lit):
            ends = [grid.normal.enters[switch]]
        return self._dark(grid.reach(ends, self._status.closed))

    def _with_backfeeds(self, findings: list[Finding]) -> list[Finding]:
        """An indicator that points back clears what is behind it, but only if the fault shows elsewhere."""
        back = {n for n in self.lit if n in self.tree.enters and self._indicators.points_back(self.tree, n)}
        shown = any(each.evidence.lit.keys() - back or each.evidence.reported for each in findings)
        return [
            replace(each, evidence=replace(each.evidence, backfed=True))
            if shown and each.device in back
            else each
            for each in findings
        ]

    def unheard_in(self, finding: Finding) -> frozenset[str]:
        """The silent devices of an area that let go. They will have opened with the others."""
        area = self._let_go if finding.evidence.first_start else self._let_go & finding.dark
        unknown = self._status.unknown & self._grid.normally_closed
        return frozenset(name for name in unknown if area.issuperset(self._grid.ends(name)))


def explained_by(opening: Opening, element: str, there: bool) -> Evidence:
    """The evidence on an opening, had this outage report come in time."""
    evidence = opening.evidence
    return replace(evidence, reported=(*evidence.reported, *[element] * there), outage_known=True)
