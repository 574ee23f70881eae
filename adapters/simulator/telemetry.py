"""What the devices, the meters and the outage management system say."""

from collections.abc import Iterator

import numpy as np

from ssr.adapters.simulator.agenda import Agenda
from ssr.adapters.simulator.link import Link, Payload
from ssr.adapters.simulator.physics import Physics
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Unit
from ssr.config.scenario import Telemetry as Settings
from ssr.config.topics import to_topic

TICK_S = 0.001
"""The least time between two stamps on one topic, so that their order is never in doubt."""


class Telemetry:
    def __init__(
        self, truth: Truth, physics: Physics, link: Link, agenda: Agenda, settings: Settings
    ) -> None:
        self._truth, self._physics, self._link, self._agenda = truth, physics, link, agenda
        self._settings = settings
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
            self._say("scada", name, {"live": name in truth.live_substations})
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
            state = {"closed": name in truth.closed, "lockout": name in truth.lockouts}
            if self._settings.fault_indicators:
                state["fault_seen"] = name in truth.indicators
            said |= self._say("scada", name, state | {"local": name in truth.local})
        for name in truth.model.breakers:
            said |= self._say("scada", name, {"closed": name in truth.closed, "local": name in truth.local})
        return said

    def send(self, element: str, topic: str, fields: Payload) -> None:
        self._stamps[topic] = ts = max(self._agenda.now, self._stamps.get(topic, -np.inf) + TICK_S)
        self._link.report(element, topic, {"ts": ts, **fields})

    def _say(self, channel: str, element: str, fields: Payload) -> bool:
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
