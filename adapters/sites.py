"""From a site file to the feeder that the planner works on, with one compile of the model."""

from pathlib import Path

from adapters.opendss.compiling import load_model, new_engine, require_convergence
from adapters.opendss.flow import OpenDssFlow
from adapters.opendss.inventory import take_inventory
from adapters.opendss.reader import read_network
from adapters.opendss.script import Engine
from config.errors import InputError
from config.loading import load_site
from config.site import Site
from config.text import find_file
from formulation.binding import bind, matching
from formulation.feeder import Feeder
from formulation.flow import PowerFlow
from formulation.inventory import Inventory
from formulation.network import Network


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
    notes = load_model(path, engine)
    inventory = take_inventory(engine, notes)
    for unit in site.generator:
        # A Vsource stays: without it, the model of a microgrid has no healthy state.
        if unit.element in inventory.machines and not unit.element.startswith("vsource."):
            engine.Circuit.SetActiveElement(unit.element)
            engine.CktElement.Enabled(False)
    require_convergence(engine, path)
    remote = site.feeder.remote_taps
    network = read_network(engine, lambda name: any(matching(glob, [name]) for glob in remote), notes)
    return network, inventory
