"""Units against their limits, their stores, cold load and the sun. The figures are worked by hand."""

import math

import pytest

from ssr.config.field_events import LoadChange, Trip
from tests.adapters.simulator.yard import GEN, Desk, yard_site

FOLLOWER = {"name": "follower", "bus": "c", "p_kw": [0, 500], "q_kvar": [-300, 300]}
BATTERY = {"kind": "storage", "p_kw": [-600, 600], "energy_kwh": 1000, "soc": 0.5, "efficiency": 0.9}
ROOF = "New PVSystem.roof bus1=c kv=12.47 pmpp=100 kva=100 irradiance=1 %cutin=0 %cutout=0"


def island(tmp_path, gen=None, follower=None, extra="", scenario=None, **site):
    """`gen` forms on bus c and carries its 300 kW."""
    units = [GEN | (gen or {}), FOLLOWER | (follower or {})]
    desk = Desk(yard_site(tmp_path, extra, generator=units, **site), start="blackout", **(scenario or {}))
    desk.form()
    desk.close("load.c")
    return desk


def test_a_forming_unit_makes_up_what_the_follower_does_not(tmp_path):
    desk = island(tmp_path)
    desk.send("follower", "start", mode="following", kw=120, kvar=30)
    assert desk.last("scada/gen")["kw"] == pytest.approx([60, 60, 60], abs=0.05)
    assert desk.last("scada/gen")["kvar"] == pytest.approx([-10, -10, -10], abs=0.05)
    desk.send("follower", "dispatch", kw=30)
    assert desk.truth.units["gen"].kva == pytest.approx(270 - 30j, abs=0.1)
    desk.send("follower", "stop")
    assert desk.kw() == pytest.approx(300, abs=0.1)


@pytest.mark.parametrize(
    ("limit", "within", "beyond", "kind", "trips"),
    [
        ("p_kw", [0, 300], [0, 290], "overload", True),
        ("p_kw", [300, 600], [310, 600], "minimum", False),
        ("kva", 300, 290, "kva", True),
        ("q_kvar", [0, 100], [10, 100], "reactive", False),
        ("max_load_step", 0.5, 0.48, "load_step", False),
        ("ramp_kw_per_min", 300, 290, "ramp", False),
    ],
)
def test_each_limit_is_held_at_its_value_and_broken_beyond(tmp_path, limit, within, beyond, kind, trips):
    held, broken = island(tmp_path, {limit: within}), island(tmp_path, {limit: beyond})
    held.wait(200)
    broken.wait(40)
    assert broken.broken == []
    broken.wait(160)
    assert held.broken == []
    assert broken.broken == [(kind, "gen")]
    assert broken.last("scada/gen")["running"] is not trips


def test_a_pickup_that_a_follower_relieves_within_the_step_is_no_overload(tmp_path):
    desk = island(tmp_path, {"p_kw": [0, 200], "ramp_kw_per_min": 150})
    desk.wait(10)
    desk.send("follower", "start", mode="following", kw=160, kvar=0)
    desk.wait(300)
    assert desk.broken == []


def test_a_gross_overload_trips_at_once_and_the_unit_is_then_reset(tmp_path):
    desk = island(tmp_path, {"p_kw": [0, 140]})
    assert desk.broken == [("overload", "gen")]
    assert not desk.last("scada/gen")["available"]
    desk.wait(300)
    assert desk.last("scada/gen")["available"]


def test_the_minimum_holds_from_the_second_step(tmp_path):
    desk = Desk(yard_site(tmp_path, generator=[GEN | {"p_kw": [100, 600]}]), start="blackout")
    desk.form()
    desk.wait(60)
    desk.close("load.c")
    desk.wait(300)
    assert desk.broken == []


@pytest.mark.parametrize(("pause_s", "broken"), [(60, []), (4, [("ramp", "gen")])])
def test_ramp_is_judged_over_a_step(tmp_path, pause_s, broken):
    desk = island(tmp_path, {"ramp_kw_per_min": 300})
    desk.wait(pause_s)
    desk.close("line.bc", "load.b")
    desk.wait(200)
    assert desk.broken == broken


def test_load_that_is_lost_is_not_held_against_the_ramp(tmp_path):
    desk = island(tmp_path, {"ramp_kw_per_min": 300})
    desk.wait(60)
    desk.close("line.bc", "load.b")
    desk.wait(120)
    desk.inject(LoadChange(scale=0.1))
    desk.wait(120)
    assert (desk.broken, round(desk.kw())) == ([], 50)


def test_an_engine_that_is_driven_trips(tmp_path):
    desk = island(tmp_path)
    desk.send("follower", "start", mode="following", kw=350, kvar=0)
    desk.wait(60)
    assert desk.broken == [("reverse_power", "gen")]


@pytest.mark.parametrize(("limit", "broken"), [(0.26, []), (0.24, [("unbalance", "gen")])])
def test_current_unbalance(tmp_path, limit, broken):
    """100 kW on one phase is all negative sequence, beside 400 kW in all."""
    desk = island(
        tmp_path, {"max_unbalance": limit}, extra="New Load.one phases=1 bus1=c.2 kv=7.2 kw=100 pf=1"
    )
    desk.close("load.one")
    desk.wait(60)
    assert desk.broken == broken


def test_a_unit_runs_only_after_its_start_up_time(tmp_path):
    desk = island(tmp_path, follower={"start_s": 90})
    desk.send("follower", "start", mode="following", kw=100, kvar=0)
    desk.wait(88)
    assert not desk.last("scada/follower")["running"]
    assert not desk.field.at_rest
    desk.wait(1)
    assert desk.last("scada/follower")["running"]


def test_a_stop_cancels_a_start(tmp_path):
    desk = island(tmp_path, follower={"start_s": 90})
    desk.send("follower", "start", mode="following", kw=100, kvar=0)
    desk.send("follower", "stop")
    desk.wait(200)
    assert not desk.last("scada/follower")["running"]


def test_a_tripped_unit_cannot_start_until_its_trouble_ends(tmp_path):
    desk = island(tmp_path)
    desk.inject(Trip(element="gen", for_s=100))
    desk.form()
    assert desk.truth.served_kw == 0
    desk.wait(100)
    desk.form()
    assert desk.truth.served_kw == 300


def test_a_battery_loses_its_efficiency_each_way(tmp_path):
    desk = island(tmp_path, BATTERY)
    desk.wait(1799)
    assert desk.truth.units["gen"].soc == pytest.approx(0.5 - 150 / 0.9 / 1000, abs=5e-4)
    desk.send("follower", "start", mode="following", kw=500, kvar=0)
    desk.wait(3599)
    assert desk.last("scada/gen")["soc"] == pytest.approx(0.5 - 150 / 0.9 / 1000 + 200 * 0.9 / 1000, abs=1e-3)
    assert desk.broken == []


def test_a_battery_is_recorded_below_its_floor_and_trips_when_empty(tmp_path):
    desk = island(tmp_path, BATTERY | {"min_soc": 0.2})
    desk.wait(0.3 * 1000 * 0.9 / 300 * 3600)
    assert desk.broken == []
    desk.wait(2300)
    assert desk.broken == [("floor", "gen"), ("empty", "gen")]
    assert desk.truth.served_kw == 0


def test_a_full_battery_that_follows_stops_charging(tmp_path):
    desk = island(tmp_path, follower=BATTERY | {"soc": 0.99})
    desk.send("follower", "start", mode="following", kw=-200, kvar=0)
    assert desk.kw() == pytest.approx(500, abs=0.2)
    desk.wait(300)
    assert (round(desk.kw()), desk.last("scada/follower")["soc"], desk.broken) == (300, 1.0, [])


def test_an_engine_out_of_fuel_stops_for_good(tmp_path):
    desk = island(tmp_path, {"energy_kwh": 50})
    desk.wait(570)
    assert desk.last("scada/gen")["running"]
    desk.wait(1000)
    assert desk.broken == [("empty", "gen")]
    assert not desk.last("scada/gen")["available"]


def test_cold_load_is_held_and_then_decays(tmp_path):
    desk = island(tmp_path, cold_load={"factor": 1.8, "hold_min": 2, "decay_min": 5})
    desk.wait(116)
    assert desk.kw() == pytest.approx(540, abs=0.5)
    desk.wait(300)
    assert desk.kw() == pytest.approx(300 + 240 * math.exp(-(420 - 3 - 120) / 300), abs=0.5)
    assert desk.truth.served_kw == 300


def test_cold_load_builds_up_with_the_outage_and_goes_by_group(tmp_path):
    cold_load = {"factor": 2, "build_up_min": 10, "group": [{"loads": ["load.b"], "factor": 1.1}]}
    desk = Desk(yard_site(tmp_path, cold_load=cold_load))
    assert desk.last("ami/load.c")["kw"] == pytest.approx(300, abs=0.1)
    desk.send("line.ab", "open")
    desk.wait(598)
    desk.close("line.ab")
    assert desk.last("ami/load.c")["kw"] == pytest.approx(300 * (2 - math.exp(-1)), abs=0.3)
    assert desk.last("ami/load.b")["kw"] == pytest.approx(220, abs=0.1)


def test_cold_load_of_which_the_site_knows_nothing_overloads_the_island(tmp_path):
    desk = island(tmp_path, {"p_kw": [0, 400]}, scenario={"cold_load": {"factor": 1.5}})
    desk.wait(60)
    assert desk.broken == [("overload", "gen")]


@pytest.mark.parametrize(("solar", "at_first_kw"), [({"reconnect_s": 300}, 300), (None, 200)])
def test_uncontrolled_solar_waits_to_reconnect_if_the_site_says_so(tmp_path, solar, at_first_kw):
    desk = island(tmp_path, extra=ROOF, solar=solar)
    desk.wait(290)
    assert desk.kw() == pytest.approx(at_first_kw, abs=0.2)
    desk.wait(40)
    assert desk.kw() == pytest.approx(200, abs=0.2)


def test_solar_follows_the_sun_and_a_controlled_array_can_be_curtailed(tmp_path):
    sun = {"solar": {"profile": [[0, 0.2], [600, 0.2], [1200, 0.8]]}}
    desk = island(tmp_path, follower={"kind": "solar", "p_kw": [0, 200]}, extra=ROOF, scenario=sun)
    desk.send("follower", "start", mode="following", kw=120, kvar=0)
    assert desk.kw() == pytest.approx(300 - 20 - 40, abs=0.2)
    desk.wait(1200)
    assert desk.kw() == pytest.approx(300 - 80 - 120, abs=0.2)
    assert desk.last("forecast")["points"] == sun["solar"]["profile"]


def test_a_unit_tied_to_the_model_runs_as_the_model_has_it_and_is_not_counted_twice(tmp_path):
    tied = {"name": "roof", "element": "pvsystem.roof", "kind": "solar", "p_kw": [0, 100]}
    site = yard_site(tmp_path, ROOF, generator=[GEN, tied])
    assert Desk(site).kw("roof") == pytest.approx(100, abs=0.1)
    desk = Desk(site, start="blackout")
    desk.form()
    desk.close("load.c")
    assert desk.kw() == pytest.approx(300, abs=0.1)
