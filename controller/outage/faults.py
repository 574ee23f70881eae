"""The faults that are known: those that were reported, and the zones in which evidence puts the others."""

from collections.abc import Collection, Iterable, Set
from dataclasses import replace
from typing import Literal

from ssr.controller.state.context import State
from ssr.controller.state.persistent import FaultReport, FaultZone, Opening, without


class Faults:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._grid = state, state.memory, state.grid

    def report(self, element: str, ts: float) -> None:
        state, memory = self._state, self._memory
        block = state.feeder.block_of[element]
        if state.laterals.on_main_line(element):
            # A report of the same moment is of the same fault. A later one may be of another, and only adds.
            same = [zone for zone in self._zones_in(block) if abs(ts - zone.ts) <= state.control.stale_after]
            self._remove(same, [], f"the report on {element}")
        memory.reported = {**memory.reported, element: FaultReport(ts, state.now, self._grid.buses([block]))}
        state.news += 1
        state.log("fault.reported", element=element, block=state.feeder.blocks[block].name, reported=ts)

    def all_clear(self, element: str, ts: float) -> bool:
        """Lift its own report. One for the main line also lifts a fault that was located there before it.

        Return whether either was there, be it lifted or kept by another report in its zone.
        """
        feeder, located, own = self._state.feeder, list[FaultZone](), element in self._memory.reported
        if self.is_main(element):
            located = [zone for zone in self._zones_in(feeder.block_of[element]) if zone.ts <= ts]
        others = self._memory.reported.keys() & feeder.block_of.keys() - {element, *feeder.units}
        reported = self._grid.blocks(others)
        lifted = [zone for zone in located if reported.isdisjoint(self._grid.covered(zone.buses))]
        self._remove(lifted, [element], "outage report")
        return own or bool(located)

    def reset(self, element: str) -> list[str]:
        """An operator's word lifts the element's own report, or else whatever was located in its block."""
        feeder, reported = self._state.feeder, self._memory.reported
        block = feeder.block_of.get(element, -1)
        zones = [
            zone for zone in self._memory.zones if element in zone.buses or zone in self._zones_in(block)
        ]
        if element in feeder.units or (element in reported and not self.is_main(element)):
            zones = []
        # A reported fault goes by the name of a block too, if the site file has since divided its own.
        parted = [
            name
            for name, report in reported.items()
            if element in report.buses and block != feeder.block_of.get(name)
        ]
        for name in parted:
            rest = reported[name].buses - (self._grid.buses([block]) if block >= 0 else {element})
            kept = {name: replace(reported[name], buses=rest)} if rest else {}
            self._memory.reported = without(self._memory.reported, name) | kept
            self._state.log("fault.cleared", elements=[element], by="operator")
        return self._remove(zones, [element], "operator") or [element] * bool(parted)

    def mark(
        self, blocks: Iterable[int], how: Literal["located", "tripped"], ts: float, **why: object
    ) -> None:
        buses, zones = self._grid.buses(blocks), self._memory.zones
        same = [zone for zone in zones if zone.buses == buses]
        zone = FaultZone(how, max([ts, *(zone.ts for zone in same)]), buses)
        self._memory.zones = (*(zone for zone in zones if zone.buses != buses), zone)
        if not same:
            self._state.log(
                "fault.located", blocks=self._grid.names(self._grid.covered(buses)), how=how, **why
            )

    def unmark(self, zones: Collection[frozenset[int]]) -> None:
        self._remove(
            [z for z in self._memory.zones if self._grid.covered(z.buses) in zones], [], "indicators"
        )

    def is_located_in(self, block: int) -> bool:
        return bool(self._zones_in(block))

    def is_reported_in(self, blocks: Set[int], opening: Opening) -> bool:
        """Whether a report from the time of the opening says where, in these blocks, its fault is."""
        state = self._state
        return any(
            self.is_main(element)
            and state.feeder.block_of[element] in blocks
            and (
                element in opening.evidence.reported
                or 0 <= report.ts - opening.ts <= state.control.stale_after
            )
            for element, report in self._memory.reported.items()
        )

    def credit_fuses(self) -> None:
        """With the feeder at rest: a fault behind a fuse, in a live block, was cleared by that fuse."""
        state = self._state
        for element, report in self._memory.reported.items():
            live = report.buses and state.feeder.block_of.get(element) in state.status.energised
            if live and element not in state.feeder.switchable and (fuse := state.laterals.fuse_of(element)):
                self._memory.reported = {**self._memory.reported, element: replace(report, buses=frozenset())}
                state.log("fault.fused", element=element, fuse=fuse)

    def is_main(self, element: str) -> bool:
        return element in self._state.feeder.block_of and self._state.laterals.on_main_line(element)

    def _zones_in(self, block: int) -> list[FaultZone]:
        return [zone for zone in self._memory.zones if block in self._grid.covered(zone.buses)]

    def _remove(self, zones: Collection[FaultZone], elements: Iterable[str], by: str) -> list[str]:
        memory = self._memory
        located = (self._grid.names(self._grid.covered(zone.buses)) or [min(zone.buses)] for zone in zones)
        if names := sorted(memory.reported.keys() & elements | {name for each in located for name in each}):
            memory.reported = without(memory.reported, *elements)
            memory.zones = tuple(zone for zone in memory.zones if zone not in zones)
            self._state.log("fault.cleared", elements=names, by=by)
        return names
