"""What the demo shows when it is not told, and what counts as the end."""

from pathlib import Path

from ssr.adapters.simulator.truth import Truth
from ssr.config.errors import InputError
from ssr.config.field_events import Event, Fault, Supply
from ssr.config.loading import CASES, load_site, site_path
from ssr.config.scenario import Expect, Scenario, bundled_scenarios, load_scenario
from ssr.config.site import Site

DEFAULT_SITE = "ieee123"
DEFAULT_SCENARIOS = {"ieee123": "blackout", "campus": "campus-outage"}
"""By the name of the bundled case."""
NOTHING_TO_COMMAND = (
    "This site has no remote switch and no black-start unit, so the controller can only watch. "
    "List some lines in feeder.switches, or add a [[generator]]."
)
LARGEST_SHARE = 0.6
"""Of the feeder's load, that an improvised fault may cut off: what is left must be able to carry it."""


def choose(site: str | None, scenario: str | None) -> tuple[Site, Scenario | None]:
    """Either may be left out. A site of the user's own then has no scenario: see `default_event`."""
    script = None if scenario is None else load_scenario(scenario)
    if site and site.lower() in bundled_scenarios() and not Path(site).is_file():
        raise InputError(f"{site} is a scenario, not a site: run `ssr demo --scenario {site}`")
    try:
        path = site_path(site or (script and script.site) or DEFAULT_SITE)
    except InputError as error:
        raise error if site else InputError(f"{scenario}: site: {error.problems[0]}") from None
    if script is None and path.parent == CASES:
        script = load_scenario(DEFAULT_SCENARIOS[path.stem])
    if script and script.site and not _is_at(script.site, path):
        # What it expects was worked out for another site.
        script = script.model_copy(update={"expect": Expect()})
    return load_site(path), script


def _is_at(site: str, path: Path) -> bool:
    try:
        return site_path(site).samefile(path)
    except InputError:
        return False


def default_event(truth: Truth, step_s: float) -> Event:
    """The fault that leaves most load to be fed over a tie. With no tie to use, loss of the grid.

    Where there is nothing to command at all, the grid comes back by itself.
    """
    model = truth.model
    ties = [switch for name, switch in model.switches.items() if name not in truth.closed]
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
            fitting = [set(tie.ends) for tie in ties if tie.nodes >= model.links[feed[0]].nodes]
            has_tie = any(beyond[section] & ends and healthy & ends for ends in fitting)
            if feed[0] in model.switches and model.section_of[feed[0]] == section:
                beyond_kw = sum(load_kw[other] for other in beyond[section])
                bearable = load_kw[section] + beyond_kw <= LARGEST_SHARE * truth.total_kw
                ranked.append((has_tie, bearable, beyond_kw, feed[0]))
    if ranked and max(ranked)[0]:
        return Fault(element=max(ranked)[-1])
    if any(unit.spec.black_start for unit in truth.units.values()):
        return Supply(live=False)
    if ranked:
        return Fault(element=max(ranked)[-1])
    return Supply(live=False, for_s=2 * step_s)


def shortfall(truth: Truth, expect: Expect) -> str | None:
    """How the field falls short of what the scenario expects, if it does."""
    if truth.served_kw < expect.served_kw - 0.5:
        return f"{truth.served_kw:,.0f} kW is served, and the scenario expects {expect.served_kw:,.0f}"
    if expect.normal and not truth.is_normal:
        return "the feeder is not back in its normal configuration"
    return None
