"""The outage management system's reports, in order. Doubt may place a fault or a tag, and never lifts one."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ssr.controller.events import Outage
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.tags import Tags
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Said

MOST_STRANGERS = 20


class OutageReports:
    def __init__(self, state: State, faults: Faults, tags: Tags) -> None:
        self._state, self._memory, self._faults, self._tags = state, state.memory, faults, tags
        self.strangers: dict[str, str] = {}
        """What has been reported of elements that the feeder does not have."""

    def take(self, report: Outage) -> bool:
        """Return whether it tells of a new fault. Its age is no reason to drop it: it may be the only one."""
        state, memory, element = self._state, self._memory, report.element
        if element not in state.feeder.block_of:
            self._note_stranger(report)
            return False
        if report.tagged is not None and (
            self._is_doubtful_tag(report) or self._in_order(report, report.tagged, memory.tag_reports)
        ):
            memory.tag_reports = {**memory.tag_reports, element: Said(report.ts, report.tagged)}
            (self._tags.place if report.tagged else self._tags.lift)(element, by_operator=False)
        if report.faulted is None or not self._in_order(report, report.faulted, memory.fault_reports):
            return False
        last, ts = memory.fault_reports.get(element), min(report.ts, state.now)
        news, repeats = report.faulted and element not in memory.reported, False
        if news:
            self._faults.report(element, ts)
        elif not report.faulted:
            # A system that keeps repeating an old all-clear knows nothing of a fault found since. So a second
            # in a row counts only if the first had something to clear, and it is no mere refresh of that.
            soon = last is not None and report.ts - last.ts <= state.control.stale_after
            repeats = last is not None and not last.raised and (last.repeats or soon)
            repeats = repeats or not self._faults.all_clear(element, ts)
        memory.fault_reports = {**memory.fault_reports, element: Said(report.ts, report.faulted, repeats)}
        return news

    def overrule_fault(self, element: str) -> None:
        self._memory.fault_reports = _outdated(self._memory.fault_reports, element)

    def overrule_tag(self, element: str) -> None:
        self._memory.tag_reports = _outdated(self._memory.tag_reports, element)

    def _is_doubtful_tag(self, report: Outage) -> bool:
        """Too far behind the last report to have been overtaken by it: the clock may have been set back."""
        last = self._memory.tag_reports.get(report.element)
        behind = last is not None and report.ts < last.ts - self._state.control.stale_after
        return bool(report.tagged and behind and not report.retained)

    def _in_order(self, report: Outage, raised: bool, said: Mapping[str, Said]) -> bool:
        last = said[report.element].ts if report.element in said else report.ts
        if report.ts < last and not (raised and last > self._state.now):
            self._state.drop("late", report.element)
            return False
        if not raised and report.quality != "good":
            self._state.drop("quality", report.element)
            return False
        return True

    def _note_stranger(self, report: Outage) -> None:
        self._state.drop("unknown_element", report.element)
        if not (report.faulted or report.tagged):
            self.strangers.pop(report.element, None)
        elif len(self.strangers) < MOST_STRANGERS:
            self.strangers.setdefault(report.element, "faulted" if report.faulted else "tagged")


def _outdated(said: Mapping[str, Said], element: str) -> Mapping[str, Said]:
    """So that the retained report which an operator has overruled does not come back at the next connect."""
    last = said.get(element)
    return {**said, element: replace(last, ts=math.nextafter(last.ts, math.inf))} if last else said
