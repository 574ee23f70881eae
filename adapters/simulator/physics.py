"""The nonlinear flow of the field's present state, in one OpenDSS circuit that is edited as things change."""

import cmath
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dss import DSSException
from numpy.typing import NDArray

from ssr.adapters.opendss.compiling import compile_model
from ssr.adapters.simulator.gauges import Excess, Gauges
from ssr.adapters.simulator.model import Machine, trace
from ssr.adapters.simulator.survey import kind_of, survey
from ssr.config.errors import InputError
from ssr.config.site import Site

CONTROLS_DID_NOT_SETTLE = 485
TOLERANCES_PU = (1e-5, 1e-3)
"""A heavily loaded feeder may only creep towards its solution, which is not yet a collapse."""
IDLE = ("energymeter", "monitor", "sensor")
"""Nothing reads them, and they cost time at each change of topology."""

_spare_engines: list[Any] = []
"""OpenDSS never frees a context, so a closed circuit leaves its own for the next."""


@dataclass(frozen=True, slots=True)
class Conditions:
    closed: Collection[str]
    open_poles: Mapping[str, int]
    live: NDArray[np.bool_]
    sound: NDArray[np.bool_]
    """By section: live on any phase, and on all."""
    substations: Collection[str]
    forming: Mapping[str, float]
    following: Mapping[str, complex]
    demand: NDArray[np.float64]
    """By load, as a multiple of nominal."""
    generating: Collection[str]
    sun: float | None
    taps: Mapping[str, int]


class Terminal(NamedTuple):
    """By phase, from 1 to 3. Power is into the element."""

    volts: dict[int, float]
    amps: dict[int, float]
    kva: dict[int, complex]


class Physics:
    def __init__(self, site: Site) -> None:
        self._dss = dss = compile_model(site.feeder.model, _spare_engines.pop() if _spare_engines else None)
        self._set: dict[tuple[str, str], object] = {}
        self._rewired = False
        self._terminals: dict[str, Terminal] = {}
        try:
            self.model = model = survey(dss, site)
        except InputError as error:
            self.close()
            raise InputError(*(f"{site.origin}: {problem}" for problem in error.problems)) from None
        healthy = trace(model, model.normally_closed, model.substations)
        live = np.array([section in healthy for section in range(model.sections)])
        self._gauges = Gauges(dss, model, site.limits.voltage_pu, live)
        self._ids = {name: f"ssr_unit{index}" for index, name in enumerate(model.machines)}
        self.angles = {name: self._angles(machine) for name, machine in model.machines.items()}
        self._loads = list(model.loads.items())
        self._demand = np.full(len(self._loads), np.nan)
        self._load_sections = np.array([load.section for load in model.loads.values()], dtype=int)
        self._earths: dict[str, int] = {}
        self._take_over()

    def close(self) -> None:
        _spare_engines.append(self._dss)
        del self._dss

    def solve(self, conditions: Conditions) -> bool:
        """Return whether the flow converged."""
        self._terminals.clear()
        self._switch(conditions)
        self._supply(conditions)
        # A dead load draws nothing whatever its size, and its admittance keeps its section from floating.
        demand = np.where(conditions.live[self._load_sections], conditions.demand, 1.0)
        for index in np.flatnonzero(demand != self._demand):
            name, load = self._loads[index]
            self._draw(name.partition(".")[2], complex(load.kw, load.kvar) * demand[index])
        self._demand = demand
        if self._rewired:
            # The last solution is a poor guess once the sources or the switches have changed.
            self._dss.YMatrix.SolutionInitialized(False)
        converged = any(self._converges(tolerance) for tolerance in TOLERANCES_PU)
        if self._rewired:
            self._gauges.renumber()
        self._rewired = not converged
        return converged

    def excesses(self, live: NDArray[np.bool_], by_command: bool) -> list[Excess]:
        return self._gauges.excesses(live, by_command)

    def forming_kva(self, unit: str) -> tuple[complex, ...]:
        return tuple(
            -self.kva(f"vsource.{self._ids[unit]}_{node}") for node in self.model.machines[unit].nodes
        )

    def kva(self, element: str) -> complex:
        """What an element takes in at its first terminal."""
        self._dss.Circuit.SetActiveElement(element)
        return complex(*self._dss.CktElement.TotalPowers()[:2])

    def terminal(self, element: str) -> Terminal:
        """An element's first."""
        if element not in self._terminals:
            self._dss.Circuit.SetActiveElement(element)
            active = self._dss.CktElement
            nodes = active.NodeOrder()[: active.NumPhases()]
            volts, amps = (
                np.nan_to_num(values).view(complex) for values in (active.Voltages(), active.Currents())
            )
            at = {int(node): index for index, node in enumerate(nodes) if 1 <= node <= 3}
            self._terminals[element] = Terminal(
                {node: float(abs(volts[index])) for node, index in at.items()},
                {node: float(abs(amps[index])) for node, index in at.items()},
                {node: complex(volts[index] * amps[index].conjugate()) / 1000 for node, index in at.items()},
            )
        return self._terminals[element]

    def voltage_pu(self, substation: str) -> float:
        volts = self.terminal(substation).volts.values()
        self._dss.Circuit.SetActiveElement(substation)
        bus = self.model.buses[self._dss.CktElement.BusNames()[0].lower().partition(".")[0]]
        return sum(volts) / len(volts) / (bus.kv * 1000) if bus.kv else 1.0

    def bank_is_on(self, capacitor: str) -> bool:
        self._dss.Capacitors.Name(capacitor.partition(".")[2])
        return any(self._dss.Capacitors.States()) and not self._dss.CktElement.IsOpen(1, 0)

    def tap(self, name: str) -> int:
        regulator = self.model.regulators[name]
        return round((float(self._winding(name).Tap()) - regulator.neutral) / regulator.step)

    def _take_over(self) -> None:
        """Silence what the field does itself, and give each unit a source for each of its modes."""
        dss, model = self._dss, self.model
        ours = {*model.breakers, *model.remote_taps}
        silenced = {machine.spec.element for machine in model.machines.values()}
        silenced |= {control for control, element in model.controls.items() if element in ours}
        for name in map(str.lower, dss.Circuit.AllElementNames()):
            if name in silenced or kind_of(name) in (*IDLE, "vsource"):
                self._put(self._enable, name, False)
        self._controls = {name: element for name, element in model.controls.items() if name not in silenced}
        for name in (*model.links, *model.breakers):
            dss.Circuit.SetActiveElement(name)
            for terminal in range(dss.CktElement.NumTerminals()):
                dss.CktElement.Close(terminal + 1, 0)
        for name, machine in model.machines.items():
            self._add_unit(name, machine)
        self._add_earths()
        dss.Solution.LoadMult(1.0)

    def _add_earths(self) -> None:
        """For dead sections: one with no path to ground makes the whole circuit's matrix singular."""
        dss, model = self._dss, self.model
        ends: dict[str, None] = {}
        for name in (*model.links, *(name for name in model.section_of if kind_of(name) == "vsource")):
            dss.Circuit.SetActiveElement(name)
            ends |= dict.fromkeys(end.lower().partition(".")[0] for end in dss.CktElement.BusNames())
        for index, bus in enumerate(bus for bus in ends if model.buses[bus].nodes):
            nodes = model.buses[bus].nodes
            dss.Text.Command(f"New Load.ssr_earth{index} phases={len(nodes)} kv=1 kw=1 kvar=0 model=2")
            dss.CktElement.BusNames([".".join([bus, *map(str, nodes)])])
            self._earths[f"load.ssr_earth{index}"] = model.section_of[f"bus.{bus}"]

    def _add_unit(self, name: str, machine: Machine) -> None:
        # The elements are made on a name of ours and then moved, since a user's name is never a command.
        dss, bus, phases = self._dss, self.model.buses[machine.bus], len(machine.nodes)
        for node, angle in zip(machine.nodes, self.angles[name], strict=True):
            dss.Text.Command(
                f"New Vsource.{self._ids[name]}_{node} phases=1 basekv={bus.kv} angle={math.degrees(angle)}"
                " r1=0 x1=1e-5 r0=0 x0=1e-5"
            )
            dss.CktElement.BusNames([f"{machine.bus}.{node}", f"{machine.bus}.0"])
        delta = not bus.grounded and phases > 1
        dss.Text.Command(
            f"New Load.{self._ids[name]} phases={1 if delta and phases == 2 else phases}"
            f" conn={'delta' if delta else 'wye'} kv={bus.kv * (math.sqrt(3) if phases > 1 else 1)}"
            " kw=0 kvar=0 model=1 vminpu=0.6 vmaxpu=1.5"
        )
        dss.CktElement.BusNames([".".join([machine.bus, *map(str, machine.nodes)])])

    def _angles(self, machine: Machine) -> tuple[float, ...]:
        """A forming unit keeps its bus's healthy rotation, and the two legs of a centre tap in opposition."""
        self._dss.Circuit.SetActiveBus(machine.bus)
        phasors = np.asarray(self._dss.Bus.Voltages()).view(complex)
        volts = dict(zip(self._dss.Bus.Nodes(), phasors, strict=True))
        if min(abs(volts.get(node, 0)) for node in machine.nodes) < self.model.buses[machine.bus].kv * 500:
            return tuple(-2 * math.pi / 3 * (node - 1) for node in machine.nodes)
        sixth = math.pi / 3
        first = volts[machine.nodes[0]]
        return tuple(round(cmath.phase(volts[node] / first) / sixth) * sixth for node in machine.nodes)

    def _switch(self, conditions: Conditions) -> None:
        model = self.model
        for name, link in model.links.items():
            poles = (
                link.nodes - {conditions.open_poles.get(name)} if name in conditions.closed else frozenset()
            )
            self._put(self._close_poles, name, poles)
        for name in model.breakers:
            if kind_of(name) == "capacitor":
                self._put(self._connect_bank, name, name in conditions.closed)
        for earth, section in self._earths.items():
            self._put(self._enable, earth, not conditions.live[section])
        for control, element in self._controls.items():
            # On a dead bus a control would run to the end of its range.
            self._put(self._enable, control, bool(conditions.sound[model.section_of[element]]))
        for name, tap in conditions.taps.items():
            self._put(self._move_tap, name, tap)

    def _supply(self, conditions: Conditions) -> None:
        model = self.model
        for name in model.substations:
            self._put(self._enable, name, name in conditions.substations)
        for name in model.uncontrolled:
            self._put(self._enable, name, name in conditions.generating)
            if conditions.sun is not None and kind_of(name) == "pvsystem":
                self._put(self._shine, name, conditions.sun)
        for name, unit in self._ids.items():
            self._put(self._draw, unit, -conditions.following.get(name, 0j))
            for node in model.machines[name].nodes:
                self._put(self._enable, f"vsource.{unit}_{node}", name in conditions.forming)
                self._put(self._hold_voltage, f"{unit}_{node}", conditions.forming.get(name, 1.0))

    def _put(self, edit: Callable[[str, Any], None], name: str, value: object) -> None:
        """Make an edit unless it is already made: most cost a new admittance matrix."""
        key = (edit.__name__, name)
        if self._set.get(key) != value:
            self._set[key] = value
            edit(name, value)

    def _enable(self, name: str, on: bool) -> None:
        self._dss.Circuit.SetActiveElement(name)
        self._dss.CktElement.Enabled(on)
        self._rewired = True

    def _conduct(self, name: str, closed: bool) -> None:
        self._dss.Circuit.SetActiveElement(name)
        (self._dss.CktElement.Close if closed else self._dss.CktElement.Open)(1, 0)
        self._rewired = True

    def _close_poles(self, name: str, poles: frozenset[int]) -> None:
        self._conduct(name, bool(poles))
        if poles and poles != self.model.links[name].nodes:
            active = self._dss.CktElement
            for pole, node in enumerate(active.NodeOrder()[: active.NumPhases()], 1):
                if node not in poles:
                    active.Open(1, pole)

    def _connect_bank(self, name: str, closed: bool) -> None:
        self._dss.Capacitors.Name(name.partition(".")[2])
        self._dss.Capacitors.States([int(closed)] * self._dss.Capacitors.NumSteps())
        self._conduct(name, closed)

    def _winding(self, name: str) -> Any:
        self._dss.Transformers.Name(name.partition(".")[2])
        self._dss.Transformers.Wdg(self.model.regulators[name].winding)
        return self._dss.Transformers

    def _move_tap(self, name: str, tap: int) -> None:
        regulator = self.model.regulators[name]
        self._winding(name).Tap(regulator.neutral + tap * regulator.step)

    def _shine(self, name: str, share: float) -> None:
        self._dss.PVsystems.Name(name.partition(".")[2])
        self._dss.Properties.Value("irradiance", str(share))

    def _draw(self, load: str, kva: complex) -> None:
        self._dss.Loads.Name(load)
        self._dss.Loads.kW(kva.real)
        self._dss.Loads.kvar(kva.imag)

    def _hold_voltage(self, source: str, pu: float) -> None:
        self._dss.Vsources.Name(source)
        self._dss.Vsources.PU(pu)

    def _converges(self, tolerance_pu: float) -> bool:
        self._dss.Solution.Convergence(tolerance_pu)
        try:
            self._dss.Solution.Solve()
        except DSSException as error:
            if error.args[0] != CONTROLS_DID_NOT_SETTLE:
                return False
        return bool(self._dss.Solution.Converged() and np.isfinite(self._dss.Circuit.AllBusVMag()).all())
