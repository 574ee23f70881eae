"""A first site file for a model, which works unedited and shows what to fill in."""

import json
import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ssr.adapters.intake.advice import ends_on_own_bus, partial_switches
from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.opendss.flow import OpenDssFlow
from ssr.adapters.opendss.script import Engine
from ssr.adapters.sites import read_model
from ssr.config.errors import InputError
from ssr.config.site import SITE_VERSION, FeederSection, Site
from ssr.config.text import find_file
from ssr.formulation.feeder.blocks import phase_nodes
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.inventory import Inventory, Machine
from ssr.formulation.feeder.site_binding import bind
from ssr.formulation.state.operating_point import PowerFlow

_OVERLOAD = "#max_overload = 0.1  # the share above its maximum that it bears for a few seconds"
_WIDTH = 108
_UNFIT_NAME = "a name that is not printable cannot go in an MQTT topic"
_ONE_BUS = "both its ends are on one bus"
_SOME_PHASES = "a plan cannot restore a block through switches that each carry only some of its phases"


@dataclass(frozen=True)
class Draft:
    feeder: Feeder
    flow: PowerFlow
    inventory: Inventory
    left_out: Mapping[str, str]
    """The model's switches that are not taken as remote, each with the reason."""


def site_name(model: Path) -> str:
    """The entry file's name, or its folder's where that is only some `Master.dss`."""
    stem = model.resolve().parent.name if model.stem.lower().startswith("master") else model.stem
    return re.sub(r"[^\w-]+", "-", stem.lower()).strip("-") or "feeder"


def open_model(model: Path, engine: Engine | None = None) -> Draft:
    """A bare model, with every default."""
    if (found := find_file(Path(), str(model))) is None:
        raise InputError(f"{model}: no such file")
    if found.suffix.lower() == ".toml":
        raise InputError(f"{model}: is a site file; give the OpenDSS model's entry file")
    engine = engine or new_engine()
    site = Site(version=1, name=site_name(found), feeder=FeederSection(model=found)).read_from(found)
    network, inventory = read_model(site, engine)
    left_out = {name: _UNFIT_NAME for name in inventory.switches if not name.isprintable()}
    while True:
        usable = tuple(name for name in inventory.switches if name not in left_out)
        section = site.feeder.model_copy(update={"switches": usable})
        feeder = bind(site.model_copy(update={"feeder": section}), network, inventory)
        if not (partial := partial_switches(feeder)):
            return Draft(feeder, OpenDssFlow(engine, feeder), inventory, left_out)
        for name in partial:
            dummy = ends_on_own_bus(feeder, network.branches[feeder.switches[name].branch])
            left_out[name] = _ONE_BUS if dummy else _SOME_PHASES


def site_text(draft: Draft, folder: Path) -> str:
    """For a file in `folder`. Every line that starts with `#` and no space can be uncommented."""
    parts = (_header(draft, folder), _switches(draft), _devices(draft), _settings(draft), _generators(draft))
    return "\n".join(line for part in parts for line in part) + "\n"


def _header(draft: Draft, folder: Path) -> Iterator[str]:
    site = draft.feeder.site
    model, folder = site.feeder.model.resolve(), folder.resolve()
    # A relative path survives a move of both, unless all that they share is the root.
    near = len(Path(os.path.commonpath([model, folder])).parts) > 1
    yield "# A site file for ssr-controller. It works as it stands; `ssr check` tests it after each change."
    yield "# Lines such as `#key = value` are examples: remove the mark to use one."
    yield f"version = {SITE_VERSION}"
    yield f"name = {_quoted(site.name)}  # in MQTT topics, as ssr/<name>/: give each site its own"
    yield ""
    yield "[feeder]"
    yield f"model = {_quoted(os.path.relpath(model, folder) if near else str(model))}"
    yield ""
    yield "# The sources that are the grid."
    yield f"substations = {_list(list(draft.feeder.substations))}"


def _switches(draft: Draft) -> Iterator[str]:
    switches = draft.feeder.switches
    yield ""
    yield "# The switches that the controller may operate: names or globs. Any line can be one."
    if switches:
        yield "# These are all that the model marks as switches."
    else:
        yield "# The model marks none. Until you name some, any fault takes out the whole feeder."
    for reason in dict.fromkeys(draft.left_out.values()):
        names = [name for name, why in draft.left_out.items() if why == reason]
        yield from _wrapped("# ", f"Left out, since {reason}: {', '.join(names)}")
    yield "switches = ["
    for closed, heading in ((True, "normally closed"), (False, "normally open")):
        if names := [name for name, switch in switches.items() if switch.normally_closed == closed]:
            yield f"  # {heading}"
            yield from _rows(names)
    yield "]"
    yield ""
    yield "# Those that only a crew can work. They are never commanded; a plan says when one would help."
    yield "manual_switches = []"
    yield "# Remote switches that cannot make or break load current."
    yield "dead_break_switches = []"


def _devices(draft: Draft) -> Iterator[str]:
    network = draft.feeder.network
    kinds = [kind for kind in ("load", "capacitor") if any(shunt.kind == kind for shunt in network.shunts)]
    if kinds:
        yield ""
        yield "# Loads and capacitors with a remote switch of their own. The others come with their block."
        yield f"#switchable_loads = {_list([f'{kind}.*' for kind in kinds])}"
    if network.regulators:
        yield ""
        yield "# Regulators whose taps the controller sets. The others follow their own controls."
        yield f"#remote_taps = {_list([regulator.name for regulator in network.regulators[:3]])}"


def _settings(draft: Draft) -> Iterator[str]:
    site, network = draft.feeder.site, draft.feeder.network
    v = np.append(network.healthy_v, 0)
    pu = np.abs(v[network.probes.plus] - v[network.probes.minus]) / network.probes.base_v
    yield ""
    yield "[limits]"
    if pu.any():
        yield f"# When healthy, the model runs from {pu[pu > 0].min():.3f} to {pu.max():.3f} pu."
    yield "# Where it is already outside these limits, no customer is cut off for that."
    yield f"voltage_pu = {list(site.limits.voltage_pu)}"
    yield ""
    yield "[control]"
    yield f"step_s = {site.control.step_s:g}  # seconds from one step of a plan to the next"
    yield f"horizon = {site.control.horizon}  # steps planned ahead"
    yield f'mode = "{site.control.mode}"  # a new daemon commands only what an operator approves'
    yield "restore_within_s = 900  # after this long dark, a section is energised only on approval"
    yield "#live_transfers = true  # move load that has supply to another feeder, to make room"
    yield ""
    yield "# Demand after a long outage: twice normal for 10 minutes, then decaying."
    yield from ("#[cold_load]", "#factor = 2.0", "#hold_min = 10", "#decay_min = 20")
    if loads := [shunt for shunt in network.shunts if shunt.kind == "load"]:
        largest = max(loads, key=lambda load: load.kva.real)
        yield ""
        yield "# Loads that count for more than their power."
        yield from ("#[[priority]]", f"#loads = {_list([largest.name])}", "#weight = 10")
    yield from ("", "#[broker]", '#url = "mqtt://127.0.0.1:1883"')


def _generators(draft: Draft) -> Iterator[str]:
    feeder = draft.feeder
    machines = {
        name: machine
        for name, machine in draft.inventory.machines.items()
        if name.startswith(("generator.", "storage.", "pvsystem.")) and name in feeder.block_of
    }
    yield ""
    yield "# Generators that the controller may start and dispatch. Any other is uncontrolled:"
    yield "# it gives the model's output while it has supply, and never forms an island."
    taken: set[str] = set()
    for element, machine in sorted(machines.items(), key=lambda item: (_is_solar(item[0]), item[1].enabled)):
        name = re.sub("[/+#.]", "-", element.partition(".")[2])
        while name in taken:
            name += "-2"
        taken.add(name)
        yield from (_offer_solar if _is_solar(element) else _offer)(name, element, machine)
    if all(map(_is_solar, machines)) and "dg1" not in taken:
        yield ""
        yield "#[[generator]]"
        yield '#name = "dg1"'
        yield f"#bus = {_quoted(_example_bus(feeder))}"
        yield from ("#black_start = true", "#p_kw = [0, 500]", "#q_kvar = [-300, 300]", _OVERLOAD)


def _example_bus(feeder: Feeder) -> str:
    """One with the most phases, in the most loaded block that a switch can part from the grid."""
    network, grid = feeder.network, set(feeder.substations.values())
    phases = np.bincount(network.node_bus[phase_nodes(network)], minlength=len(network.buses))
    phases[phases > 3] = 0
    merit = [(index not in grid, block.load_kw) for index, block in enumerate(feeder.blocks)]
    return network.buses[max(range(len(phases)), key=lambda bus: (phases[bus], merit[feeder.bus_block[bus]]))]


def _is_solar(element: str) -> bool:
    return element.startswith("pvsystem.")


def _offer_solar(name: str, element: str, machine: Machine) -> Iterator[str]:
    if (kw := min(machine.kw, machine.kva)) > 0:
        yield ""
        yield f"# Solar at bus {machine.bus}. List it if it takes commands: an island can then curtail it."
        yield from ("#[[generator]]", f"#name = {_quoted(name)}", f"#element = {_quoted(element)}")
        yield from ('#kind = "solar"', f"#p_kw = [0, {kw:g}]", f"#kva = {machine.kva:g}")


def _offer(name: str, element: str, machine: Machine) -> Iterator[str]:
    storage = element.startswith("storage.")
    # A generator's kW is what it is dispatched at, which may be nothing. Sets are rated at a factor of 0.8.
    kw = machine.kw if storage else max(machine.kw, 0.8 * machine.kva)
    # An inverter can give all its kVA as kvar, and most are rated at no more kVA than kW.
    kvar = machine.kva if storage else math.sqrt(max(machine.kva**2 - kw**2, 0))
    if kw <= 0:
        return
    yield ""
    state = "In service" if machine.enabled else "Disabled, so perhaps a standby unit,"
    yield f"# {state} at bus {machine.bus}."
    yield from ("#[[generator]]", f"#name = {_quoted(name)}", f"#element = {_quoted(element)}")
    if storage:
        yield from ('#kind = "storage"', f"#energy_kwh = {machine.kwh:g}")
    yield f"#black_start = {str(not machine.enabled).lower()}  # whether it can start on a dead bus"
    yield f"#p_kw = [{-kw if storage else 0:g}, {kw:g}]"
    yield f"#q_kvar = [{-round(kvar)}, {round(kvar)}]"
    if storage:
        yield f"#kva = {machine.kva:g}"
    yield _OVERLOAD


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _list(names: list[str]) -> str:
    return f"[{', '.join(map(_quoted, names))}]"


def _rows(names: list[str]) -> Iterator[str]:
    row = " "
    for name in names:
        if len(row) + len(name) + 4 > _WIDTH and row.strip():
            yield row
            row = " "
        row += f" {_quoted(name)},"
    yield row


def _wrapped(indent: str, text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=indent, subsequent_indent=indent)
