"""What follows at once from a change of topology: unsafe states, fault clearing and reclosing."""

from collections.abc import Callable
from functools import partial

from ssr.adapters.simulator.agenda import Agenda, Record
from ssr.adapters.simulator.model import Island, loops, matching, trace
from ssr.adapters.simulator.truth import Truth
from ssr.config.scenario import Protection

RESET_STEPS = 5
"""How long a unit that has tripped takes to be available again."""
INDICATOR_STEPS = 2
"""How long a fault indicator needs voltage on both sides to reset."""


class Switchgear:
    def __init__(
        self,
        truth: Truth,
        agenda: Agenda,
        record: Record,
        protection: Protection,
        step_s: float,
        on_trip: Callable[[], None],
    ) -> None:
        self._truth, self._agenda, self._record, self._on_trip = truth, agenda, record, on_trip
        self._step_s = step_s
        self._recloses = protection.recloses
        self._reclose_s = protection.reclose_s or step_s / 10
        model = truth.model
        self._breaking = {*matching(protection.reclosers, model.switches), *model.breakers}
        healthy = trace(model, model.normally_closed, model.substations).values()
        self._meshed = [set(island.sources) for island in healthy]
        self._unsafe: set[tuple[str, str]] = set()
        self._reclosing: dict[str, object] = {}
        self._resetting: dict[str, float] = {}

    def operate(self, device: str, closed: bool) -> None:
        """Move a switch or breaker. `follow` must come next."""
        self._reclosing.pop(device, None)
        if closed:
            self._truth.closed.add(device)
            self._truth.lockouts.discard(device)
        else:
            self._truth.closed.discard(device)

    def follow(self, commanded: str | None = None, recloses: int | None = None) -> None:
        """Take the consequences of a change. `commanded` is the device that the controller worked."""
        truth = self._truth
        was_live = truth.live
        truth.retrace()
        if commanded:
            for tag in sorted(truth.tags):
                if not truth.is_device(tag) and truth.is_live(tag) and not was_live[truth.section_of(tag)]:
                    self._record.violation("tagged", tag, f"energised by {commanded}")
        self._watch_topology()
        while fault := self._live_fault():
            if commanded:
                self._record.violation("fault", fault, f"energised by {commanded}")
                # It is seen to close before it is seen to trip.
                self._on_trip()
            # A device that is closed onto a fault does not reclose.
            self._clear(fault, 0 if commanded else self._recloses if recloses is None else recloses)
        for name, unit in truth.units.items():
            if unit.mode == "following" and not truth.is_live(name):
                unit.stop()
                self._record.note("trip", name, "stopped on loss of supply")
        self._time_indicators()

    def trip_unit(self, name: str, cause: str) -> None:
        """`follow` must come next."""
        unit = self._truth.units[name]
        unit.stop()
        unit.barred.append(cause)
        self._agenda.after(RESET_STEPS * self._step_s, partial(unit.barred.remove, cause))
        self._record.note("trip", name, f"tripped on {cause}")
        self._on_trip()

    def repair(self, fault: str) -> None:
        truth = self._truth
        truth.faults.pop(fault, None)
        truth.indicators = {name: seen for name, seen in truth.indicators.items() if seen != fault}
        truth.tripped = {name: cause for name, cause in truth.tripped.items() if cause != fault}
        if fault in truth.units and fault in truth.units[fault].barred:
            truth.units[fault].barred.remove(fault)

    def _watch_topology(self) -> None:
        truth = self._truth
        found = {("loop", tie): "closes a loop" for tie in loops(truth.model, truth.closed, truth.islands)}
        out_of_step: list[str] = []
        for island in truth.each_island():
            if len(island.sources) > 1 and not any(set(island.sources) <= mesh for mesh in self._meshed):
                found["sources_joined", island.sources[-1]] = f"joined to {island.sources[0]}"
                out_of_step += [name for name in island.sources if name in truth.units]
        for name in truth.model.substations:
            if name in truth.lost and truth.is_live(name):
                sources = truth.islands[truth.section_of(name)].sources
                if not any({name, *sources} <= mesh for mesh in self._meshed):
                    found["backfeed", name] = f"the lost grid is fed backwards from {sources[0]}"
                    out_of_step += [name for name in sources if name in truth.units]
        for key, text in found.items():
            if key not in self._unsafe:
                self._record.violation(*key, text)
        self._unsafe = set(found)
        if out_of_step:
            for name in dict.fromkeys(out_of_step):
                self.trip_unit(name, "meeting another source")
            truth.retrace()
            self._watch_topology()

    def _live_fault(self) -> str | None:
        truth = self._truth
        for name in truth.faults:
            isolated = name in truth.units or (name in truth.model.breakers and name not in truth.closed)
            if truth.is_live(name) and not isolated:
                return name
        return None

    def _clear(self, fault: str, recloses: int) -> None:
        """Open the nearest working device between the fault and its source, or else lose the source."""
        truth = self._truth
        island = truth.islands[truth.section_of(fault)]
        path = island.path_to(truth.section_of(fault))
        truth.indicators |= dict.fromkeys(path, fault)
        for name in path:
            self._resetting.pop(name, None)
        able = [name for name in path if name in self._breaking or name == path[0]]
        able += [fault] if fault in truth.model.breakers else []
        if working := [name for name in able if name not in truth.stuck]:
            self._trip(working[-1], recloses if working[-1] in truth.model.switches else 0)
        else:
            self._lose_source(island, fault)
        truth.retrace()
        if truth.faults[fault].passing:
            del truth.faults[fault]

    def _trip(self, device: str, recloses: int) -> None:
        self.operate(device, False)
        if recloses:
            self._reclosing[device] = attempt = object()
            self._agenda.after(self._reclose_s, partial(self._reclose, device, attempt, recloses - 1))
        else:
            self._truth.lockouts.add(device)
        self._record.note("trip", device, "tripped" if recloses else "tripped and locked out")
        self._on_trip()

    def _reclose(self, device: str, attempt: object, recloses: int) -> None:
        if self._reclosing.get(device) is attempt:
            self.operate(device, True)
            self._record.note("reclose", device, "reclosed")
            self._on_trip()
            self.follow(recloses=recloses)

    def _lose_source(self, island: Island, fault: str) -> None:
        truth, source = self._truth, island.sources[0]
        if source in truth.units:
            self.trip_unit(source, f"the fault at {fault}")
            return
        truth.tripped[source] = fault
        self._record.note("trip", source, f"tripped on the fault at {fault}")
        self._on_trip()
        if truth.faults[fault].passing:
            self._agenda.after(self._reclose_s, partial(self._restore_source, source))

    def _restore_source(self, source: str) -> None:
        self._truth.tripped.pop(source, None)
        self._on_trip()
        self.follow()

    def _time_indicators(self) -> None:
        truth, wait_s = self._truth, INDICATOR_STEPS * self._step_s
        for name in truth.indicators:
            if name not in truth.closed or not truth.is_live(name):
                self._resetting.pop(name, None)
            elif name not in self._resetting:
                self._resetting[name] = since = self._agenda.now
                self._agenda.after(wait_s, partial(self._reset_indicator, name, since))

    def _reset_indicator(self, name: str, since: float) -> None:
        if self._resetting.get(name) == since:
            del self._resetting[name]
            self._truth.indicators.pop(name, None)
