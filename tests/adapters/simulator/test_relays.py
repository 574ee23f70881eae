"""What relays, fuses, indicators and transducers do and say."""

import statistics

import pytest

from ssr.config import field_events as events
from ssr.config.scenario import Scenario
from tests.adapters.simulator.yard import GEN, Desk, yard_site

POINTS = {"relay_points": ["trip_cause", "fault_direction", "hot_line", "closed_by_phase", "load_shed"]}
LATERAL = """
New Line.f bus1=b bus2=f length=0.01
New Fuse.f MonitoredObj=Line.f SwitchedObj=Line.f RatedCurrent=40
New Load.f bus1=f kv=12.47 kw=50 kvar=0
"""
BY_PHASE = "\n".join(f"New Load.p{n} phases=1 bus1=c.{n} kv=7.2 kw={10 * n} kvar=0" for n in (1, 2, 3))


@pytest.fixture
def site(tmp_path):
    return yard_site(tmp_path, generator=[GEN])


def lit(desk):
    reports = {name: desk.last(f"scada/{name}") for name in desk.truth.model.switches}
    return {
        name: report.get("fault_direction") for name, report in reports.items() if report.get("fault_seen")
    }


def test_load_shed_locks_out_with_no_indicator_and_must_stay_dead_until_it_is_over(site):
    desk = Desk(site, telemetry=POINTS)
    desk.inject(events.Shed(element="line.bc"))
    report = desk.last("scada/line.bc")
    assert (report["lockout"], report["trip_cause"], lit(desk)) == (True, "under_frequency", {})
    desk.close("line.tie")
    assert desk.broken == [("shed", "line.bc")]
    desk.send("line.tie", "open")
    desk.inject(events.Clear())
    desk.close("line.tie")
    assert len(desk.broken) == 1


def test_a_shedding_substation_says_so_and_takes_no_load(site):
    desk = Desk(site, telemetry=POINTS)
    desk.send("load.c", "open")
    desk.inject(events.Shed(element="vsource.source"))
    assert desk.last("scada/vsource.source")["load_shed"]
    desk.close("load.c")
    assert desk.broken == [("shed", "vsource.source")]


def test_a_differential_relay_locks_out_every_switch_on_its_bus(site):
    desk = Desk(site, telemetry=POINTS, protection={"differential": ["bus.a"]})
    desk.inject(events.Fault(element="bus.a"))
    assert desk.truth.lockouts == {"line.head", "line.ab", "line.ad"}
    assert desk.last("scada/line.ab")["trip_cause"] == "differential"
    assert desk.last("scada/vsource.source")["live"]


def test_a_switch_drops_out_only_if_it_stays_without_voltage(site):
    protection = {"loss_of_voltage": ["line.bc"], "dropout_s": 10, "reclose_s": 5}
    desk = Desk(site, telemetry=POINTS, protection=protection)
    desk.inject(events.Fault(element="bus.a", passing=True))
    desk.wait(30)
    assert desk.truth.is_normal
    desk.inject(events.Supply(live=False))
    desk.wait(10)
    assert desk.last("scada/line.bc")["trip_cause"] == "loss_of_voltage"
    desk.close("line.bc")
    desk.wait(30)
    assert "line.bc" in desk.truth.closed


def test_indicators_that_are_latched_late_missing_or_not_fitted(site):
    desk = Desk(site, telemetry={"fault_indicators": ["line.head", "line.ab", "line.bc"]})
    for element, defect in (("line.head", "latched"), ("line.ab", "late"), ("line.bc", "missing")):
        desk.inject(events.Indicator(element=element, defect=defect))
    desk.inject(events.Fault(element="bus.c", passing=True))
    assert lit(desk).keys() == {"line.head"} and "fault_seen" not in desk.last("scada/line.ad")
    desk.wait(1.5)
    assert lit(desk).keys() == {"line.head", "line.ab"}
    desk.wait(600)
    assert lit(desk).keys() == {"line.head"}


def test_a_reclosing_sequence_has_a_dead_time_for_each_shot(site):
    desk = Desk(site, protection={"recloses": 3, "reclose_s": [1, 10]})
    desk.inject(events.Fault(element="bus.b"))
    desk.wait(30)
    reports = desk.all("scada/line.ab")[1:]
    assert [round(report["ts"]) for report in reports if report["closed"]] == [1, 11, 21]
    assert [report["lockout"] for report in reports] == [False] * 6 + [True]


@pytest.mark.parametrize(("points", "closed"), [({}, True), (POINTS, [True, False, True])])
def test_one_phase_locks_out(tmp_path, points, closed):
    telemetry = points | {"flows": ["line.bc"], "noise": 0}
    desk = Desk(yard_site(tmp_path, BY_PHASE), telemetry=telemetry, protection={"single_phase": ["line.bc"]})
    desk.inject(events.Fault(element="bus.c", phase=2))
    desk.wait(100)
    report = desk.last("scada/line.bc")
    assert (report["closed"], report["lockout"]) == (closed, True)
    assert report["kw"] == pytest.approx([10, 0, 30], abs=0.1)
    assert set(desk.truth.model.loads) - set(desk.truth.served) == {"load.c", "load.p2"}
    assert desk.broken == []


def test_a_fuse_clears_its_lateral_and_is_replaced_at_the_repair(tmp_path):
    desk = Desk(yard_site(tmp_path, LATERAL))
    desk.inject(events.Fault(element="bus.f"))
    assert (desk.truth.served_kw, desk.truth.lockouts) == (1000, set())
    assert not any(topic == "scada/line.f" for topic, _ in desk.heard)
    desk.inject(events.Repair(element="bus.f"))
    assert desk.truth.served_kw == 1050


def test_an_engine_feeds_a_fault_from_behind(site):
    desk = Desk(site, telemetry=POINTS, protection={"generators_feed_faults": True})
    desk.send("gen", "start", mode="following", kw=100, kvar=0)
    desk.inject(events.Fault(element="bus.a"))
    assert lit(desk) == {"line.head": "forward", "line.ab": "reverse", "line.bc": "reverse"}


def test_a_hot_line_tag_bars_reclosing_and_more_load_and_guards_what_a_trip_leaves_dead(site):
    desk = Desk(site, telemetry=POINTS)
    desk.send("load.c", "open")
    desk.inject(events.HotLine(element="line.ab"))
    desk.close("load.c")
    desk.inject(events.Fault(element="bus.b", passing=True))
    assert desk.last("scada/line.ab")["lockout"] and desk.last("scada/line.ab")["hot_line"]
    desk.close("line.tie")
    assert desk.broken == [("hot_line", "line.ab"), ("crew", "line.ab")]


def test_manual_and_dead_break_switches(tmp_path):
    feeder = {"manual_switches": ["line.ad"], "dead_break_switches": ["line.bc"]}
    desk = Desk(yard_site(tmp_path, feeder=feeder), telemetry={"positions": ["line.ad"]})
    desk.send("line.ad", "open")
    assert desk.last("scada/line.ad")["closed"]
    desk.send("line.ab", "open")
    desk.send("line.bc", "open")
    desk.close("line.ab", "line.bc")
    assert desk.broken == [("manual", "line.ad"), ("dead_break", "line.bc")]


def test_load_over_a_relay_s_pickup_trips_it(tmp_path):
    desk = Desk(yard_site(tmp_path, relay=[{"switch": "line.ad", "pickup_a": 25}]))
    desk.send("line.bc", "open")
    desk.close("line.tie")
    desk.wait(60)
    assert desk.broken == [("pickup", "line.ad")] and desk.truth.lockouts == {"line.ad"}


def test_flows_are_signed_noisy_and_sent_again_only_past_their_deadband(site):
    desk = Desk(site, telemetry={"flows": ["*"], "noise": 0.01, "period_s": 5})
    desk.wait(1000)
    amps = [report["amps"][0] for report in desk.all("scada/line.ab")]
    assert statistics.mean(amps) == pytest.approx(500 / 12.47 / 3**0.5, rel=0.003)
    assert statistics.stdev(amps) / statistics.mean(amps) == pytest.approx(0.01, rel=0.2)
    source = desk.last("scada/vsource.source")
    assert (sum(source["kw"]), source["voltage_pu"]) == pytest.approx((1000, 1), rel=0.02)
    assert desk.inject(events.LoadChange(scale=1.01)) == []
    assert "scada/line.ab" in dict(desk.inject(events.LoadChange(scale=1.03)))
    desk.send("line.ab", "open")
    desk.close("line.tie")
    assert sum(desk.last("scada/line.bc")["kw"]) == pytest.approx(-206, rel=0.03)
    assert desk.last("scada/line.ab")["amps"] == [0, 0, 0]


def test_true_load_differs_by_zone_and_by_phase_and_keeps_its_pattern(tmp_path):
    desk = Desk(yard_site(tmp_path, BY_PHASE))
    desk.inject(events.LoadChange(scale=1, zone_spread=0.3, phase_spread=0.2))
    first = desk.field.load_scale
    assert len(set(first.values())) == 7 and all(0.56 <= scale <= 1.56 for scale in first.values())
    desk.inject(events.LoadChange(scale=2, zone_spread=0.3, phase_spread=0.2))
    assert desk.field.load_scale == pytest.approx({name: 2 * scale for name, scale in first.items()})


def test_a_blown_voltage_transformer_fuse(site):
    desk = Desk(site, telemetry={"flows": ["vsource.source"]})
    desk.inject(events.Misreport(element="vsource.source", point="live", value=False, for_s=10))
    report = desk.last("scada/vsource.source")
    assert not report["live"] and sum(report["kw"]) > 900
    desk.wait(10)
    assert desk.last("scada/vsource.source")["live"]


def test_a_limit_that_an_event_breaks_is_kept_apart_until_a_command_worsens_it(tmp_path):
    desk = Desk(yard_site(tmp_path, "Edit Line.ad emergamps=25"))
    desk.inject(events.LoadChange(scale=1.5))
    desk.send("line.bc", "open")
    desk.wait(60)
    assert desk.broken == [("rating", "line.ad")] and not desk.field.caused
    desk.close("line.tie")
    desk.wait(60)
    assert [(entry.element, entry.device) for entry in desk.field.caused] == [("line.ad", "line.tie")]


def test_choices_are_read_in_any_letter_case():
    shed = {"kind": "SHED", "element": "Line.A", "cause": "Load Shed"}
    table = {"start": "Blackout", "telemetry": {"relay_points": ["Trip_Cause"], "flow_points": ["kW"]}}
    read = Scenario.model_validate(
        {"version": 1, **table, "event": [shed, {"kind": "Hot-Line", "element": "a"}]}
    )
    assert (read.start, read.telemetry.relay_points, read.telemetry.flow_points) == (
        "blackout",
        ("trip_cause",),
        ("kw",),
    )
    assert (read.event[0].cause, read.event[1].kind) == ("load_shed", "hot_line")
