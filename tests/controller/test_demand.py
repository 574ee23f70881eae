"""What the planner is told of demand and of each load's time in the dark."""

import math

import pytest

from ssr.controller import events
from ssr.controller.outputs import PlanRequest
from tests.controller.bench import Bench

COLD = {"factor": 2, "hold_min": 1, "decay_min": 2}


def metered(**site):
    return Bench(demand={"telemetry": True}, **site)


def read(bench, load, *readings, meter=""):
    for kw in readings:
        bench.run(1)
        bench.tell(events.Meter(load, bench.now, True, kw, meter=meter))


def first_snapshot(bench):
    bench.fault_in_b()
    bench.run(10)
    return bench.all(PlanRequest)[0].snapshot


def test_demand_comes_from_meters_then_history_then_the_model():
    bench = metered()
    read(bench, "load.a", 130, 130)
    read(bench, "load.c", 210, 210)
    snapshot = first_snapshot(bench)
    assert snapshot.demand == pytest.approx({"load.a": 1.3, "load.c": 0.7})
    assert snapshot.demand_from == {"load.a": "meter", "load.c": "history"}
    assert bench.view.plan.demand == {"meter": 1, "history": 1, "model": 2}


def test_meters_are_not_used_unless_the_site_asks():
    bench = Bench()
    read(bench, "load.a", 130, 130, 130)
    assert not first_snapshot(bench).demand


def test_a_zero_from_a_dark_meter_is_not_a_demand_of_zero():
    bench = metered(mode="advisory")
    read(bench, "load.c", 390, 390, 390)
    for _ in range(3):
        bench.run(0.5)
        bench.tell(events.Meter("load.c", bench.now, False, 0.0))
    assert first_snapshot(bench).demand["load.c"] == pytest.approx(1.3)


@pytest.mark.parametrize("wild", [0.0, 9e4, -500.0])
@pytest.mark.parametrize("readings", ["w", "gw", "wg", "ggw", "gwg", "wgg", "gggw"])
def test_one_wild_reading_does_not_move_the_estimate(readings, wild):
    bench = metered()
    read(bench, "load.a", *(wild if kind == "w" else 130 for kind in readings))
    estimate = first_snapshot(bench).demand.get("load.a", 1.0)
    assert estimate == pytest.approx(1.3 if "g" in readings else 1.0)


def test_a_single_likely_reading_is_better_than_the_model():
    bench = metered()
    read(bench, "load.c", 390)
    assert first_snapshot(bench).demand["load.c"] == pytest.approx(1.3)


def test_a_repeated_message_is_not_a_second_witness():
    bench = metered()
    read(bench, "load.a", 100, 100, 900)
    bench.tell(events.Meter("load.a", bench.now, True, 900))
    assert first_snapshot(bench).demand["load.a"] == pytest.approx(1.0)


def test_a_lasting_change_is_followed():
    bench = metered()
    read(bench, "load.a", 100, 100, 100, 250, 250)
    assert first_snapshot(bench).demand["load.a"] == pytest.approx(2.5)


def test_several_meters_add_up_and_a_silent_one_keeps_its_share():
    bench = metered()
    read(bench, "load.d", 100, 100, meter="flat1")
    bench.run(100)
    read(bench, "load.d", 150, 150, 7e4, meter="flat2")
    read(bench, "load.d", 30, 30, meter="flat3")
    assert first_snapshot(bench).demand["load.d"] == pytest.approx(280 / 400)


def test_readings_from_before_and_after_an_outage_are_not_mixed():
    bench = metered()
    read(bench, "load.c", 600, 600, 600)
    first_snapshot(bench)
    read(bench, "load.c", 540)
    bench.outage("load.b", tagged=True)
    bench.run(1)
    snapshot = bench.request.snapshot
    assert (snapshot.demand["load.c"], snapshot.demand_from["load.c"]) == (pytest.approx(1.8), "meter")


def test_the_cold_load_excess_is_taken_out_of_a_reading():
    bench = metered(cold_load=COLD)
    first_snapshot(bench)
    read(bench, "load.c", 660, 660, 660)
    bench.run(10)
    assert bench.request.snapshot.demand["load.c"] == pytest.approx(1.1)


def test_history_and_each_loads_clocks_outlive_a_restart():
    bench = metered(cold_load=COLD)
    read(bench, "load.b", 260, 260)
    dark_at = bench.now
    bench.fault_in_b()
    bench.run(10, lambda: bench.devices["line.tie"]["closed"])
    back_at = bench.now
    bench.now += 100
    bench.restart()
    asked = len(bench.all(PlanRequest))
    bench.run(20, lambda: len(bench.all(PlanRequest)) > asked)
    snapshot = bench.request.snapshot
    assert snapshot.demand["load.b"] == pytest.approx(1.3)
    assert snapshot.back_s == pytest.approx({"load.c": bench.now - back_at})
    expected = {"load.b": bench.now - dark_at, "load.c": back_at - dark_at}
    assert snapshot.dark_s == pytest.approx(expected, abs=0.6)


def test_a_battery_that_reports_no_charge_is_counted_down():
    battery = {"name": "bat", "bus": "d", "kind": "storage", "p_kw": [-400, 400], "energy_kwh": 100}
    bench = Bench(generator=[battery | {"soc": 0.9, "efficiency": 0.9}])
    bench.set("bat", running=True, kw=(324.0,), kvar=(0.0,))
    bench.run(100)
    bench.set("bat")
    assert math.isclose(bench.view.units["bat"].soc, 0.9 - 324 / 0.9 * 100 / 3600 / 100)
