"""A site as plain OpenDSS sees it: its elements, its blocks, and the power flow of any switching state."""

import json
import tomllib
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache, cached_property
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import opendssdirect

from ssr.config.site import Site
from tests.needs import ROOT

SERIES = {"line", "transformer", "reactor", "autotrans"}
GENERATION = {"generator", "pvsystem", "storage"}
WATCHERS = {"energymeter", "monitor", "swtcontrol", "relay", "recloser", "fuse"}
TOLERANCES = (1e-4, 1e-3, 5e-3)
"""The wider ones end an iteration that circles the step which a load has at `vminpu` or `vmaxpu`."""


@cache
def shared_engine():
    """One context for the process, since each new one leaks."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    return engine


def read_site(path):
    path = Path(path) if Path(path).is_file() else ROOT / "config" / "cases" / f"{path}.toml"
    table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    return Site.model_validate(table, context={"folder": path.resolve().parent})


def matching(names, patterns):
    return {name for name in names if any(name == glob or fnmatchcase(name, glob) for glob in patterns)}


def kind_of(name):
    return name.partition(".")[0]


@dataclass
class Element:
    buses: list
    nodes: list
    """For each terminal, the node numbers of its conductors."""
    phases: int
    enabled: bool
    closed: bool


@dataclass
class State:
    closed: set
    """Remote switches, loads and capacitors."""
    substations: set
    forming: dict = field(default_factory=dict)
    following: dict = field(default_factory=dict)
    taps: dict = field(default_factory=dict)


@dataclass
class Reading:
    voltage_pu: dict
    amps: dict
    forming_kva: dict
    sequence_kva: dict
    """Each forming unit's positive and negative sequence current, as power at its rated voltage."""
    controls: dict
    """Where the regulators and capacitors settled."""


class Circuit:
    compiled = None

    def __init__(self, site_path):
        self.site = read_site(site_path)
        self.units = {unit.name: unit for unit in self.site.generator}
        self.dss = shared_engine()
        self._compile()
        self._read_elements()
        self._read_switches()
        self._read_blocks()
        self._read_healthy()
        self._prepare()

    def _compile(self):
        self.dss("clear")
        self.dss(f'compile "{self.site.feeder.model.resolve()}"')
        self.dss("set mode=snapshot controlmode=static maxiterations=200 maxcontroliter=200")
        for unit in self.units.values():
            if unit.element:
                self.dss(f"disable {unit.element}")
        if not self._settle():
            raise ValueError(f"{self.site.feeder.model} does not converge")

    def _settle(self):
        """Micro-ohm switches leave noise that no tight tolerance gets under, so polish by iterating on."""
        try:
            for tolerance in TOLERANCES:
                self.dss(f"set tolerance={tolerance}\ninit\nsolve")
                if self.dss.Solution.Converged():
                    break
        except opendssdirect.DSSException:
            return False
        for _ in range(2):
            if self.dss.Solution.Converged():
                self.dss.Solution.SolveNoControl()
        return self.dss.Solution.Converged()

    def _property(self, name, key):
        self.dss.Circuit.SetActiveElement(name)
        return self.dss.Properties.Value(key).lower()

    def _read_elements(self):
        self.elements, self.controlled, self.guarded = {}, {}, set()
        active = self.dss.CktElement
        for name in map(str.lower, self.dss.Circuit.AllElementNames()):
            kind = kind_of(name)
            self.dss.Circuit.SetActiveElement(name)
            if kind in ("regcontrol", "capcontrol") and active.Enabled():
                target = "transformer" if kind == "regcontrol" else "capacitor"
                self.controlled[name] = f"{target}.{self._property(name, target)}"
            elif kind in ("swtcontrol", "recloser", "relay"):
                self.guarded.add(self._property(name, "switchedobj") or self._property(name, "monitoredobj"))
            elif kind in SERIES | GENERATION | {"load", "capacitor", "vsource"}:
                ends = [bus.lower().split(".") for bus in active.BusNames()]
                phases, enabled = active.NumPhases(), active.Enabled()
                if enabled:
                    nodes = np.reshape(active.NodeOrder(), (len(ends), -1)).tolist()
                else:
                    nodes = [[int(n) for n in end[1:]] or list(range(1, phases + 1)) for end in ends]
                closed = enabled and not any(active.IsOpen(end + 1, 0) for end in range(len(ends)))
                self.elements[name] = Element([end[0] for end in ends], nodes, phases, enabled, closed)

    def named(self, *kinds):
        return [name for name, e in self.elements.items() if kind_of(name) in kinds and e.enabled]

    def _read_switches(self):
        feeder = self.site.feeder
        lines = [name for name in self.elements if kind_of(name) == "line"]
        if feeder.switches is None:
            marked = {name for name in lines if self._property(name, "switch")[:1] in ("y", "t")}
            self.switches = marked | {n for n in lines if n in self.guarded or not self.elements[n].closed}
        else:
            self.switches = matching(lines, feeder.switches)
        self.manual = matching(lines, feeder.manual_switches)
        self.switches |= self.manual
        self.dead_break = matching(self.switches, feeder.dead_break_switches)
        self.substations = matching(self.named("vsource"), feeder.substations or ["*"])
        if feeder.substations == ():
            self.substations = set()
        self.switchable = matching(self.named("load", "capacitor"), feeder.switchable_loads)
        self.remote_taps = matching(self.named("transformer"), feeder.remote_taps)
        self.nominal_kva = {f"load.{load.Name()}": complex(load.kW(), load.kvar()) for load in self.dss.Loads}
        self.load_kw = {
            name: kva.real * self.dss.Solution.LoadMult() for name, kva in self.nominal_kva.items()
        }
        self.weight = dict.fromkeys(self.load_kw, 1.0)
        for priority in self.site.priority:
            self.weight |= dict.fromkeys(matching(self.load_kw, priority.loads), priority.weight)

    def _read_blocks(self):
        """A block is named after the first of its buses in the alphabet."""
        graph = nx.Graph()
        for name, element in self.elements.items():
            graph.add_nodes_from(element.buses)
            if element.closed and name not in self.switches:
                nx.add_path(graph, element.buses)
        self.block = {}
        for buses in nx.connected_components(graph):
            self.block |= dict.fromkeys(buses, min(buses))
        self.unit_bus = {n: u.bus or self.elements[u.element].buses[0] for n, u in self.units.items()}
        self.block_of = {name: self.block[e.buses[-1]] for name, e in self.elements.items()}
        self.block_of |= {f"bus.{bus}": block for bus, block in self.block.items()}
        self.block_of |= {name: self.block[bus] for name, bus in self.unit_bus.items()}
        self.ends = {name: tuple(self.block[b] for b in self.elements[name].buses) for name in self.switches}

    def _earthed_buses(self):
        """Those that wires join to a source or to a wye winding with its neutral on the ground."""
        graph = nx.Graph()
        graph.add_node("")
        for name in self.named("line", "reactor"):
            nx.add_path(graph, self.elements[name].buses)
        for name in self.named("vsource"):
            graph.add_edge("", self.elements[name].buses[0])
        for transformer in self.dss.Transformers:
            element = self.elements[f"transformer.{transformer.Name()}"]
            for winding, (bus, nodes) in enumerate(zip(element.buses, element.nodes, strict=True), 1):
                transformer.Wdg(winding)
                if 0 in nodes and not transformer.IsDelta():
                    graph.add_edge("", bus)
        return nx.node_connected_component(graph, "")

    def _read_healthy(self):
        self.earthed = self._earthed_buses()
        self.base_v, self.bus_phases, self.probes = {}, {}, {}
        volts = self._volts()
        for bus in self.dss.Circuit.AllBusNames():
            self.dss.Circuit.SetActiveBus(bus)
            base = self.base_v[bus] = self.dss.Bus.kVBase() * 1000
            live = [n for n in (1, 2, 3) if abs(volts.get(f"{bus}.{n}", 0)) > 0.3 * base]
            self.bus_phases[bus] = live
            if bus in self.earthed:
                self.probes |= {f"{bus}.{n}": (bus, f"{bus}.{n}", "", base) for n in live}
            else:
                for m, n in combinations(live, 2):
                    self.probes[f"{bus}.{m}.{n}"] = (bus, f"{bus}.{m}", f"{bus}.{n}", base * 3**0.5)
        self.rating_a = {}
        for name in [*self.named("transformer"), *(n for n in self.elements if kind_of(n) == "line")]:
            self.dss.Circuit.SetActiveElement(name)
            service_drop = kind_of(name) == "line" and self.base_v.get(self.elements[name].buses[0], 0) < 577
            if not service_drop and (amps := self._limit_a(name)) > 0:
                self.rating_a[name] = amps
        self.healthy = self._reading(set(self.block.values()), ())
        self.normally_closed = {
            name for name in self.switches | self.switchable if self.elements[name].closed
        }
        self.normally_closed -= {n for n in self.named("capacitor") if not any(self.healthy.controls[n])}

    def _limit_a(self, name):
        """Of the active element. A line that has only `normamps`, itself or by its code, is held to that."""
        normal, emergency = self.dss.CktElement.NormalAmps(), self.dss.CktElement.EmergAmps()
        if kind_of(name) != "line":
            return emergency
        given = json.loads(self.dss.Element.ToJSON(0))
        if code := given.get("LineCode"):
            self.dss.LineCodes.Name(code)
            # A line that takes a code seems to state both ratings itself.
            if self.dss.LineCodes.EmergAmps() == emergency:
                given = json.loads(self.dss.Element.ToJSON(0))
        return normal if "NormAmps" in given and "EmergAmps" not in given else emergency

    def _prepare(self):
        """Leave the engine with every remote device whole, and a spare source and injection for each unit."""
        for name in map(str.lower, self.dss.Circuit.AllElementNames()):
            if kind_of(name) in WATCHERS:
                self.dss(f"disable {name}")
        for number, bus in enumerate(self.unit_bus.values()):
            phases = self.bus_phases[bus]
            kv = self.base_v[bus] / 1000 * (3**0.5 if len(phases) > 1 else 1)
            where = f"bus1={bus}.{'.'.join(map(str, phases))} phases={len(phases)}"
            ohms = kv**2 * 1e-6
            self.dss(
                f"new vsource.audit{number} {where} basekv={kv} r1=0 x1={ohms} r0=0 x0={ohms} enabled=no\n"
                f"new load.audit{number} {where} kv={kv} conn={'wye' if bus in self.earthed else 'delta'}"
                " status=fixed vminpu=0.5 vmaxpu=1.5 kw=1 enabled=no"
            )
        self._on = {name for name, element in self.elements.items() if element.enabled} | set(self.controlled)
        self._scale = {}
        self._reversible = any(
            kind_of(control) == "regcontrol" and self._property(control, "reversible") in ("yes", "true")
            for control in self.controlled
        )
        Circuit.compiled = self

    def engine(self):
        """The engine, holding this model as it is when healthy."""
        self._compile()
        self._prepare()
        return self.dss

    def _volts(self):
        return dict(
            zip(
                self.dss.Circuit.AllNodeNames(),
                np.array(self.dss.Circuit.AllBusVolts()).view(complex),
                strict=True,
            )
        )

    def _reading(self, live, forming):
        volts = self._volts()
        voltage_pu = {
            name: abs(volts.get(plus, 0) - volts.get(minus, 0)) / base
            for name, (bus, plus, minus, base) in self.probes.items()
            if self.block[bus] in live
        }
        currents = zip(self.dss.PDElements.AllNames(), self.dss.PDElements.AllMaxCurrents(), strict=True)
        amps = {name.lower(): value for name, value in currents if name.lower() in self.rating_a}
        output, sequence = {}, {}
        for name in forming:
            self.dss.Circuit.SetActiveElement(f"vsource.audit{list(self.units).index(name)}")
            output[name] = -complex(*self.dss.CktElement.TotalPowers()[:2])
            if self.dss.CktElement.NumPhases() == 3:
                kv = 3 * self.base_v[self.unit_bus[name]] / 1000
                sequence[name] = [kv * amps for amps in self.dss.CktElement.SeqCurrents()[1:3]]
        controls = {f"capacitor.{bank.Name()}": list(bank.States()) for bank in self.dss.Capacitors}
        for control, name in self.controlled.items():
            if kind_of(control) == "regcontrol":
                controls[name] = self._winding(name).Tap()
        return Reading(voltage_pu, amps, output, sequence, controls)

    def _winding(self, name):
        """The transformer, with its tapped winding active."""
        controls = [control for control, target in self.controlled.items() if target == name]
        winding = int(self._property(controls[0], "tapwinding")) if controls else 2
        self.dss.Transformers.Name(name.partition(".")[2])
        self.dss.Transformers.Wdg(winding)
        return self.dss.Transformers

    def graph(self, closed):
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.block.values())
        graph.add_edges_from((*self.ends[name], name) for name in sorted(self.switches & set(closed)))
        return graph

    def feeds(self, state):
        """The sources that reach each live block."""
        graph, feeds = self.graph(state.closed), {}
        for source in [*sorted(state.substations), *state.forming]:
            for block in nx.node_connected_component(graph, self.block_of[source]):
                feeds.setdefault(block, []).append(source)
        return feeds

    def supply(self, state):
        """The buses as a tree that grows from "", through each source's bus."""
        graph = nx.Graph()
        graph.add_node("")
        graph.add_edges_from(("", self.elements[name].buses[0]) for name in sorted(state.substations))
        graph.add_edges_from(("", self.unit_bus[name]) for name in state.forming)
        for name, element in self.elements.items():
            if name in state.closed if name in self.switches else element.closed:
                nx.add_star(graph, element.buses)
        return nx.bfs_tree(graph, "")

    @cached_property
    def normal_supply(self):
        return self.supply(State(self.normally_closed, set(self.named("vsource"))))

    def served(self, state):
        live = self.feeds(state)
        return {
            name
            for name in self.named("load", "capacitor")
            if self.block_of[name] in live
            and (name in state.closed if name in self.switchable else self.elements[name].closed)
        }

    def solve(self, state, scale=None, controls=None):
        """The flow, or None. `scale` multiplies loads, and turns uncontrolled generation off with 0."""
        if Circuit.compiled is not self:
            self.engine()
        live, scale = self.feeds(state), scale or {}
        if not live:
            return Reading({}, {}, {}, {}, {})
        self._connect(state, live, scale)
        self._set_loads(scale)
        self._set_controls(state, self.healthy.controls | (controls or {}))
        self._set_units(state, live)
        converged = self._settle()
        if self._reversible and (not converged or state.forming or state.closed - self.normally_closed):
            # A reversible control remembers even a passing reversal, and only a new compile makes it forget.
            Circuit.compiled = None
        if not converged:
            return None
        reading = self._reading(live, state.forming)
        return reading if np.isfinite(list(reading.voltage_pu.values())).all() else None

    def _connect(self, state, live, scale):
        """Whatever is dead is taken out of the circuit, so that no floating section is left to solve."""
        on = {name for name, e in self.elements.items() if e.closed and self.block_of[name] in live}
        on -= self.switches | self.switchable | (set(self.named("vsource")) - state.substations)
        on |= {name for name in state.closed if self.block_of[name] in live}
        on -= {name for name, multiple in scale.items() if multiple == 0}
        ours = self.switchable | self.remote_taps
        on |= {control for control, name in self.controlled.items() if name in on and name not in ours}
        for name in sorted(on ^ self._on, key=lambda name: name in self.controlled):
            self.dss.Circuit.SetActiveElement(name)
            self.dss.CktElement.Enabled(name in on)
        self._on = on
        for name in on & (self.switches | self.switchable) - self.normally_closed:
            self.dss.Circuit.SetActiveElement(name)
            for terminal in range(self.dss.CktElement.NumTerminals()):
                self.dss.CktElement.Close(terminal + 1, 0)

    def _set_loads(self, scale):
        for name in (set(scale) | set(self._scale)) & set(self.nominal_kva):
            if scale.get(name, 1) != self._scale.get(name, 1):
                kva = self.nominal_kva[name] * scale.get(name, 1)
                self.dss(f"edit {name} kw={kva.real} kvar={kva.imag}")
        self._scale = dict(scale)

    def _set_controls(self, state, controls):
        for name, setting in controls.items():
            if kind_of(name) == "transformer":
                self._winding(name).Tap(setting)
            elif name in self._on:
                self.dss.Capacitors.Name(name.partition(".")[2])
                setting = [1] * len(setting) if name in self.switchable else setting
                self.dss.Capacitors.Close() if any(setting) else self.dss.Capacitors.Open()
                self.dss.Capacitors.States(setting)
        for name in self.remote_taps:
            winding = self._winding(name)
            step_pu = (winding.MaxTap() - winding.MinTap()) / winding.NumTaps()
            start = self.healthy.controls.setdefault(name, winding.Tap())
            winding.Tap(1 + step_pu * state.taps[name] if name in state.taps else start)

    def _set_units(self, state, live):
        for number, name in enumerate(self.units):
            if name in state.forming:
                self.dss(f"edit vsource.audit{number} pu={state.forming[name]} enabled=yes")
            else:
                self.dss(f"disable vsource.audit{number}")
            if name in state.following and self.block_of[name] in live:
                kva = state.following[name]
                self.dss(f"edit load.audit{number} kw={-kva.real} kvar={-kva.imag} enabled=yes")
            else:
                self.dss(f"disable load.audit{number}")
