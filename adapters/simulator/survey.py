"""Reading a compiled OpenDSS circuit into the simulator's own model."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ssr.adapters.simulator.model import Bus, Load, Machine, Model, Regulator, Switch, matching
from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.site import Generator, Site

BRANCHES = ("line", "transformer", "autotrans", "reactor", "capacitor")
GENERATION = ("generator", "pvsystem", "storage", "isource", "windgen", "indmach012")
SWITCH_CONTROLS = ("swtcontrol", "recloser", "relay")


@dataclass(frozen=True, slots=True)
class _Element:
    buses: tuple[str, ...]
    nodes: tuple[int, ...]
    """The phase nodes of its first terminal."""
    enabled: bool
    conducts: bool


def kind_of(name: str) -> str:
    return name.partition(".")[0]


def survey(dss: Any, site: Site) -> Model:
    """Read a circuit as `compile_model` leaves it: solved, with its disabled lines enabled and open."""
    names = [name.lower() for name in dss.Circuit.AllElementNames()]
    wired = (*BRANCHES, *GENERATION, "load", "vsource")
    elements = {name: _element(dss, name) for name in names if kind_of(name) in wired}
    feeder = site.feeder
    lines = _of_kind(elements, "line")
    remote = _model_switches(dss, names) if feeder.switches is None else _pick(feeder.switches, lines)
    manual = _pick(feeder.manual_switches, lines)
    remote = {name: None for name in remote if name not in manual}
    fused = _switched_by(dss, names, "fuse") - {*remote, *manual}
    fuses = [name for name in lines if name in fused and elements[name].conducts]
    parting = dict.fromkeys((*remote, *manual, *fuses))
    present = {name: element for name, element in elements.items() if element.enabled}
    outputs = {spec.name: _output(dss, spec, elements) for spec in site.generator}
    drawn = {name: _kva(dss, name) for name in _of_kind(present, "load")}
    exporting = [name for name, kva in drawn.items() if kva.real < 0]
    shunts = [name for name in _of_kind(present, "load", "capacitor") if name not in exporting]
    breakers = _pick(feeder.switchable_loads, shunts)
    closed = {name for name in [*parting, *breakers] if _is_closed(dss, name, elements[name])}

    buses = _buses(dss, present)
    joins = [e.buses for name, e in present.items() if e.conducts and name not in parting]
    group = _groups(buses, joins)
    section_of = {f"bus.{bus}": section for bus, section in group.items()}
    for name, element in elements.items():
        bus = element.buses[-1]
        if bus in group:
            section_of[name] = group[bus]
    machines = {s.name: _machine(s, elements, buses, group, outputs[s.name]) for s in site.generator}
    section_of |= {name: machine.section for name, machine in machines.items()}
    tied = {spec.element for spec in site.generator}
    sources = [name for name in _of_kind(present, "vsource") if name not in tied]
    transformers = _of_kind(present, "transformer")
    remote_taps = _pick(feeder.remote_taps, transformers)
    controls, windings = _controls(dss, names)
    links = {name: _switch(elements[name], group) for name in parting}
    primary = _primary_phases(present, buses)
    return Model(
        buses=buses,
        sections=max(group.values()) + 1,
        section_of=section_of,
        links=links,
        switches={name: links[name] for name in remote},
        manual=tuple(manual),
        fuses=tuple(fuses),
        dead_break=frozenset(_pick(feeder.dead_break_switches, lines)),
        pickups_a={name: relay.pickup_a for relay in site.relay for name in matching([relay.switch], lines)},
        capacitors=tuple(_of_kind(present, "capacitor")),
        loads={
            name: Load(
                section_of[name],
                kva.real,
                kva.imag,
                frozenset(primary.get(present[name].buses[0], present[name].nodes)),
            )
            for name, kva in drawn.items()
            if kva.real >= 0 and (name in breakers or present[name].conducts)
        },
        breakers=tuple(breakers),
        normally_closed=frozenset(closed),
        substations=tuple(sources if feeder.substations is None else _pick(feeder.substations, sources)),
        machines=machines,
        uncontrolled=(*(name for name in _of_kind(present, *GENERATION) if name not in tied), *exporting),
        regulators={
            name: _regulator(dss, name, windings.get(name, 2))
            for name in transformers
            if name in windings or name in remote_taps
        },
        remote_taps=tuple(remote_taps),
        controls={name: element for name, element in controls.items() if element in present},
    )


def _of_kind(names: Iterable[str], *kinds: str) -> list[str]:
    return [name for name in names if kind_of(name) in kinds]


def _pick(patterns: Iterable[str], names: Collection[str]) -> dict[str, None]:
    """An ordered set of what the site file's names and globs pick."""
    patterns = tuple(patterns)
    if unmatched := [pattern for pattern in patterns if not matching([pattern], names)]:
        raise InputError(
            *(f"[feeder]: {name} matches nothing that it may name{hint(name, names)}" for name in unmatched)
        )
    return dict.fromkeys(matching(patterns, names))


def _element(dss: Any, name: str) -> _Element:
    dss.Circuit.SetActiveElement(name)
    active = dss.CktElement
    terminals = [terminal.lower().split(".") for terminal in active.BusNames()]
    phases = active.NumPhases()
    given = [int(node) for node in terminals[0][1:]]
    nodes = given or list(range(1, phases + 1))
    enabled = bool(active.Enabled())
    conducts = enabled and not all(_open_poles(dss))
    buses = tuple(terminal[0] for terminal in terminals)
    return _Element(buses, tuple(node for node in nodes if 1 <= node <= 3), enabled, conducts)


def _open_poles(dss: Any) -> list[bool]:
    """For each phase of the active element, whether it is open at either end."""
    active = dss.CktElement
    ends = [end for end in range(1, active.NumTerminals() + 1) if active.IsOpen(end, 0)]
    return [any(active.IsOpen(end, pole + 1) for end in ends) for pole in range(active.NumPhases())]


def _model_switches(dss: Any, names: list[str]) -> dict[str, None]:
    """The lines that the model marks as switches, in any of the usual ways. A fuse is not one."""
    controlled, fused = _switched_by(dss, names, *SWITCH_CONTROLS), _switched_by(dss, names, "fuse")
    marked = []
    for name in _of_kind(names, "line"):
        dss.Lines.Name(name.partition(".")[2])
        poles = _open_poles(dss)
        is_switch = name in controlled or (name not in fused and (dss.Lines.IsSwitch() or all(poles)))
        # One command moves every pole, so a line with only some of them open is left as it is.
        if is_switch and len(set(poles)) == 1:
            marked.append(name)
    return dict.fromkeys(marked)


def _switched_by(dss: Any, names: list[str], *kinds: str) -> set[str]:
    switched = set()
    for name in _of_kind(names, *kinds):
        dss.Circuit.SetActiveElement(name)
        switched.add(dss.Properties.Value("SwitchedObj").lower())
    return switched


def _is_closed(dss: Any, name: str, element: _Element) -> bool:
    if kind_of(name) != "capacitor":
        return element.conducts
    dss.Capacitors.Name(name.partition(".")[2])
    return element.conducts and any(dss.Capacitors.States())


def _groups(buses: Iterable[str], joins: Iterable[tuple[str, ...]]) -> dict[str, int]:
    """Number the sets of buses that are joined."""
    neighbours: dict[str, list[str]] = {bus: [] for bus in buses}
    for first, *others in joins:
        for other in others:
            neighbours[first].append(other)
            neighbours[other].append(first)
    group: dict[str, int] = {}
    count = 0
    for root in neighbours:
        if root in group:
            continue
        group[root] = count
        reached = [root]
        for bus in reached:
            for other in neighbours[bus]:
                if other not in group:
                    group[other] = count
                    reached.append(other)
        count += 1
    return group


def _buses(dss: Any, present: Mapping[str, _Element]) -> dict[str, Bus]:
    """Buses that lines join share their base voltage and their grounding."""
    found = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        nodes = tuple(sorted(int(node) for node in dss.Bus.Nodes() if 1 <= node <= 3))
        found[name.lower()] = nodes, dss.Bus.kVBase(), max(dss.Bus.VMagAngle()[::2], default=0.0)
    zone = _groups(found, (present[name].buses for name in _of_kind(present, "line", "reactor")))
    kv: dict[int, tuple[float, float]] = {}
    for name, (_, base, volts) in found.items():
        # A bus that was dead when the bases were worked out has an arbitrary one: trust the liveliest.
        kv[zone[name]] = max(kv.get(zone[name], (0.0, 0.0)), (volts * bool(base), base))
    grounded = {zone[bus] for bus in _grounded_buses(dss, present)}
    return {
        name: Bus(nodes, kv[zone[name]][1], zone[name] in grounded) for name, (nodes, _, _) in found.items()
    }


def _grounded_buses(dss: Any, present: Mapping[str, _Element]) -> Iterator[str]:
    for name in _of_kind(present, "vsource", "autotrans"):
        yield from present[name].buses
    for name in _of_kind(present, "transformer"):
        dss.Transformers.Name(name.partition(".")[2])
        width = dss.CktElement.NumConductors()
        order = list(dss.CktElement.NodeOrder())
        for index, bus in enumerate(present[name].buses):
            dss.Transformers.Wdg(index + 1)
            nodes = order[index * width : (index + 1) * width]
            if not dss.Transformers.IsDelta() and any(not 1 <= node <= 3 for node in nodes):
                yield bus


def _primary_phases(present: Mapping[str, _Element], buses: Mapping[str, Bus]) -> dict[str, tuple[int, ...]]:
    """For each bus behind a single-phase service transformer, the phases that the transformer is on."""
    zone = _groups(buses, (present[name].buses for name in _of_kind(present, "line")))
    phases: dict[int, tuple[int, ...]] = {}
    for one in (present[name] for name in _of_kind(present, "transformer")):
        if len(one.nodes) < 3 and buses[one.buses[1]].kv < buses[one.buses[0]].kv / 2:
            phases[zone[one.buses[1]]] = (*phases.get(zone[one.buses[1]], ()), *one.nodes)
    # A bank of single-phase units makes a three-phase supply, whose loads name their own phases.
    return {bus: phases[at] for bus, at in zone.items() if 0 < len(set(phases.get(at, ()))) < 3}


def _switch(element: _Element, group: Mapping[str, int]) -> Switch:
    return Switch((group[element.buses[0]], group[element.buses[1]]), frozenset(element.nodes))


def _kva(dss: Any, load: str) -> complex:
    dss.Loads.Name(load.partition(".")[2])
    follows_multiplier = dss.Loads.Status() == 0
    return complex(dss.Loads.kW(), dss.Loads.kvar()) * float(
        dss.Solution.LoadMult() if follows_multiplier else 1
    )


def _output(dss: Any, spec: Generator, elements: Mapping[str, _Element]) -> complex:
    if spec.element is None:
        return 0j
    if spec.element not in elements:
        raise InputError(f"generator {spec.name}: {spec.element} is not in the model")
    if not elements[spec.element].enabled:
        return 0j
    dss.Circuit.SetActiveElement(spec.element)
    return -complex(*dss.CktElement.TotalPowers()[:2])


def _machine(
    spec: Generator,
    elements: Mapping[str, _Element],
    buses: Mapping[str, Bus],
    group: Mapping[str, int],
    normal_kva: complex,
) -> Machine:
    if spec.bus is None:
        element = elements[spec.element or ""]
        bus, nodes = element.buses[0], element.nodes
    else:
        bus, *given = spec.bus.split(".")
        nodes = tuple(int(node) for node in given if node in ("1", "2", "3"))
    if bus not in buses:
        raise InputError(f"generator {spec.name}: bus {bus} is not in the model{hint(bus, buses)}")
    return Machine(spec, group[bus], bus, tuple(sorted(nodes)) or buses[bus].nodes, normal_kva)


def _controls(dss: Any, names: list[str]) -> tuple[dict[str, str], dict[str, int]]:
    """What each enabled control works, and the tapped winding of every regulator."""
    controls, windings = {}, {}
    for name in _of_kind(names, "regcontrol", "capcontrol"):
        if kind_of(name) == "regcontrol":
            dss.RegControls.Name(name.partition(".")[2])
            element = f"transformer.{dss.RegControls.Transformer().lower()}"
            windings[element] = dss.RegControls.TapWinding()
        else:
            dss.CapControls.Name(name.partition(".")[2])
            element = f"capacitor.{dss.CapControls.Capacitor().lower()}"
        if dss.CktElement.Enabled():
            controls[name] = element
    return controls, windings


def _regulator(dss: Any, name: str, winding: int) -> Regulator:
    dss.Transformers.Name(name.partition(".")[2])
    dss.Transformers.Wdg(winding)
    low, high, taps = dss.Transformers.MinTap(), dss.Transformers.MaxTap(), dss.Transformers.NumTaps()
    return Regulator(winding, (low + high) / 2, (high - low) / max(taps, 1), taps // 2)
