"""What the devices, the meters and the outage management system say."""

from collections.abc import Iterator

import numpy as np

from ssr.adapters.simulator.agenda import Agenda
from ssr.adapters.simulator.link import Link, Payload
from ssr.adapters.simulator.model import matching
from ssr.adapters.simulator.physics import Physics
from ssr.adapters.simulator.transducers import Transducers
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Unit
from ssr.config.field_events import Misreport
from ssr.config.scenario import Scenario
from ssr.config.topics import to_topic

TICK_S = 0.001
"""The least time between two stamps on one topic, so that their order is never in doubt."""


class Telemetry:
    def __init__(
        self, truth: Truth, physics: Physics, link: Link, agenda: Agenda, scenario: Scenario
    ) -> None:
        self._truth, self._physics, self._link, self._agenda = truth, physics, link, agenda
        self._settings = settings = scenario.telemetry
        model, wanted = truth.model, settings.fault_indicators
        self.indicating = set(
            matching(wanted if isinstance(wanted, tuple) else ["*"] * wanted, model.switches)
        )
        """The switches that have an indicator point."""
        unlisted = [name for name in model.capacitors if name not in model.breakers]
        self._positioned = matching(settings.positions, [*model.manual, *unlisted])
        self._transducers = Transducers(truth, physics, agenda, scenario)
        self.misreports: list[tuple[str, Misreport]] = []
        self._said: dict[str, Payload] = {}
        self._stamps: dict[str, float] = {}
        self._outages: dict[str, Payload] = {}
        self._loads = list(truth.model.loads)
        self._powered = truth.supplied
        self._meters_due = True
        self.forecast: list[list[float]] = []

    def ask(self, device: str) -> None:
        """Have a device report, even if nothing has changed."""
        self._said.pop(f"scada/{to_topic(device)}", None)

    def ask_all(self) -> None:
        self._said.clear()
        self._transducers.forget()

    def ask_meters(self) -> None:
        self._meters_due = True
        if self.forecast:
            self.send("", "forecast", {"points": self.forecast})

    def outage(self, element: str, **state: bool) -> None:
        self._outages[element] = self._outages.get(element, {}) | state

    def forget_repairs(self) -> None:
        """Word of an old repair, if it were still repeated, would pass for word of a new fault's."""
        for state in self._outages.values():
            if state.get("faulted") is False:
                del state["faulted"]
        self._outages = {element: state for element, state in self._outages.items() if state}

    def report(self) -> None:
        """Send what has changed or been asked for. Units come last: their output is that of the new state."""
        for element, state in self._outages.items():
            self._say("oms", element, dict(state))
        switched = self.report_switches()
        truth = self._truth
        for name in truth.model.substations:
            state = {"live": name in truth.live_substations}
            if "load_shed" in self._settings.relay_points:
                state["load_shed"] = truth.is_shedding(name)
            self._say("scada", name, state | self._transducers.read(name))
        for name in self._positioned:
            closed = name in truth.closed if name in truth.model.manual else self._physics.bank_is_on(name)
            self._say("scada", name, {"closed": closed})
        for name, tap in truth.taps.items():
            self._say("scada", name, {"tap": tap} | self._local(name))
        for name, unit in truth.units.items():
            if switched and unit.mode:
                self.ask(name)
            self._say("scada", name, _unit_report(unit) | self._local(name))
        if self._settings.ami:
            for load, reading in self._readings():
                self.send(load, f"ami/{to_topic(load, one_level=True)}", reading)

    def report_switches(self) -> bool:
        truth, said = self._truth, False
        for name in truth.model.switches:
            said |= self._say("scada", name, self._switch_report(name) | self._transducers.read(name))
        for name in truth.model.breakers:
            said |= self._say("scada", name, {"closed": name in truth.closed, "local": name in truth.local})
        return said

    def send(self, element: str, topic: str, fields: Payload) -> None:
        self._stamps[topic] = ts = max(self._agenda.now, self._stamps.get(topic, -np.inf) + TICK_S)
        self._link.report(element, topic, {"ts": ts, **fields})

    def _switch_report(self, name: str) -> Payload:
        truth, points = self._truth, self._settings.relay_points
        closed = name in truth.closed
        report: Payload = {"closed": closed, "lockout": name in truth.lockouts} | self._local(name)
        if "closed_by_phase" in points and len(truth.model.switches[name].nodes) == 3:
            report["closed"] = [closed and truth.open_poles.get(name) != phase for phase in (1, 2, 3)]
        if name in self.indicating:
            report["fault_seen"] = name in truth.indicators
            if "fault_direction" in points and name in truth.indicators:
                report["fault_direction"] = "forward" if truth.indicators[name].forward else "reverse"
        if "trip_cause" in points and name in truth.causes:
            report["trip_cause"] = truth.causes[name]
        if "hot_line" in points:
            report["hot_line"] = name in truth.hot_lines
        return report

    def _say(self, channel: str, element: str, fields: Payload) -> bool:
        for name, error in self.misreports:
            if name == element and error.point in fields:
                fields[error.point] = _misread(fields[error.point], error)
        topic = f"{channel}/{to_topic(element)}"
        if self._said.get(topic) == fields:
            return False
        self._said[topic] = fields
        self.send(element, topic, fields)
        return True

    def _local(self, name: str) -> Payload:
        return {"local": name in self._truth.local}

    def _readings(self) -> Iterator[tuple[str, Payload]]:
        """A meter gives one last gasp, and is then silent until its supply returns."""
        supplied = self._truth.supplied
        due = (supplied != self._powered) | (supplied & self._meters_due)
        self._powered, self._meters_due = supplied, False
        for index in np.flatnonzero(due):
            load = self._loads[index]
            if supplied[index]:
                kva = self._physics.kva(load)
                finite = {"kw": round(kva.real, 3), "kvar": round(kva.imag, 3)} if np.isfinite(kva) else {}
                yield load, {"powered": True, **finite}
            else:
                yield load, {"powered": False}


def _misread(true: float | list[float], error: Misreport) -> object:
    if isinstance(true, list):
        return [_misread(each, error) for each in true]
    return error.value if error.scale is None else true * error.scale


def _unit_report(unit: Unit) -> Payload:
    report: Payload = {"running": unit.mode is not None, "available": unit.available}
    if len(unit.phases) == 3:
        report["kw"] = [round(phase.real, 2) for phase in unit.phases]
        report["kvar"] = [round(phase.imag, 2) for phase in unit.phases]
    else:
        report |= {"kw": round(unit.kva.real, 2), "kvar": round(unit.kva.imag, 2)}
    if unit.mode:
        report["mode"] = unit.mode
    if unit.spec.energy_kwh:
        report["soc"] = round(unit.soc, 4)
    return report
