"""The bundled scenarios against the production core, in virtual time."""

import pytest

from ssr.adapters.demo.plot import shortfall
from ssr.config.loading import load_site
from ssr.config.scenario import bundled_scenarios, load_scenario
from tests.simulation.rig import Rig

QUICK = ("passing-fault", "hand-switching", "lost-substation", "unit-trip")
# `blackout` goes through the demo itself, in test_demo.py.
SLOW = [name for name in bundled_scenarios() if name not in (*QUICK, "blackout")]


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_it_ends_where_it_expects_with_no_limit_broken(name):
    scenario = load_scenario(name.upper())
    with Rig(load_site(scenario.site), **{k: v for k, v in scenario if k != "site"}) as rig:
        rig.run(scenario.length_s / rig.step_s + 1)
        rig.run(30, until=lambda: shortfall(rig.truth, scenario.expect) is None)
        rig.run(1)
        assert shortfall(rig.truth, scenario.expect) is None
        assert rig.field.violations == []
        assert bool(rig.commands) == (name != "passing-fault")
