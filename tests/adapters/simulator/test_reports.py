"""Commands in and reports out."""

import json

import pytest

from ssr.adapters.simulator.field import Field
from ssr.config.field_events import Comms, Fault, Local, Manual, Repair, Request, Slow, Stuck, Tag
from ssr.config.loading import load_site
from tests.adapters.simulator.yard import GEN, Desk, yard_site


@pytest.fixture
def site(tmp_path):
    return yard_site(tmp_path, generator=[GEN])


def test_a_healthy_feeder_reports_everything_at_once_and_again_each_period(site):
    desk = Desk(site)
    assert desk.last("scada/line.tie") == {
        "ts": 0.0,
        "closed": False,
        "lockout": False,
        "fault_seen": False,
        "local": False,
    }
    assert desk.last("scada/vsource.source")["live"] is True
    assert desk.last("scada/gen")["running"] is False
    assert desk.last("ami/load.c")["kw"] == pytest.approx(300, abs=0.1)
    desk.wait(600)
    assert [report["ts"] for report in desk.all("scada/line.ab")] == list(range(0, 601, 60))
    assert [report["ts"] for report in desk.all("ami/load.c")] == [0, 300, 600]
    assert desk.broken == []
    json.dumps(desk.heard, allow_nan=False)


def test_only_what_changed_is_reported_and_a_dark_meter_gives_one_last_gasp(site):
    desk = Desk(site)
    assert [topic for topic, _ in desk.send("LINE.BC", "open")] == ["scada/line.bc", "ami/load.c"]
    desk.wait(900)
    assert desk.all("ami/load.c")[1:] == [{"ts": 1.0, "powered": False}]
    assert desk.truth.served == ["load.a", "load.b", "load.d"]
    assert desk.truth.served_kw == 700


def test_meters_and_indicators_are_optional(site):
    desk = Desk(site, telemetry={"ami": False, "fault_indicators": False})
    desk.inject(Fault(element="bus.b"))
    assert not any(topic.startswith("ami/") or "fault_seen" in payload for topic, payload in desk.heard)


def test_a_command_that_changes_nothing_is_still_answered(site):
    assert [topic for topic, _ in Desk(site).send("line.ab", "close")] == ["scada/line.ab"]


def test_expired_and_repeated_commands_are_dropped(site):
    desk = Desk(site)
    desk.wait(10)
    desk.send("line.ab", "open", expires=9.0)
    assert "line.ab" in desk.truth.closed
    desk.send("line.ab", "open", id="once")
    desk.send("line.ab", "close")
    desk.send("line.ab", "open", id="once")
    assert "line.ab" in desk.truth.closed
    assert desk.field.outcomes == {"expired": 1, "repeated": 1, "obeyed": 2}


@pytest.mark.parametrize(
    ("device", "action", "fields"),
    [
        ("line.nowhere", "open", {}),
        ("bus.a", "open", {}),
        ("gen", "open", {}),
        ("line.ab", "start", {"mode": "forming"}),
        ("line.ab", "explode", {}),
        ("line.ab", "tap", {"tap": 1}),
        ("line.ab", "open", {"expires": "soon"}),
        ("line.ab", "open", {"id": ["a"]}),
        ("gen", "start", {}),
        ("gen", "start", {"mode": "following", "kw": float("nan")}),
        ("gen", "start", {"mode": "following", "kw": 1e300}),
        ("gen", "start", {"mode": "forming", "voltage_pu": 12470}),
    ],
)
def test_a_command_that_makes_no_sense_changes_nothing(site, device, action, fields):
    desk = Desk(site)
    assert desk.send(device, action, **fields) == []
    assert desk.field.outcomes.total() == 1
    assert not desk.field.outcomes["obeyed"]


def test_a_stuck_switch_obeys_again_once_it_is_freed(site):
    desk = Desk(site)
    desk.inject(Stuck(element="line.ab", for_s=20))
    desk.send("line.ab", "open")
    desk.wait(30)
    assert "line.ab" in desk.truth.closed
    desk.send("line.ab", "open")
    assert "line.ab" not in desk.truth.closed


def test_a_slow_switch_obeys_late(site):
    desk = Desk(site)
    desk.inject(Slow(element="line.a*", delay_s=40))
    desk.send("line.ab", "open")
    desk.wait(50)
    assert [(report["ts"], report["closed"]) for report in desk.all("scada/line.ab")] == [
        (0, True),
        (40, False),
    ]


def test_a_device_in_local_control_obeys_only_the_crew(site):
    desk = Desk(site)
    desk.inject(Local(element="line.ab"))
    desk.send("line.ab", "open")
    assert desk.last("scada/line.ab")["closed"] and desk.last("scada/line.ab")["local"]
    desk.inject(Manual(element="line.ab", closed=False))
    assert not desk.last("scada/line.ab")["closed"]


def test_a_command_delayed_past_its_expiry_is_dropped_on_arrival(site):
    desk = Desk(site)
    desk.inject(Comms(element="line.ab", affects="commands", delay_s=31))
    desk.send("line.ab", "open")
    desk.wait(60)
    assert desk.field.outcomes == {"expired": 1}


def test_lost_reports_come_back_when_the_trouble_ends(site):
    desk = Desk(site)
    desk.inject(Comms(element="line.ab", lost=1.0, for_s=150))
    desk.wait(200)
    assert [report["ts"] for report in desk.all("scada/line.ab")] == [0, 180]
    assert len(desk.all("scada/line.bc")) == 4


def test_a_late_report_keeps_its_stamp_and_a_wrong_clock_does_not(site):
    desk = Desk(site)
    desk.inject(Comms(element="line.ab", delay_s=10, repeated=1.0))
    desk.inject(Comms(element="line.bc", clock_offset_s=-3600, quality="bad"))
    desk.wait(69)
    assert len(desk.all("scada/line.ab")) == 1
    assert [payload["ts"] for _, payload in desk.wait(1)] == [60, 60]
    assert (desk.last("scada/line.bc")["ts"], desk.last("scada/line.bc")["quality"]) == (-3540, "bad")


def test_outage_reports_are_repeated_for_a_controller_that_missed_them(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.c", reported=True))
    desk.inject(Tag(element="bus.c"))
    desk.wait(60)
    assert desk.last("oms/bus.c") == {"ts": 60, "faulted": True, "tagged": True}


def test_an_old_repair_is_not_reported_over_a_new_fault(site):
    desk = Desk(site)
    desk.inject(Repair(element="bus.c"))
    desk.inject(Fault(element="bus.c"))
    desk.wait(120)
    assert desk.all("oms/bus.c") == [{"ts": 0, "faulted": False}]


def test_an_operator_s_request_is_published(site):
    desk = Desk(site)
    desk.inject(Request(action="release", element="bus.c"))
    assert desk.last("operator").items() >= {"action": "release", "element": "bus.c", "ts": 0}.items()


def test_a_run_depends_on_its_seed_and_not_on_how_time_is_cut_up(site):
    def run(seed, slices):
        trouble = {"kind": "comms", "lost": 0.3, "jitter_s": 5}
        desk = Desk(site, seed=seed, event=[trouble, {"at_s": 70, "kind": "fault", "element": "bus.b"}])
        for _ in range(slices):
            desk.wait(600 / slices)
        return desk.heard

    assert run(1, 1) == run(1, 75)
    assert run(1, 1) != run(2, 1)


def test_two_fields_at_once_do_not_share_a_circuit(site):
    with Field(load_site("campus")) as campus:
        desk = Desk(site)
        desk.send("line.bc", "open")
        assert dict(campus.advance(0))["ami/load.clinic"]["kw"] == pytest.approx(120, abs=0.1)
