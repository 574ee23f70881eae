"""Measured loading, against a hand calculation."""

import math

import pytest

from ssr.adapters.sites import open_site
from ssr.adapters.web.loading import Loadings
from ssr.adapters.web.metrics import Metrics
from ssr.formulation.state.snapshot import Flow
from tests.adapters.web.fixtures import normal_view, write_three


def test_each_feeders_head_is_found_and_power_alone_gives_a_current(tmp_path):
    feeder = open_site(str(write_three(tmp_path)))[0]
    flows = {
        "line.a1": Flow(amps=(100, 300, 200)),
        "line.a3": Flow(amps=(40,)),
        "line.b2": Flow(kw=(-3000,), kvar=(4000,)),
        "line.c1": Flow(kw=(0, 720, 0)),
        "vsource.source": Flow(voltage_pu=1.0),
    }
    loadings = Loadings(feeder).of(flows)
    assert [(each.device, each.head, each.share) for each in loadings] == [
        ("line.a1", True, 0.75),
        ("line.b2", True, pytest.approx(5000 / math.sqrt(3) / 12.47 / 400)),
        ("line.c1", True, pytest.approx(100 / 400, rel=1e-3)),
        ("line.a3", False, 0.1),
    ]
    text = Metrics().exposition(normal_view(feeder), [], loadings).decode()
    assert 'ssr_loading_ratio{device="line.a1"} 0.75' in text
    assert 'ssr_flow_watts{device="line.c1"} 720000.0' in text
