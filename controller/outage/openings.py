"""One record for each opening that we did not command. Holds and located faults follow from these."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace

from ssr.controller.outage.causes import RECLOSING_S, rule_for
from ssr.controller.outage.evidence import Finding
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.indicators import Indicators
from ssr.controller.outage.location import Zone, locate
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Evidence, Indications, Opening
from ssr.controller.state.positions import Positions
from ssr.controller.state.topology import Tree


class Openings:
    def __init__(self, state: State, positions: Positions, indicators: Indicators, faults: Faults) -> None:
        self._state, self._memory, self._grid = state, state.memory, state.grid
        self._positions, self._indicators, self._faults = positions, indicators, faults

    def record(
        self,
        findings: Iterable[Finding],
        waiting: Mapping[Finding, frozenset[int]],
        late: Mapping[str, Mapping[str, float]],
    ) -> None:
        """Those in `waiting` may still reclose. Each holds its area until the next disturbance settles."""
        waited = {each.device: each.recorded for each in self._memory.openings if each.cause == "reclosing"}
        kept = [each for each in self._memory.openings if each.cause != "reclosing"]
        kept = [self._relocated(each, lit) if (lit := late.get(each.id)) else each for each in kept]
        for finding, area in waiting.items():
            opening = replace(self._new(finding), dark=self._grid.buses(area))
            kept.append(replace(opening, recorded=waited.get(finding.device, opening.recorded)))
            if finding.device not in waited:
                self._announce(opening)
        for finding in findings:
            opening = self._new(finding)
            shares_a_cause = finding.evidence.supply_dark and opening.cause == "lost_supply"
            if finding.device not in self._state.feeder.switchable or not shares_a_cause:
                self._announce(opening)
            if finding.branch and not shares_a_cause:
                opening = self._located(opening, finding.branch, finding.looped)
            if opening.held or (opening.dark and not shares_a_cause):
                kept.append(opening)
        self._memory.openings = tuple(kept)

    def follow(self) -> None:
        """With the feeder at rest: hear the awaited indicators, and let go of what is live again."""
        self._faults.credit_fuses()
        followed = (self._less_what_is_live(self._with_awaited(opening)) for opening in self._memory.openings)
        self._memory.openings = tuple(filter(self._stands, followed))

    def holding(self, element: str) -> Opening | None:
        """The narrowest hold on the element, or on its block."""
        block = self._state.feeder.block_of.get(element)
        held = [opening for opening in self._memory.openings if opening.held]
        named = [opening for opening in held if opening.device == element]
        over = [each for each in held if element in each.dark or block in self._grid.covered(each.dark)]
        return min(named or over, key=lambda opening: len(opening.dark), default=None)

    def release(self, opening: Opening, by: str) -> None:
        lifted = self._lifted(opening, by)
        self._memory.openings = tuple(lifted if each is opening else each for each in self._memory.openings)

    def release_spare(self, block: int) -> None:
        self._memory.released |= {self._state.feeder.blocks[block].name}

    def hear_of_fault(self, element: str) -> None:
        """Only at a first start can an outage report lift a hold: it may have been on its way."""
        state = self._state
        for opening in self._memory.openings:
            grace_s = RECLOSING_S if opening.evidence.site_dark else state.control.stale_after
            if opening.held and opening.evidence.first_start and state.now <= opening.recorded + grace_s:
                there = state.feeder.block_of[element] in self._grid.covered(opening.dark)
                reported = (element,) if there and element not in state.feeder.units else ()
                evidence = replace(opening.evidence, reported=reported, outage_known=True)
                if not (rule := rule_for(evidence)).holds:
                    judged = replace(opening, evidence=evidence, cause=rule.cause)
                    self._announce(judged := self._lifted(judged, f"the report on {element}"))
                    openings = self._memory.openings
                    self._memory.openings = tuple(judged if each is opening else each for each in openings)

    def _stands(self, opening: Opening) -> bool:
        still_open = opening.device in self._state.feeder.switches and not self._state.was_closed(
            opening.device
        )
        return bool(opening.held or opening.dark or opening.unheard or still_open)

    def _new(self, finding: Finding) -> Opening:
        state = self._state
        return Opening(
            id=state.new_id(),
            device=finding.device,
            ts=finding.ts,
            recorded=state.now,
            cause=finding.rule.cause,
            evidence=finding.evidence,
            dark=self._grid.buses(finding.dark),
            held=finding.rule.holds and bool(finding.dark or finding.device in state.feeder.switchable),
            source=finding.source,
            unheard=finding.unheard,
        )

    def _announce(self, opening: Opening) -> None:
        blocks, usual = self._blocks(opening), asdict(Evidence())
        self._state.log(
            "opening.recorded",
            device=opening.device,
            opened=opening.ts,
            cause=opening.cause,
            rule=rule_for(opening.evidence).name,
            evidence={key: value for key, value in asdict(opening.evidence).items() if value != usual[key]},
            blocks=blocks,
            held=opening.held,
        )
        if opening.held and not (opening.cause == "reclosing" and opening.evidence.lit):
            self._state.log("hold.placed", device=opening.device, blocks=blocks, cause=opening.cause)

    def _lifted(self, opening: Opening, by: str) -> Opening:
        self._state.log("hold.lifted", device=opening.device, blocks=self._blocks(opening), by=by)
        return replace(opening, held=False)

    def _blocks(self, opening: Opening) -> list[str]:
        return self._grid.names(self._grid.covered(opening.dark))

    def _located(self, opening: Opening, branch: Tree, looped: frozenset[int]) -> Opening:
        """A held opening that shows a fault has it located too, so that a release does not close onto it."""
        head, it = opening.device, opening.evidence
        if it.trip_cause == "differential":
            bus = [end for end in self._grid.ends(head) if end != branch.enters[head] or self._is_bare(end)]
            self._faults.mark(bus, "located", opening.ts, entered_by=head, relay="differential")
            return opening
        reading = self._state.reading(head)
        since = max(opening.ts, reading.since if reading else 0.0, min(it.lit.values(), default=0.0))
        said = self._indicators.read(branch, head, since, it.lit.keys(), looped)
        # A report on the main line says where the fault is. Any other sign puts it behind the trip.
        placed = any(
            name in self._state.feeder.switchable or self._faults.is_main(name) for name in it.reported
        )
        signs = it.lit or it.trip_cause == "overcurrent" or (opening.cause == "fault" and not placed)
        if signs and not (said.seen or it.backfed):
            said = replace(said, seen=frozenset({head}), clear=said.clear - {head})
        suspected = {block for zone in locate(branch, head, said) for block in zone.blocks}
        closings = {name for name in it.closings if branch.enters[name] in suspected}
        first = {name for name in closings if closings.isdisjoint(branch.above(name))}
        return self._with_zones(opening, branch, replace(said, seen=said.seen | first), ())

    def _is_bare(self, block: int) -> bool:
        return not self._state.feeder.blocks[block].load_kw

    def _relocated(self, opening: Opening, lit: Mapping[str, float]) -> Opening:
        assert opening.indications
        tree = self._grid.named_tree(opening.indications.enters, opening.indications.leaves)
        said = self._indicators.read_again(opening, tree, lit)
        for switch in sorted(opening.awaited.keys() & said.clear):
            self._state.log("indicator.confirmed", switch=switch)
        for switch, since in sorted(lit.items()):
            self._state.log("indicator.late", switch=switch, lit=since, device=opening.device)
        before = locate(tree, opening.device, opening.indications)
        # One that lights long after the trip may be of something else. It adds a fault, and moves none.
        by = opening.ts + self._state.control.stale_after
        moves = all(since <= by or switch in opening.awaited for switch, since in lit.items())
        return self._with_zones(opening, tree, said, before, moves)

    def _with_zones(
        self, opening: Opening, tree: Tree, said: Indications, before: Iterable[Zone], moves: bool = False
    ) -> Opening:
        zones, known = locate(tree, opening.device, said), {zone.blocks for zone in before}
        if moves:
            self._faults.unmark(known - {zone.blocks for zone in zones})
        for zone in zones:
            if zone.blocks not in known and not self._faults.is_reported_in(zone.blocks, opening):
                tripped = zone.entry in opening.evidence.closings and not opening.evidence.lit
                why = {"entered_by": zone.entry, "seen": sorted(said.seen), "awaiting": sorted(zone.awaited)}
                self._faults.mark(zone.blocks, "tripped" if tripped else "located", opening.ts, **why)
        standing = (zone for zone in zones if self._faults.is_located_in(tree.enters[zone.entry]))
        awaited = {
            name: self._grid.buses(tree.below(name)) for zone in standing for name in sorted(zone.awaited)
        }
        return replace(opening, indications=said, awaited=awaited)

    def _with_awaited(self, opening: Opening) -> Opening:
        if not (opening.awaited and opening.indications):
            return opening
        followed = self._relocated(opening, {})
        assert followed.indications
        # An awaited indicator that has gone stale widens the zone, under a step that did not know of it.
        self._state.news += not followed.indications.clear.issuperset(
            opening.awaited.keys() - followed.awaited.keys()
        )
        return followed

    def _less_what_is_live(self, opening: Opening) -> Opening:
        state, status, device = self._state, self._state.status, opening.device
        if opening.cause == "reclosing":
            return opening
        closed = device in status.closed
        # A unit may run on by itself in a crew's section. Only the grid, or the switch itself, ends a hold.
        live = [
            block
            for block in self._grid.covered(opening.dark)
            if (source := status.energised.get(block))
            and (closed or not opening.held or source in status.substations)
        ]
        dark = opening.dark - self._grid.buses(live) if live else opening.dark
        if opening.held and not dark and (closed or device not in state.feeder.switchable):
            opening = self._lifted(opening, "its closing by hand" if closed else "a supply from elsewhere")
            if device in state.feeder.switches:
                self._positions.leave_to_others(device)
        if live or not opening.unheard <= status.unknown:
            said = opening.indications if dark else None
            return replace(opening, dark=dark, unheard=opening.unheard & status.unknown, indications=said)
        return opening
