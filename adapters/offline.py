"""The outage from which `ssr plan` and `ssr study` begin."""

from collections.abc import Iterable
from dataclasses import replace

from ssr.config.forecast import Points, read_forecast
from ssr.config.site import Site
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.rolling import opening_state
from ssr.formulation.state.snapshot import Snapshot


def sunshine(site: Site) -> Points:
    """The site's solar forecast, from its first row."""
    return read_forecast(site.solar.forecast).from_start() if site.solar and site.solar.forecast else ()


def outage(
    feeder: Feeder, faults: Iterable[str], blackout: bool, load_scale: float, solar: Points
) -> Snapshot:
    start = opening_state(feeder, faults, "blackout" if blackout else "normal")
    loads = (shunt.name for shunt in feeder.network.shunts if shunt.kind == "load" and load_scale != 1)
    return replace(start, solar=solar, demand=dict.fromkeys(loads, load_scale))
