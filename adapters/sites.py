"""From a site file to the feeder that the planner works on, with one compile of the model."""

from pathlib import Path

from ssr.adapters.opendss.compiling import load_model, new_engine, require_convergence, set_closed
from ssr.adapters.opendss.flow import OpenDssFlow
from ssr.adapters.opendss.inventory import take_inventory
from ssr.adapters.opendss.reader import read_network
from ssr.adapters.opendss.script import Engine
from ssr.config.errors import InputError
from ssr.config.loading import load_site
from ssr.config.site import Site
from ssr.config.text import find_file
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.inventory import Inventory
from ssr.formulation.feeder.network import Network
from ssr.formulation.feeder.site_binding import bind, matching
from ssr.formulation.state.operating_point import PowerFlow


def open_site(site: Site | Path | str, engine: Engine | None = None) -> tuple[Feeder, PowerFlow]:
    """The flow keeps the engine: one that is passed in again ends the flow that had it before."""
    site = site if isinstance(site, Site) else load_site(site)
    engine = engine or new_engine()
    feeder = bind(site, *read_model(site, engine))
    return feeder, OpenDssFlow(engine, feeder)


def read_model(site: Site, engine: Engine) -> tuple[Network, Inventory]:
    path = site.feeder.model
    if find_file(Path(), str(path)) is None:
        raise InputError(f"{site.origin}: feeder.model: no such file: {path}")
    loaded = load_model(path, engine)
    notes = loaded.notes
    inventory = take_inventory(engine, notes)
    _stop_own_sources(site, inventory, engine, notes)
    require_convergence(engine, path)
    remote = site.feeder.remote_taps
    network = read_network(engine, lambda name: any(matching(glob, [name]) for glob in remote), loaded)
    return network, inventory


def _stop_own_sources(site: Site, inventory: Inventory, engine: Engine, notes: list[str]) -> None:
    """In the healthy state the grid alone supplies. With no grid, the model's sources stand in for it."""
    units = {unit.element for unit in site.generator}
    enabled = [name for name, machine in inventory.machines.items() if machine.enabled]
    sources = [name for name in enabled if name.startswith("vsource.") and name not in units]
    patterns = ("*",) if site.feeder.substations is None else site.feeder.substations
    grid = {name for pattern in patterns for name in matching(pattern, sources)}
    notes += [
        f"{name}: is neither a substation nor a generator, so it is taken to be off"
        for name in sources
        if name not in grid
    ]
    for name in enabled:
        engine.Circuit.SetActiveElement(name)
        if not name.startswith("vsource."):
            if name in units:
                engine.CktElement.Enabled(False)
        elif grid and name not in grid:
            set_closed(engine, False)
