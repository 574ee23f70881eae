"""Protection, and the states that no network would bear."""

import pytest

from ssr.config.field_events import Fault, Repair, Stuck, Supply, Tag
from tests.adapters.simulator.yard import GEN, Desk, yard_site

FOLLOWER = {"name": "follower", "bus": "b", "p_kw": [0, 300]}
OTHER = GEN | {"name": "other", "bus": "d"}


@pytest.fixture
def site(tmp_path):
    return yard_site(tmp_path, generator=[GEN, FOLLOWER, OTHER])


def positions(desk, switch):
    return [(report["closed"], report["lockout"]) for report in desk.all(f"scada/{switch}")]


def showing(desk):
    return {name for name in desk.truth.model.switches if desk.last(f"scada/{name}")["fault_seen"]}


def test_a_permanent_fault_trips_recloses_and_locks_out_the_nearest_switch(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.b"))
    desk.wait(30)
    assert positions(desk, "line.ab") == [(True, False), (False, False), (True, False), (False, True)]
    stamps = [report["ts"] for report in desk.all("scada/line.ab")]
    assert stamps == sorted(set(stamps))
    assert showing(desk) == {"line.head", "line.ab"}
    assert desk.truth.served_kw == 500
    assert desk.broken == []


def test_indicators_reset_on_a_live_line_and_on_repair(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.b"))
    desk.wait(200)
    assert showing(desk) == {"line.ab"}
    desk.inject(Repair(element="bus.b"))
    assert showing(desk) == set()
    desk.close("line.ab")
    assert positions(desk, "line.ab")[-1] == (True, False)
    assert desk.truth.is_normal


def test_a_passing_fault_is_gone_at_the_reclose(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.b", passing=True))
    assert desk.truth.served_kw == 500
    desk.wait(30)
    assert positions(desk, "line.ab")[-1] == (True, False)
    assert (desk.truth.served_kw, desk.truth.faults) == (1000, {})


def test_opening_a_switch_cancels_its_reclose(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.b", passing=True))
    desk.send("line.ab", "open")
    desk.wait(30)
    assert "line.ab" not in desk.truth.closed


@pytest.mark.parametrize(
    ("reclosers", "stuck", "lockouts", "served_kw"),
    [
        (["*"], None, {"line.bc"}, 700),
        (["line.ab"], None, {"line.ab"}, 500),
        ([], None, {"line.head"}, 0),
        (["*"], "line.bc", {"line.ab"}, 500),
        (["*"], "line.*", set(), 0),
    ],
)
def test_backup_protection_clears_what_the_nearest_switch_cannot(site, reclosers, stuck, lockouts, served_kw):
    desk = Desk(site, protection={"reclosers": reclosers, "recloses": 0})
    if stuck:
        desk.inject(Stuck(element=stuck))
    desk.inject(Fault(element="bus.c"))
    assert (desk.truth.lockouts, desk.truth.served_kw) == (lockouts, served_kw)


def test_a_fault_on_a_switch_lies_behind_it_and_one_on_a_load_opens_only_its_breaker(site):
    desk = Desk(site, protection={"recloses": 0})
    desk.inject(Fault(element="line.bc"))
    desk.inject(Fault(element="load.a"))
    assert desk.truth.served == ["load.b", "load.d"]


def test_a_substation_is_off_while_its_own_section_is_faulted(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.grid"))
    assert not desk.last("scada/vsource.source")["live"]
    desk.inject(Repair(element="bus.grid"))
    assert desk.last("scada/vsource.source")["live"]


def test_closing_onto_a_fault_is_recorded_and_trips_with_no_reclose(site):
    desk = Desk(site, protection={"reclosers": ["line.ab", "line.tie"]})
    desk.inject(Fault(element="bus.b"))
    desk.wait(30)
    desk.close("line.tie")
    desk.wait(20)
    assert desk.broken == [("fault", "bus.b")]
    assert positions(desk, "line.tie") == [(False, False), (True, False), (False, True)]


def test_isolating_first_makes_the_same_transfer_safe(site):
    desk = Desk(site)
    desk.inject(Fault(element="bus.b"))
    desk.wait(30)
    desk.send("line.bc", "open")
    desk.close("line.tie")
    desk.wait(120)
    assert (desk.broken, desk.truth.served_kw) == ([], 800)


def test_forming_onto_a_fault_trips_the_unit(site):
    desk = Desk(site, start="blackout", event=[{"kind": "fault", "element": "bus.c"}])
    desk.form()
    assert desk.broken == [("fault", "bus.c")]
    assert not desk.last("scada/gen")["running"]


def test_energising_a_tagged_section_is_recorded_but_tagging_a_live_one_is_not(site):
    desk = Desk(site)
    desk.inject(Tag(element="bus.c"))
    desk.send("line.ab", "open")
    assert desk.broken == []
    desk.close("line.ab")
    assert desk.broken == [("tagged", "bus.c")]


def test_commanding_a_tagged_device_is_recorded(site):
    desk = Desk(site)
    desk.inject(Tag(element="line.ab"))
    desk.send("line.ab", "open")
    assert desk.broken == [("tagged", "line.ab")]


def test_a_loop_counts_once_and_only_when_it_is_live(site):
    desk = Desk(site)
    desk.send("line.head", "open")
    desk.close("line.tie")
    assert desk.broken == []
    desk.close("line.head", "load.a")
    assert desk.broken == [("loop", "line.tie")]


def test_single_phase_ties_side_by_side_are_no_loop(tmp_path):
    ties = "\n".join(f"New Line.t{n} phases=1 bus1=c.{n} bus2=d.{n} switch=yes enabled=no" for n in (1, 2, 3))
    desk = Desk(yard_site(tmp_path, ties))
    desk.send("line.bc", "open")
    desk.close("line.t1", "line.t2", "line.t3")
    desk.wait(60)
    assert desk.broken == []
    desk.send("line.t3", "open")
    desk.wait(60)
    assert desk.broken == [("undervoltage", "bus.c")]


def test_joining_two_islands_trips_both_units(site):
    desk = Desk(site, start="blackout")
    desk.form("gen")
    desk.form("other")
    desk.close("line.tie")
    assert desk.broken == [("sources_joined", "other")]
    assert not desk.truth.is_live("bus.c") and not desk.truth.is_live("bus.d")


def test_feeding_a_lost_substation_backwards_is_recorded(site):
    desk = Desk(site, start="blackout")
    desk.inject(Supply(live=False))
    desk.form()
    desk.close("line.bc", "line.ab")
    assert desk.broken == []
    desk.close("line.head")
    assert desk.broken == [("backfeed", "vsource.source")]


@pytest.mark.parametrize(
    ("start", "unit", "mode", "kind"),
    [
        ("normal", "gen", "forming", "forming_on_live_bus"),
        ("blackout", "gen", "following", "following_on_dead_bus"),
        ("blackout", "follower", "forming", "cannot_form"),
    ],
)
def test_a_wrong_start_is_recorded_and_refused(site, start, unit, mode, kind):
    desk = Desk(site, start=start)
    desk.send(unit, "start", mode=mode)
    assert desk.broken == [(kind, unit)]
    assert not desk.last(f"scada/{unit}")["running"]


def test_a_follower_stops_when_it_loses_its_supply(site):
    desk = Desk(site)
    desk.send("follower", "start", mode="following", kw=100, kvar=0)
    assert desk.last("scada/follower")["running"]
    desk.inject(Supply(live=False))
    assert desk.last("scada/follower").items() >= {"running": False, "available": True}.items()
    assert desk.truth.served_kw == 0
