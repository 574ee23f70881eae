"""What follows at once from a change of topology: harm, fault clearing, reclosing and dropping out."""

from collections.abc import Callable, Iterator
from functools import partial

from ssr.adapters.simulator.agenda import Agenda, Record
from ssr.adapters.simulator.hazards import Before, Topology, harm_done
from ssr.adapters.simulator.indicators import Indicators
from ssr.adapters.simulator.model import Island, matching
from ssr.adapters.simulator.truth import Cause, Clearance, Truth
from ssr.config.field_events import Fault, Manual
from ssr.config.scenario import Protection

RESET_STEPS = 5
"""How long a unit that has tripped takes to be available again."""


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
        self._protection, self._step_s = protection, step_s
        dead_s = protection.reclose_s or step_s / 10
        self._dead_s = dead_s if isinstance(dead_s, tuple) else (dead_s,)
        model = truth.model
        self._breaking = {*matching(protection.reclosers, model.switches), *model.fuses}
        self._single_phase = set(matching(protection.single_phase, model.switches))
        self._stations = {
            model.section_of[name] for name in matching(protection.differential, model.section_of)
        }
        dropouts = matching(protection.loss_of_voltage, model.switches)
        self._had_voltage = {name: truth.is_live(name) for name in dropouts}
        self._topology = Topology(truth)
        self._unsafe: set[tuple[str, str]] = set()
        self._timers: dict[str, object] = {}
        """Stands for a switch's reclose or dropping out, which any other operation cancels."""
        self._blown: dict[str, str] = {}
        self.indicators = Indicators(truth, agenda, step_s)

    @property
    def timing(self) -> bool:
        return bool(self._timers)

    def operate(self, device: str, closed: bool, cause: Cause = "manual") -> None:
        """Move every pole of a switch or breaker. `follow` must come next."""
        truth = self._truth
        self._timers.pop(device, None)
        truth.open_poles.pop(device, None)
        if closed:
            truth.closed.add(device)
            truth.lockouts.discard(device)
        elif device in truth.closed:
            truth.closed.remove(device)
            if cause != "manual" or not self._protection.latched_targets:
                truth.causes[device] = cause

    def work_by_hand(self, device: str, event: Manual) -> None:
        truth = self._truth
        if event.closed:
            self.operate(device, True)
            truth.retrace()
            # Whoever feeds a section by hand answers for its being clear.
            for name, (kind, sections) in list(truth.clearances.items()):
                if name not in truth.model.substations:
                    truth.clearances[name] = Clearance(kind, sections.difference(truth.islands))
        elif (dead := self.open(device, "manual", event.lockout)) and event.crew:
            truth.clearances[device] = Clearance("crew", dead)

    def shed(self, names: list[str], cause: Cause) -> None:
        truth = self._truth
        for name in names:
            if name in truth.model.substations:
                fed = (section for section, island in truth.islands.items() if name in island.sources)
                truth.clearances[name] = Clearance("shed", frozenset(fed))
        for name in names:
            if name in truth.closed and name not in truth.stuck:
                truth.clearances[name] = Clearance("shed", self.open(name, cause, lockout=True))

    def follow_command(self, device: str, before: Before) -> None:
        self._truth.retrace()
        for harm in harm_done(self._truth, device, before):
            self._record.violation(*harm, device)
        self._watch_topology(device)
        if self._truth.live_faults():
            # It is seen to close before it is seen to trip, and it does not reclose.
            self._on_trip()
        self.follow(shot=None)

    def follow(self, shot: int | None = 0) -> None:
        """Take the consequences of a change. `shot` counts the recloses so far; None allows none."""
        truth = self._truth
        truth.retrace()
        self._watch_topology()
        while faults := truth.live_faults():
            self._clear(faults[0], shot)
        for name, unit in truth.units.items():
            if unit.mode == "following" and not truth.sound[truth.section_of(name)]:
                unit.stop()
                self._record.note("trip", name, "stopped on loss of supply")
        self.indicators.follow()
        self._time_dropouts()

    def trip_unit(self, name: str, cause: str) -> None:
        """`follow` must come next."""
        unit = self._truth.units[name]
        unit.stop()
        unit.barred.append(cause)
        self._agenda.after(RESET_STEPS * self._step_s, partial(unit.barred.remove, cause))
        self._record.note("trip", name, f"tripped on {cause}")
        self._on_trip()

    def lock_out(self, device: str, cause: Cause) -> None:
        """`follow` must come next."""
        truth = self._truth
        dead = self.open(device, cause, lockout=True)
        if device in truth.tags or device in truth.hot_lines:
            # The crew that the tag protects may be what tripped it.
            truth.clearances[device] = Clearance("crew", dead)
        self._record.note("trip", device, "tripped and locked out")
        self._on_trip()

    def repair(self, fault: str) -> None:
        truth = self._truth
        truth.faults.pop(fault, None)
        self.indicators.reset_for(fault)
        truth.tripped = {name: cause for name, cause in truth.tripped.items() if cause != fault}
        if fault in truth.units and fault in truth.units[fault].barred:
            truth.units[fault].barred.remove(fault)
        for fuse in [name for name, cause in self._blown.items() if fault in (name, cause)]:
            del self._blown[fuse]
            self.operate(fuse, True)

    def open(self, device: str, cause: Cause, lockout: bool = False) -> frozenset[int]:
        """Return the sections that it made dead."""
        truth = self._truth
        was_live = frozenset(truth.islands)
        self.operate(device, False, cause)
        if lockout:
            truth.lockouts.add(device)
        truth.retrace()
        return was_live.difference(truth.islands)

    def _watch_topology(self, commanded: str | None = None) -> None:
        truth = self._truth
        found = dict(self._topology.unsafe(truth))
        for harm in found:
            if harm[:2] not in self._unsafe:
                self._record.violation(*harm, commanded)
        self._unsafe = {harm[:2] for harm in found}
        if out_of_step := {
            name: None for sources in found.values() for name in sources if name in truth.units
        }:
            for name in out_of_step:
                self.trip_unit(name, "meeting another source")
            truth.retrace()
            self._watch_topology()

    def _clear(self, name: str, shot: int | None) -> None:
        """Open the nearest working device between a fault and its source, or else lose the source."""
        truth, model = self._truth, self._truth.model
        fault, section = truth.faults[name], truth.section_of(name)
        island = truth.islands[section]
        for source in (*self._generators(island), island.sources[0]):
            self.indicators.see(name, island.route(truth.section_of(source), section))
        path = island.path_to(section)
        head = next((link for link in path if link in model.switches and link not in model.dead_break), None)
        able = [link for link in path if link in self._breaking or link == head]
        able += [name] if name in model.breakers else []
        working = [link for link in able if link not in truth.stuck and link not in model.dead_break]
        if section in self._stations and name not in model.breakers:
            for link, switch in model.switches.items():
                if section in switch.ends and link in truth.closed and link not in truth.stuck:
                    self.lock_out(link, "differential")
            # If it is still fed, the next device back must clear it.
            working = [link for link in working if link in truth.closed]
        if truth.is_live(name) and working:
            self._trip(working[-1], name, shot)
            for link in matching(fault.also_trips, working[:-1]):
                self.lock_out(link, "overcurrent")
        elif truth.is_live(name):
            self._lose_source(island, name)
        truth.retrace()
        if fault.passing:
            del truth.faults[name]

    def _generators(self, island: Island) -> Iterator[str]:
        """The rotating machines that feed a fault in an island. An inverter gives too little to be seen."""
        truth = self._truth
        if self._protection.generators_feed_faults:
            running = [name for name, unit in truth.units.items() if unit.mode and unit.spec.kind == "engine"]
            running += [name for name in truth.model.uncontrolled if name.startswith("generator.")]
            yield from (name for name in running if truth.section_of(name) in island.fed_by)

    def _trip(self, device: str, name: str, shot: int | None) -> None:
        truth, fault = self._truth, self._truth.faults[name]
        if device in truth.model.fuses:
            self.operate(device, False)
            self._blown[device] = name
            self._record.note("trip", device, "blew its fuse")
            self._on_trip()
            return
        recloses = self._protection.recloses if fault.recloses is None else fault.recloses
        if shot is None or shot >= recloses or device in truth.hot_lines or device in truth.model.breakers:
            shot = None
        if fault.phase and self._opens_one_pole(device, fault):
            truth.open_poles[device], truth.causes[device] = fault.phase, "overcurrent"
            if shot is None:
                truth.lockouts.add(device)
            self._record.note("trip", device, f"{'locked out' if shot is None else 'tripped'} on one phase")
        elif shot is None:
            self.lock_out(device, "overcurrent")
        else:
            self.open(device, "overcurrent")
            self._record.note("trip", device, "tripped")
        if shot is not None:
            dead_s = self._dead_s[min(shot, len(self._dead_s) - 1)]
            self._time(device, dead_s, partial(self._reclose, device, shot + 1))
        self._on_trip()

    def _opens_one_pole(self, device: str, fault: Fault) -> bool:
        truth = self._truth
        able = (
            device in self._single_phase and device not in truth.hot_lines and device not in truth.open_poles
        )
        return able and truth.model.switches[device].nodes > {fault.phase}

    def _time(self, device: str, delay_s: float, task: Callable[[], None]) -> None:
        def expire() -> None:
            if self._timers.get(device) is timer:
                del self._timers[device]
                task()

        self._timers[device] = timer = object()
        self._agenda.after(delay_s, expire)

    def _reclose(self, device: str, shot: int) -> None:
        if device in self._truth.hot_lines:
            self.lock_out(device, "overcurrent")
        else:
            self.operate(device, True)
            self._record.note("reclose", device, "reclosed")
            self._on_trip()
        self.follow(shot)

    def _lose_source(self, island: Island, fault: str) -> None:
        truth, source = self._truth, island.sources[0]
        if source in truth.units:
            self.trip_unit(source, f"the fault at {fault}")
            return
        truth.tripped[source] = fault
        self._record.note("trip", source, f"tripped on the fault at {fault}")
        self._on_trip()
        if truth.faults[fault].passing:
            self._time(source, self._dead_s[0], partial(self._restore_source, source))

    def _restore_source(self, source: str) -> None:
        self._truth.tripped.pop(source, None)
        self._on_trip()
        self.follow()

    def _time_dropouts(self) -> None:
        """The timer runs from the loss of supply, so a switch that is closed while dead stays closed."""
        truth, wait_s = self._truth, self._protection.dropout_s
        for name, had_voltage in self._had_voltage.items():
            self._had_voltage[name] = truth.is_live(name)
            if had_voltage and name in truth.closed and not truth.is_live(name):
                self._time(
                    name, self._step_s / 5 if wait_s is None else wait_s, partial(self._drop_out, name)
                )

    def _drop_out(self, name: str) -> None:
        if not self._truth.is_live(name) and name not in self._truth.stuck:
            self.open(name, "loss_of_voltage")
            self._record.note("trip", name, "dropped out on loss of voltage")
