"""What the demo shows when it is not told, and what counts as the end."""

from adapters.simulator.truth import Truth
from config.errors import InputError
from config.loading import load_site
from config.scenario import Event, Expect, Fault, Scenario, Supply, load_scenario
from config.site import Site

DEFAULT_SITE = "ieee123"
DEFAULT_SCENARIOS = {"ieee123": "blackout", "campus": "campus-outage"}
"""By the name of the site."""


def choose(site: str | None, scenario: str | None) -> tuple[Site, Scenario | None]:
    """Either may be left out. A site of the user's own then has no scenario: see `default_event`."""
    script = None if scenario is None else load_scenario(scenario)
    loaded = load_site(site or (script and script.site) or DEFAULT_SITE)
    if script is None and loaded.name in DEFAULT_SCENARIOS:
        script = load_scenario(DEFAULT_SCENARIOS[loaded.name])
    return loaded, script


def default_event(truth: Truth) -> Event:
    """The fault that leaves most load to be fed over a tie. With no tie to use, loss of the grid."""
    model = truth.model
    ties = [switch.ends for name, switch in model.switches.items() if name not in truth.closed]
    load_kw = dict.fromkeys(range(model.sections), 0.0)
    for load in model.loads.values():
        load_kw[load.section] += load.kw
    ranked = []
    for island in truth.each_island():
        beyond: dict[int, set[int]] = {section: set() for section in island.fed_by}
        for section, feed in reversed(island.fed_by.items()):
            if feed is None:
                continue
            beyond[feed[1]] |= {section, *beyond[section]}
            healthy = truth.islands.keys() - beyond[section] - {section}
            has_tie = any(beyond[section] & set(ends) and healthy & set(ends) for ends in ties)
            if model.section_of[feed[0]] == section:
                ranked.append((has_tie, sum(load_kw[other] for other in beyond[section]), feed[0]))
    if ranked and max(ranked)[0]:
        return Fault(element=max(ranked)[2])
    if any(unit.spec.black_start for unit in truth.units.values()):
        return Supply(live=False)
    if ranked:
        return Fault(element=max(ranked)[2])
    raise InputError("the site has no remote switch and no black-start unit, so there is nothing to show")


def shortfall(truth: Truth, expect: Expect) -> str | None:
    """How the field falls short of what the scenario expects, if it does."""
    if truth.served_kw < expect.served_kw - 0.5:
        return f"{truth.served_kw:,.0f} kW is served, and the scenario expects {expect.served_kw:,.0f}"
    if expect.normal and not truth.is_normal:
        return "the feeder is not back in its normal configuration"
    return None
