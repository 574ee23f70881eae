"""The daemon's HTTP side, over real sockets on loopback."""

import json
from dataclasses import replace
from typing import get_args
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ssr.adapters.web import server
from ssr.adapters.web.address import Address, parse_address
from ssr.adapters.web.live import LivePage
from ssr.config.errors import InputError
from ssr.controller.operator.status import Activity
from ssr.controller.outputs import Alarm
from ssr.formulation.plan import Timing
from tests.adapters.web.fixtures import SITE, UNIT, Served, fetch, normal_view


@pytest.fixture
def served(yard, monkeypatch):
    monkeypatch.setattr(server, "_REUSE_S", 0)
    with Served(yard[0]) as running:
        yield running


def samples(served):
    families = text_string_to_metric_families(fetch(served.url, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_metrics_give_cycles_load_commands_stale_devices_and_drops(served):
    served.metrics.cycle("optimal", Timing(0.1, 0.5, 0.25), 0.9)
    served.metrics.cycle("killed", None, 12.0)
    served.metrics.dropped("malformed", 2)
    served.view = replace(
        served.view,
        served_kw=490,
        unknown=frozenset({"line.ab", UNIT}),
        commands={"sent": 5, "confirmed": 4},
        dropped={"malformed": 1, "old": 7},
    )
    expected = {
        ("ssr_cycle_seconds_sum", "build"): 0.1,
        ("ssr_cycle_seconds_sum", "solve"): 0.5,
        ("ssr_cycle_seconds_sum", "check"): 0.25,
        ("ssr_cycle_seconds_sum", "total"): 12.9,
        ("ssr_solves_total", "optimal"): 1,
        ("ssr_solves_total", "killed"): 1,
        ("ssr_solves_total", "failed"): 0,
        ("ssr_load_served_watts",): 490_000,
        ("ssr_load_total_watts",): 770_000,
        ("ssr_commands_total", "confirmed"): 4,
        ("ssr_commands_total", "timed_out"): 0,
        ("ssr_stale_devices",): 2,
        ("ssr_messages_dropped_total", "malformed"): 3,
        ("ssr_messages_dropped_total", "old"): 7,
        ("ssr_mode", "advisory"): 1,
        ("ssr_mode", "automatic"): 0,
    }
    found = samples(served)
    assert {key: found.get(key) for key in expected} == expected


def test_labels_come_back_as_they_were_given(served):
    awkward = 'a"} 1\nssr_other{b="\\'
    served.view = replace(served.view, alarms=(Alarm(awkward, UNIT, "", 0),))
    found = samples(served)
    assert found["ssr_site_info", SITE] == found["ssr_alarms", awkward] == 1
    assert "ssr_other" not in {name for name, *_ in found}


def test_health_says_what_is_wrong(served):
    assert fetch(served.url, "/healthz") == (200, '{"ok": true, "problems": []}')
    served.problems = ["the broker is not connected"]
    status, body = fetch(served.url, "/healthz")
    assert (status, json.loads(body)) == (503, {"ok": False, "problems": served.problems})
    assert samples(served)["ssr_healthy",] == 0


@pytest.mark.parametrize("path", ["/", "/state", "/metrics", "/healthz"])
def test_it_is_read_only_and_on_loopback_answers_only_to_local_names(served, path):
    assert fetch(served.url, path, "POST")[0] == 405
    assert fetch(served.url, path, host="localhost:9000")[0] == 200
    assert fetch(served.url, path, host="elsewhere.example")[0] == 421


def test_many_clients_share_one_look_at_the_controller(served, monkeypatch):
    monkeypatch.setattr(server, "_REUSE_S", 3600)
    assert {fetch(served.url, path)[0] for path in ["/state", "/metrics", "/healthz"] * 5} == {200}
    assert served.looks == 1


def test_a_port_in_use_is_an_error_that_names_it(served, yard):
    port = urlsplit(served.url).port
    with pytest.raises(InputError, match=f"cannot listen on .*:{port}/: Address already in use"):
        Served(yard[0], port).__enter__()


def test_the_page_has_words_for_every_activity(yard):
    feeder, plan = yard
    page = LivePage(feeder, "run")
    views = (normal_view(feeder, activity=each, plan=plan, plan_id="p1") for each in get_args(Activity))
    assert len({page.state(view, []) for view in views}) == len(get_args(Activity))


def test_an_address_is_on_loopback_unless_it_says_otherwise():
    assert parse_address("8080") == parse_address(":8080") == Address("127.0.0.1", 8080)
    assert parse_address("[::1]:80").url == "http://[::1]:80/"
    for text in ("", "host", "70000", "-1", "http://host:80"):
        with pytest.raises(InputError, match="give PORT or HOST:PORT"):
            parse_address(text)
