"""Read a solved engine into our own network."""

import json
from collections.abc import Callable, Iterator

import numpy as np

from ssr.adapters.opendss.compiling import (
    CONTROLS_OFF,
    WHOLE_MATRIX,
    Loaded,
    each,
    open_conductors,
    set_closed,
)
from ssr.adapters.opendss.nodes import Nodes, as_complex, primitive_admittance
from ssr.adapters.opendss.protection import read_fuses, read_relays
from ssr.adapters.opendss.script import Engine
from ssr.adapters.opendss.shunts import read_capacitor, read_generation, read_loads
from ssr.adapters.opendss.voltages import ROOT_3, Nameplate, Wiring
from ssr.adapters.opendss.windings import Winding, autotransformer_kv, read_windings
from ssr.formulation.arrays import Floats
from ssr.formulation.feeder.network import GROUND, Branch, Network, Regulator, Shunt, Source

_PASSIVE = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer")
RATED_FROM_V = 1000 / ROOT_3


def read_network(engine: Engine, is_remote_tap: Callable[[str], bool], loaded: Loaded) -> Network:
    """Leaves the engine switched as it was found, but in need of solving again."""
    nodes, notes = Nodes(engine), loaded.notes
    shunts = [*read_loads(engine, nodes, notes), *read_generation(engine, nodes, notes)]
    sources, source_v, supplying = _sources(engine, nodes)
    branches, capacitors, windings = _passive_elements(engine, nodes, loaded)
    given_v, coordinates = _buses(engine)
    wiring = Wiring(nodes, branches, windings, sources, supplying)
    bus_base_v, base_notes = wiring.bus_bases(given_v, [*_autotransformer_v(engine, nodes), *source_v])
    base_v = bus_base_v[nodes.bus]
    for branch in branches:
        branch.rating_a[(branch.nodes == GROUND) | (base_v[branch.nodes] < RATED_FROM_V)] = np.inf
    index = {branch.name: number for number, branch in enumerate(branches)}
    relays = tuple(read_relays(engine, loaded.protection, index, notes))
    return Network(
        buses=nodes.buses,
        node_bus=nodes.bus,
        node_phase=nodes.phase,
        node_base_v=base_v,
        healthy_v=np.where(wiring.connected()[nodes.bus], nodes.v, 0),
        branches=tuple(branches),
        shunts=(*shunts, *capacitors),
        sources=tuple(source for source in sources if source.name in supplying),
        regulators=tuple(_regulators(engine, branches, is_remote_tap)),
        probes=wiring.probes(base_v),
        coordinates=coordinates,
        notes=(*notes, *base_notes),
        fuses=tuple(read_fuses(engine, loaded.protection, index)),
        relays=relays,
        doubts=tuple(loaded.doubts),
        files=loaded.files,
    )


def _buses(engine: Engine) -> tuple[Floats, dict[int, tuple[float, float]]]:
    base_v, coordinates = np.zeros(engine.Circuit.NumBuses()), {}
    for index in range(len(base_v)):
        engine.Circuit.SetActiveBusi(index)
        base_v[index] = engine.Bus.kVBase() * 1e3
        if engine.Bus.Coorddefined():
            coordinates[index] = (engine.Bus.X(), engine.Bus.Y())
    return base_v, coordinates


def _sources(engine: Engine, nodes: Nodes) -> tuple[list[Source], list[Nameplate], set[str]]:
    """With the nameplate of each, and the names of those that are not open."""
    sources, nameplate_v, supplying = [], [], set()
    for source in engine.Vsources:
        name = f"vsource.{source.Name().lower()}"
        conductors, y = nodes.of_element(), primitive_admittance(engine)
        phases, v = len(conductors) // 2, np.append(nodes.v, 0)[conductors]
        emf = np.zeros(len(conductors), dtype=np.complex128)
        if not all(open_conductors(engine)):
            supplying.add(name)
            drop = np.linalg.solve(y[:phases, :phases], as_complex(engine.CktElement.Currents())[:phases])
            emf[:phases] = v[:phases] - v[phases:] - drop
        kept = phases if (conductors[phases:] == GROUND).all() else 2 * phases
        bus = nodes.buses_of_element()[0]
        sources.append(Source(name, bus, conductors[:kept], y[:kept, :kept], emf[:kept]))
        nameplate_v.append((bus, source.BasekV() * 1e3 / (ROOT_3 if phases > 1 else 1)))
    return sources, nameplate_v, supplying


def _autotransformer_v(engine: Engine, nodes: Nodes) -> Iterator[Nameplate]:
    for _ in _enabled(engine, "autotrans"):
        for bus, kv in zip(nodes.buses_of_element(), autotransformer_kv(engine), strict=True):
            yield bus, kv * 1e3 / ROOT_3


def _passive_elements(
    engine: Engine, nodes: Nodes, loaded: Loaded
) -> tuple[list[Branch], list[Shunt], dict[str, list[Winding]]]:
    """OpenDSS gives an open element an admittance of zero, so all are closed while they are read."""
    opened, idle = _close_all(engine, loaded.notes)
    engine.Solution.BuildYMatrix(WHOLE_MATRIX, False)
    branches, capacitors, windings = [], [], {}
    for kind in _PASSIVE:
        for name in _enabled(engine, kind):
            buses, closed = nodes.buses_of_element(), name not in opened
            if kind == "capacitor" and (len(set(buses)) == 1 or engine.Capacitors.IsDelta()):
                capacitors.append(read_capacitor(engine, nodes, name.lower(), closed and name not in idle))
                continue
            conductors = nodes.of_element()
            if kind == "transformer":
                windings[name.lower()] = own = read_windings(engine)
                rating_a = _winding_ratings(engine, own)
            else:
                rating_a = np.full(len(conductors), _emergency_a(engine, kind))
            y, rated = primitive_admittance(engine), name.lower() not in loaded.unrated
            branches.append(Branch(name.lower(), buses, conductors, y, closed, rating_a, rated))
    for name in opened:
        engine.Circuit.SetActiveElement(name)
        set_closed(engine, False)
    for name in idle:
        engine.Capacitors.Name(name.partition(".")[2])
        engine.Capacitors.States([0] * engine.Capacitors.NumSteps())
    return branches, capacitors, windings


def _enabled(engine: Engine, kind: str) -> Iterator[str]:
    return (name for name in each(engine, kind) if engine.CktElement.Enabled())


def _close_all(engine: Engine, notes: list[str]) -> tuple[set[str], set[str]]:
    """Returns the elements that were open, and the capacitors that had no step in."""
    opened, idle = set(), set()
    for kind in _PASSIVE:
        for name in _enabled(engine, kind):
            conductors = open_conductors(engine)
            if all(conductors):
                opened.add(name)
                set_closed(engine, True)
            elif any(conductors):
                notes.append(f"{name}: only some of its phases are open; it is left so, and is no switch")
            if kind == "capacitor" and not any(engine.Capacitors.States()):
                idle.add(name)
                engine.Capacitors.States([1] * engine.Capacitors.NumSteps())
            if kind == "fault":
                notes.append(f"{name}: kept as a fixed impedance; name faults with --fault instead")
    return opened, idle


def _winding_ratings(engine: Engine, windings: list[Winding]) -> Floats:
    overload = float(engine.Properties.Value("emerghkva")) / windings[0].kva or np.inf
    rating_a = np.full((len(windings), len(windings[0].node_numbers)), np.inf)
    for row, winding in zip(rating_a, windings, strict=True):
        row[: max(winding.phases, 2)] = winding.rated_a * overload
    return rating_a.ravel()


def _emergency_a(engine: Engine, kind: str) -> float:
    """A reactor or capacitor given in ohms is rated by OpenDSS as if it were of its default size."""
    amps = engine.CktElement.EmergAmps()
    if kind != "line":
        stated = {key.lower(): value for key, value in json.loads(engine.Element.ToJSON(0)).items()}
        amps = stated.get("emergamps") or stated.get("normamps") or 0.0
    return max(float(amps), 0.0) or np.inf


def _regulators(
    engine: Engine, branches: list[Branch], is_remote: Callable[[str], bool]
) -> Iterator[Regulator]:
    tapped, automatic = {}, set()
    for _ in each(engine, "regcontrol"):
        name = f"transformer.{engine.RegControls.Transformer().lower()}"
        tapped[name] = engine.RegControls.TapWinding()
        if engine.CktElement.Enabled() and engine.Solution.ControlMode() != CONTROLS_OFF:
            automatic.add(name)
    transformer = engine.Transformers
    for index, branch in enumerate(branches):
        remote = branch.name.startswith("transformer.") and is_remote(branch.name)
        if not remote and branch.name not in tapped:
            continue
        winding, width = tapped.get(branch.name, 2), len(branch.nodes) // len(branch.buses)
        transformer.Name(branch.name.partition(".")[2])
        transformer.Wdg(winding)
        step = (transformer.MaxTap() - transformer.MinTap()) / max(transformer.NumTaps(), 1)
        if step > 0:
            yield Regulator(
                name=branch.name,
                branch=index,
                winding=np.arange((winding - 1) * width, winding * width),
                step_pu=step,
                tap_range=(
                    round((transformer.MinTap() - 1) / step),
                    round((transformer.MaxTap() - 1) / step),
                ),
                healthy_tap=round((transformer.Tap() - 1) / step, 9),
                automatic=branch.name in automatic and not remote,
            )
