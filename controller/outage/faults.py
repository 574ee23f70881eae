"""The record of faults and tags: what outage reports say, and what the indicators have shown."""

from collections.abc import Iterable, Set
from dataclasses import replace

from ssr.controller.events import Outage
from ssr.controller.outage.location import Evidence, Zone, locate
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import trip_tree
from ssr.controller.state.persistent import Fault, Trip
from ssr.controller.state.topology import Tree

MOST_STRANGERS = 20


class Faults:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._grid = state, state.memory, state.grid

    def take(self, report: Outage) -> bool:
        """Return whether it tells of a new fault. Its age is no reason to drop it: it may be the only one."""
        state, element = self._state, report.element
        if element not in state.feeder.block_of:
            self._note_stranger(report)
            return False
        if report.tagged is not None and self._in_order(report, report.tagged, self._memory.tag_reports):
            self.tag(element, report.tagged, "outage report")
        repeated = element in self._memory.fault_reports and not self._is_reported(element)
        if report.faulted is None or not self._in_order(report, report.faulted, self._memory.fault_reports):
            return False
        if not report.faulted:
            # A system that keeps repeating an old all-clear knows nothing of a fault that we found since.
            if not repeated:
                self.clear(element, "outage report", min(report.ts, state.now))
            return False
        return not self._is_reported(element) and self._add_reported(element, min(report.ts, state.now))

    def tag(self, element: str, tagged: bool, by: str) -> None:
        state = self._state
        if tagged == (element in self._memory.tags):
            return
        self._memory.tags ^= {element}
        state.upsets += tagged
        state.log("tag.placed" if tagged else "tag.lifted", element=element, by=by)
        state.touch()

    def clear(self, element: str, by: str, ts: float) -> list[str]:
        """Clear the element's own fault, and any that we had placed in its block before `ts`."""
        names = {element} if self._is_reported(element) else set()
        if element not in self._state.feeder.units:
            names |= {name for name in self._zone_around(element) if self._memory.faults[name].ts <= ts}
        if names:
            self._remove(names, by)
            self._memory.return_due = True
        return sorted(names)

    def place(self, tree: Tree, head: str, evidence: Evidence, ts: float) -> None:
        """Record the faults behind a feed that has tripped."""
        trip = Trip(
            head=head,
            ts=ts,
            enters={feed: self._name(tree.enters[feed]) for feed in tree.feeds_from(head)},
            leaves={self._name(block): list(tree.leaves[block]) for block in sorted(tree.below(head))},
            seen=set(evidence.seen),
            clear=set(evidence.clear),
            waiting=set(),
        )
        self._place(self._state.new_id(), trip, evidence.silent)

    def mark(self, blocks: Iterable[int], fault: Fault, **why: object) -> None:
        names = self._grid.names(blocks)
        for name in names:
            if not self._is_reported(name):
                self._memory.faults[name] = fault.model_copy(update={"zone": names[0]})
        self._memory.outage, self._memory.return_due = True, False
        self._state.log("fault.located", blocks=names, how=fault.how, **why)
        self._state.touch()

    def review(self) -> None:
        """Follow up the indicators that had not reported since their trip, or that spoke too soon."""
        for key, trip in list(self._memory.trips.items()):
            if (corrected := self._corrected(key, trip)) or trip.waiting:
                self._review(key, trip, corrected)
            elif self._state.now > trip.ts + self._state.control.stale_after:
                self._memory.trips.pop(key, None)

    def _review(self, key: str, trip: Trip, corrected: Set[str]) -> None:
        state, tree = self._state, trip_tree(self._grid, trip)
        trip.clear -= {feed for switch in corrected for feed in tree.feeds_from(switch)}
        trip.waiting |= corrected
        behind = [feed for switch in sorted(trip.waiting) for feed in tree.feeds_from(switch)]
        evidence = self.evidence(behind, trip.ts)
        evidence = replace(evidence, clear={s for s in evidence.clear if not self._may_have_reset(s, trip)})
        for switch in sorted(trip.waiting & evidence.clear):
            trip.waiting.remove(switch)
            trip.clear.add(switch)
            state.log("indicator.confirmed", switch=switch)
            state.touch()
        if evidence.seen - trip.seen or trip.waiting - evidence.silent:
            trip.seen |= evidence.seen
            trip.clear |= evidence.clear
            self._memory.spent |= evidence.seen
            self._remove(
                [name for name, fault in self._memory.faults.items() if fault.trip == key], "indicators"
            )
            state.upsets += 1
            self._place(key, trip, self.evidence(trip.enters, trip.ts).silent - trip.clear)

    def _corrected(self, key: str, trip: Trip) -> set[str]:
        """The switches out of the zone that said "no fault" and have lit since. No new fault can do that."""
        zone = (name for name, fault in self._memory.faults.items() if fault.trip == key)
        ways_out = trip.clear.intersection(switch for name in zone for switch in trip.leaves.get(name, ()))
        return set(self.evidence(ways_out, trip.ts).seen)

    def _may_have_reset(self, switch: str, trip: Trip) -> bool:
        """Indicators reset with time. After a long gap, "no fault" counts only while another is still set."""
        telemetry = self._state.telemetry
        reading = telemetry.reading(switch, "fault_seen")
        prompt = reading is not None and reading.since <= trip.ts + self._state.control.stale_after
        return not prompt and not any(telemetry.value(name, "fault_seen") for name in trip.seen)

    def evidence(self, feeds: Iterable[str], since: float) -> Evidence:
        seen, clear, silent = set[str](), set[str](), set[str]()
        for feed in feeds:
            reading = self._state.telemetry.reading(feed, "fault_seen")
            if reading is None:
                continue
            if not reading.value:
                (clear if reading.standing or reading.at >= since else silent).add(feed)
            elif feed not in self._memory.spent:
                seen.add(feed)
        return Evidence(seen, clear, silent)

    def _place(self, key: str, trip: Trip, silent: Set[str]) -> None:
        tree = trip_tree(self._grid, trip)
        trip.waiting = set()
        for zone in locate(tree, trip.head, Evidence(trip.seen, trip.clear, silent)):
            if not self._explained(zone):
                trip.waiting |= zone.waiting
                fault = Fault(how="located", ts=trip.ts, trip=key)
                why = {"entered_by": zone.entry, "seen": sorted(trip.seen), "awaiting": sorted(zone.waiting)}
                self.mark(zone.blocks, fault, **why)
                self._memory.trips[key] = trip

    def reported_blocks(self) -> set[int]:
        names = (name for name in self._memory.faults if name not in self._state.feeder.units)
        return self._grid.blocks(filter(self._is_reported, names))

    def _explained(self, zone: Zone) -> bool:
        """A fault reported inside the zone says where the indicators could not."""
        return not zone.blocks.isdisjoint(self.reported_blocks())

    def _add_reported(self, element: str, ts: float) -> bool:
        state, memory = self._state, self._memory
        if element not in state.feeder.units and element not in state.feeder.switchable:
            # A report of the same moment is of the same fault. A later one may be of another, and only adds.
            zone = self._zone_around(element)
            if zone and ts <= memory.faults[zone[0]].ts + state.control.stale_after:
                self._remove(zone, f"the report on {element}")
        inferred = memory.faults.get(element)
        memory.faults[element] = Fault(how="reported", ts=ts, zone=inferred.zone if inferred else "")
        memory.outage, memory.return_due = True, False
        state.upsets += 1
        state.log("fault.reported", element=element, block=self._name(state.feeder.block_of[element]))
        state.touch()
        return True

    def _zone_around(self, element: str) -> list[str]:
        faults = self._memory.faults
        fault = faults.get(self._name(self._state.feeder.block_of[element]))
        zone = fault.zone if fault else ""
        return [name for name, other in faults.items() if other.zone == zone and other.how != "reported"]

    def _remove(self, names: Iterable[str], by: str) -> None:
        memory = self._memory
        if names := sorted(names):
            for name in names:
                del memory.faults[name]
            live = {fault.trip for fault in memory.faults.values()}
            memory.trips = {key: trip for key, trip in memory.trips.items() if key in live}
            self._state.log("fault.cleared", elements=names, by=by)
            self._state.touch()

    def _is_reported(self, element: str) -> bool:
        return element in self._memory.faults and self._memory.faults[element].how == "reported"

    def _in_order(self, report: Outage, raised: bool, stamps: dict[str, float]) -> bool:
        """Doubt goes to the side of safety: it may place a fault or a tag, and never lifts one."""
        last = stamps.get(report.element, report.ts)
        if report.ts < last and not (raised and last > self._state.now):
            self._state.drop("late", report.element)
            return False
        if not raised and report.quality != "good":
            self._state.drop("quality", report.element)
            return False
        stamps[report.element] = report.ts
        return True

    def _note_stranger(self, report: Outage) -> None:
        strangers, name = self._state.strangers, report.element
        self._state.drop("unknown_element", name)
        if not (report.faulted or report.tagged):
            if strangers.pop(name, None):
                self._state.touch()
        elif name not in strangers and len(strangers) < MOST_STRANGERS:
            strangers[name] = f"It is reported {'faulted' if report.faulted else 'tagged'}"
            self._state.touch()

    def _name(self, block: int) -> str:
        return self._state.feeder.blocks[block].name
