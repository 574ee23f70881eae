import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from ssr.adapters.daemon.thinning import Thinning
from ssr.adapters.journal.reading import History
from ssr.config.site import Control
from ssr.controller.events import Outage, Report
from tests.adapters.daemon.plain_field import write_village
from tests.broker import Listener, Mosquitto
from tests.processes import Service, controller, ssr

QUIET = 600
"""By now the first reports have long been taken. A slot of 15 s begins here."""


def flow(now, amps=100.0, device="a", **fields):
    return Report(device, now, **{"closed": True, "amps": (amps,)} | fields)


@pytest.fixture
def thinning():
    thinning = Thinning(Control(step_s=60), {"a", "b"})
    for now in (0, QUIET):
        assert len(list(thinning.sift([flow(now), flow(now, device="b")], now))) == 2
    return thinning


def passed(thinning, now, *events):
    return list(thinning.sift(events, now))


def test_noisy_flows_pass_four_times_a_step_and_each_is_the_latest(thinning):
    rng, counts = random.Random(0), Counter()
    for now in range(QUIET + 1, QUIET + 601):
        for report in passed(
            thinning, now, flow(now, rng.uniform(50, 150)), flow(now, rng.uniform(0, 3), "b")
        ):
            assert (report.ts, report.retained) == (now, False)
            counts[report.device] += 1
    assert counts["a"] == 40
    assert 40 <= counts["b"] <= 120


@pytest.mark.parametrize("change", [{"closed": False}, {"fault_seen": True}, {"hot_line": True}])
def test_a_change_of_status_passes_at_once_behind_what_was_held_and_ends_all_thinning(thinning, change):
    held = flow(QUIET + 1, 120, "b")
    assert passed(thinning, QUIET + 1, held) == []
    assert passed(thinning, QUIET + 2, news := flow(QUIET + 2, **change)) == [held, news]
    assert passed(thinning, QUIET + 3, evidence := flow(QUIET + 3, 120, "b")) == [evidence]


@pytest.mark.parametrize(
    "news", [flow(QUIET + 1, 0), flow(QUIET - 3600), Outage("bus.1", QUIET, tagged=True)]
)
def test_a_collapse_of_flow_a_clock_set_back_and_a_tag_pass_at_once(thinning, news):
    assert passed(thinning, QUIET + 1, news) == [news]


def test_a_dip_does_not_stand_for_the_rest_of_its_slot(thinning):
    for now, amps in enumerate((5, 100), QUIET + 1):
        assert passed(thinning, now, flow(now, amps))


def test_each_change_of_quality_passes_at_once(thinning):
    for now, quality in enumerate(("bad", "good", "stale", "good"), QUIET + 1):
        assert passed(thinning, now, report := flow(now, quality=quality)) == [report]


def test_the_last_value_of_a_device_that_falls_silent_is_not_lost(thinning):
    last = flow(QUIET + 1, 130, standing=True)
    found = [passed(thinning, now, *[last] * (now == QUIET + 1)) for now in range(QUIET + 1, QUIET + 60)]
    assert [report for reports in found for report in reports] == [replace(last, retained=True)]


def test_the_output_of_a_commanded_unit_passes_while_it_ramps(thinning):
    thinning.commanded("a", QUIET)
    for now in range(QUIET + 1, QUIET + 130):
        assert passed(thinning, now, flow(now, now))


@pytest.mark.parametrize("seed", range(20))
def test_no_status_is_ever_late_no_report_out_of_order_and_no_device_starved(seed):
    rng, control = random.Random(seed), Control(step_s=60, stale_after_s=10, settle_s=1)
    thinning, lag_s = Thinning(control, {"a", "b"}), rng.choice([0, 3, 8])
    truth, told = {name: flow(0, device=name) for name in "ab"}, {}
    for now in range(1, 400):
        for name, last in truth.items():
            closed = last.closed != (rng.random() < 0.02)
            lit = bool(last.fault_seen) != (rng.random() < 0.02)
            truth[name] = flow(now - lag_s, rng.uniform(50, 150), name, closed=closed, fault_seen=lit or None)
        for report in passed(thinning, now, *truth.values()):
            assert report.ts > told.get(report.device, flow(-99)).ts
            told[report.device] = report
        for name, report in told.items():
            assert (report.closed, report.fault_seen) == (truth[name].closed, truth[name].fault_seen)
            assert now + 1 - report.ts <= control.stale_after


@pytest.mark.slow
def test_a_run_whose_flows_were_thinned_replays_exactly(tmp_path):
    site, scenario = write_village(tmp_path), tmp_path / "fault.toml"
    site.write_text(site.read_text().replace("step_s = 1", "step_s = 3"))
    scenario.write_text(
        'version = 1\nevent = [{ at_s = 8, kind = "fault", element = "line.span" }]\n'
        '[telemetry]\nami = false\nperiod_s = 0.1\nflows = ["*"]\nnoise = 0.03\n'
    )
    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.settings, "ssr/village/scada/line.south") as heard,
        controller(tmp_path, site, broker.url, "--mode", "automatic") as daemon,
    ):
        daemon.wait_for("broker.connected")
        with Service(
            tmp_path / "field.log", "simulate", site, "--scenario", scenario, "--broker", broker.url
        ):
            daemon.wait_until(
                lambda: any(r["device"] == "line.tie" for r in daemon.records("command.confirmed"))
            )
        daemon.terminate()
    with History(tmp_path / "state") as history:
        kept = [
            each for each in history.records() if "amps" in each.data and each.data["device"] == "line.south"
        ]
    assert 0 < len(kept) < 0.75 * len(heard.messages)
    replayed = json.loads(ssr("replay", site, "--state-dir", tmp_path / "state", "--json").stdout)
    assert replayed["differences"] == []
    assert [each["id"] for each in replayed["commands"]] == [
        r["command"] for r in daemon.records("command.sent")
    ]
