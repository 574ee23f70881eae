"""Load a user's OpenDSS model safely, and solve it as given."""

import math
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import opendssdirect
from dss import DSSException

from ssr.adapters.opendss.jumpers import limit_admittance, mend_ideal_lines
from ssr.adapters.opendss.ratings import settle_ratings
from ssr.adapters.opendss.script import Engine, Script, engine_message
from ssr.adapters.opendss.settling import Outcome, settle
from ssr.adapters.opendss.windings import autotransformer_kv, read_windings
from ssr.config.errors import InputError
from ssr.config.text import find_file

CONTROLS_OFF, CONTROLS_STATIC = -1, 0
WHOLE_MATRIX = 2
GENERATION = ("generator", "pvsystem", "storage")
_CURRENT_LIMITED = 7
_CONSTANT_IMPEDANCE = 2
_ALL_AS_ADMITTANCE = 2
_CLOSE = 2
_MOST_NAMED = 10
_INTERFACES = {
    "line": "Lines",
    "load": "Loads",
    "generator": "Generators",
    "transformer": "Transformers",
    "capacitor": "Capacitors",
    "regcontrol": "RegControls",
    "swtcontrol": "SwtControls",
    "pvsystem": "PVsystems",
}
"""These keep a pointer of their own, and can set it by number: finding a name is slow in a large class."""
_of_thread = threading.local()


@dataclass(frozen=True)
class Loaded:
    """What was learnt in loading a model that the engine does not hold."""

    files: tuple[Path, ...]
    """The entry file, then every other file that it reads."""
    notes: list[str]
    """What was approximated or passed over."""
    doubts: list[str]
    """What OpenDSS takes as it is written, though something else was probably meant."""
    protection: frozenset[str]
    """The fuses, relays and reclosers that the model has in service."""
    unrated: frozenset[str]
    """The lines to which it gives no rating."""


def new_engine() -> Engine:
    """A context of its own. Each leaks 1.6 MB, so reuse one where many models are read."""
    # Making a context moves the process to the folder in which the library was loaded, unless this is off.
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def thread_engine() -> Engine:
    """One for each thread, for work that is done with the model when it returns."""
    if not hasattr(_of_thread, "engine"):
        _of_thread.engine = new_engine()
    return _of_thread.engine


def compile_model(path: Path | str, engine: Engine | None = None) -> Engine:
    """An engine that holds the model, solved as one snapshot with its regulator and capacitor controls.

    Every bus has a voltage base. Fuses, relays, reclosers and SwtControls are disabled, having left their
    lines as the model sets them. A line that was disabled or open is enabled, and open at both ends. A load
    or generator that was open is disabled. A line's `EmergAmps` is its limit: see `ratings`.
    """
    engine = engine or new_engine()
    load_model(Path(path), engine)
    return engine


def load_model(path: Path, engine: Engine) -> Loaded:
    """`compile_model`, returning the record of what was read and what was passed over."""
    path = find_file(Path(), str(path)) or path
    for allow in ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd"):
        getattr(engine.Basic, allow)(False)
    if engine.Basic.NumCircuits():
        engine.Text.Command("set earthmodel=deri")  # The last model's choice would outlive `Clear`.
    engine.Text.Command("clear")
    engine.Text.Command("set defaultbasefrequency=60")
    protection: set[str] = set()

    def solve() -> None:
        protection.update(_retire_protection(engine))
        _solve(engine)

    with tempfile.TemporaryDirectory(prefix="ssr-") as scratch:
        engine.Basic.DataPath(scratch)
        script = Script(engine, Path(scratch), solve, lambda: mend_ideal_lines(engine))
        try:
            script.run(path)
            if not engine.Basic.NumCircuits():
                raise InputError(
                    f"{path}: defines no circuit; give the model's entry file, with `New Circuit`"
                )
            protection.update(_retire_protection(engine))
            unrated = settle_ratings(engine)
            script.doubts += _power_factors(engine)
            _make_ready(engine, path, script.notes)
        except (InputError, DSSException) as error:
            causes = error.problems if isinstance(error, InputError) else [f"{path}: {engine_message(error)}"]
            raise InputError(
                *(f"{path}: {doubt}" for doubt in script.doubts[:_MOST_NAMED]), *causes
            ) from None
    return Loaded(
        tuple(script.files.read), script.notes, script.doubts, frozenset(protection), frozenset(unrated)
    )


def each(engine: Engine, kind: str) -> Iterator[str]:
    """Make each element of a class active in turn. The library's own iterators skip disabled ones."""
    engine.Circuit.SetActiveClass(kind)
    names = engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ()
    for number, name in enumerate(names, start=1):
        if kind in _INTERFACES:
            getattr(engine, _INTERFACES[kind]).Idx(number)
        else:
            engine.Circuit.SetActiveElement(f"{kind}.{name}")
        yield f"{kind}.{name}"


def open_conductors(engine: Engine) -> list[bool]:
    """For each phase of the active element, whether it is open at any terminal."""
    element = engine.CktElement
    terminals = [t + 1 for t in range(element.NumTerminals()) if element.IsOpen(t + 1, 0)]
    return [any(element.IsOpen(t, phase + 1) for t in terminals) for phase in range(element.NumPhases())]


def set_closed(engine: Engine, closed: bool) -> None:
    """Switch the active element at every terminal."""
    element = engine.CktElement
    for terminal in range(1, element.NumTerminals() + 1):
        (element.Close if closed else element.Open)(terminal, 0)


def _retire_protection(engine: Engine) -> Iterator[str]:
    """Disable what would trip on an overload, naming each."""
    for kind in ("fuse", "relay", "recloser"):
        for name in each(engine, kind):
            if engine.CktElement.Enabled():
                engine.CktElement.Enabled(False)
                yield name


def _solve(engine: Engine) -> Outcome:
    solution = engine.Solution
    if solution.ControlMode() != CONTROLS_OFF:
        solution.ControlMode(CONTROLS_STATIC)
    solution.MaxIterations(max(solution.MaxIterations(), 100))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
    outcome = settle(engine)
    # OpenDSS may call NaN converged.
    return outcome if np.isfinite(engine.Circuit.YNodeVArray()).all() else "diverged"


def _power_factors(engine: Engine) -> Iterator[str]:
    for kind in ("load", *GENERATION):
        for name in each(engine, kind):
            factor = engine.Loads.PF() if kind == "load" else _number(engine.Properties.Value("pf"))
            if abs(factor) > 1.000001:
                meant = f": for {factor:g} %, write {factor / 100:g}" if abs(factor) <= 100 else ""
                yield f"{name.lower()}: has a power factor of {factor:g}, and none can be over 1{meant}"


def _number(text: str) -> float:
    """The engine writes dashes for one that is undefined."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _make_ready(engine: Engine, path: Path, notes: list[str]) -> None:
    _retire_switch_controls(engine)
    for kind in ("load", *GENERATION):
        for _ in each(engine, kind):
            # Opened, a generator goes on generating, and a load draws a current that means nothing.
            if engine.CktElement.IsOpen(1, 0):
                engine.CktElement.Enabled(False)
    if engine.Solution.LoadModel() == _ALL_AS_ADMITTANCE:
        # In that mode a load keeps its first admittance, whatever power it is later given.
        engine.Text.Command("set loadmodel=powerflow")
        for load in engine.Loads:
            load.Model(_CONSTANT_IMPEDANCE)
    notes += _prepare_lines(engine)
    notes += _retire_stranded_generation(engine)
    _complete_bases(engine)
    require_convergence(engine, path)


def _prepare_lines(engine: Engine) -> Iterator[str]:
    """Make every line one that can be switched without renumbering the nodes or drowning in rounding."""
    opened = set()
    for name in each(engine, "line"):
        if not engine.CktElement.Enabled() or all(open_conductors(engine)):
            opened.add(name)
            engine.CktElement.Enabled(True)
            set_closed(engine, True)
    try:
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    except DSSException:
        yield from mend_ideal_lines(engine)
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    for name in each(engine, "line"):
        if note := limit_admittance(engine):
            yield note
        if name in opened:
            set_closed(engine, False)


def _retire_stranded_generation(engine: Engine) -> list[str]:
    """A unit that no branch reaches, or an idle one on a phase that none does, leaves a node floating."""
    element = engine.CktElement

    def enabled(*kinds: str) -> Iterator[str]:
        return (name for kind in kinds for name in each(engine, kind) if element.Enabled())

    units = {
        name: (set(element.NodeRef()[: element.NumPhases()]), not any(element.YPrim()))
        for name in enabled(*GENERATION, "isource")
    }
    branches = enabled("vsource", "line", "transformer", "autotrans", "reactor") if units else ()
    reached = {node for _ in branches for node in element.NodeRef()}
    stranded = [
        name
        for name, (nodes, idle) in units.items()
        if nodes.isdisjoint(reached) or (idle and nodes - reached)
    ]
    for name in stranded:
        engine.Circuit.SetActiveElement(name)
        element.Enabled(False)
    return [
        f"{name.lower()}: is on a bus or phase that nothing reaches, so it is left out" for name in stranded
    ]


def _retire_switch_controls(engine: Engine) -> None:
    """An action waits for the next solution, and for ever if the control is locked or controls are off."""
    control = engine.SwtControls
    for _ in each(engine, "swtcontrol"):
        if engine.CktElement.Enabled():
            action, pending = control.Action(), control.Action() != control.State()
            engine.CktElement.Enabled(False)
            if pending:
                engine.Circuit.SetActiveElement(control.SwitchedObj())
                set_closed(engine, action == _CLOSE)
    engine.CtrlQueue.ClearQueue()


def require_convergence(engine: Engine, path: Path) -> None:
    if _solve(engine) == "settled":
        return
    for generator in engine.Generators:
        # The current-limited model divides by its voltage, so on a dead section it turns all to NaN.
        if generator.Model() == _CURRENT_LIMITED:
            generator.Model(1)
    if (outcome := _solve(engine)) == "settled":
        return
    cause = "look for too much load, or a wrong kV or length"
    if undefined := list(islice(_undefined(engine), _MOST_NAMED)):
        cause = f"a kV, kVA, impedance or power factor is zero or out of range in {', '.join(undefined)}"
    elif not np.isfinite(engine.Circuit.YNodeVArray()).all():
        cause += ", or a conductor or winding with no path to earth"
    elif outcome == "unsettled":
        cause = "its controls never settle"
    raise InputError(f"{path}: the model does not converge in OpenDSS: {cause}")


def _undefined(engine: Engine) -> Iterator[str]:
    """The elements whose admittance is no number."""
    for kind in ("vsource", "line", "transformer", "reactor", "capacitor", "load", *GENERATION):
        for name in each(engine, kind):
            if engine.CktElement.Enabled() and not np.isfinite(engine.CktElement.YPrim()).all():
                yield name.lower()


def _complete_bases(engine: Engine) -> None:
    """Where the script left buses without a base, offer OpenDSS the nameplate voltages to choose from."""
    engine.Text.Command("makebuslist")
    given = {}
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        given[engine.Bus.Name()] = engine.Bus.kVBase()
    if all(given.values()):
        return
    known = {round(kv * math.sqrt(3), 6) for kv in given.values() if kv}
    engine.Settings.VoltageBases(sorted(known | set(_nameplate_kv(engine))))
    engine.Text.Command("calcvoltagebases")


def _nameplate_kv(engine: Engine) -> Iterator[float]:
    for _ in engine.Vsources:
        yield engine.Vsources.BasekV() * (1 if engine.Vsources.Phases() > 1 else math.sqrt(3))
    for _ in each(engine, "autotrans"):
        yield from autotransformer_kv(engine)
    for _ in engine.Transformers:
        yield from (winding.line_kv for winding in read_windings(engine))
