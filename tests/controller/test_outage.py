"""From a healthy feeder, through an outage, and back: one cycle after another, with the real planner."""

import pytest

from ssr.controller.events import BrokerLink
from ssr.controller.outputs import Command, PlanRequest, Save
from tests.controller.bench import GRID, SETTLE_S, STEP_S, UNITS, Bench, forged

TRANSFER = ["open line.bc", "close line.tie"]


def restored(**site):
    bench = Bench(**site)
    bench.fault_in_b()
    bench.run(10)
    return bench


def test_a_healthy_feeder_is_not_even_planned_for():
    bench = Bench(generator=UNITS)
    bench.run(100)
    assert not bench.all(PlanRequest) and not bench.view.alarms
    assert (bench.view.served_kw, bench.view.activity) == (1000, "watching")


def test_a_lockout_is_located_isolated_and_restored_around():
    bench = restored()
    assert bench.sent == TRANSFER
    assert bench.view.faults == {"bus.b": "located"}
    assert bench.view.served_kw == 800
    assert bench.history("fault") == [("bus.b", True)]


def test_one_id_runs_from_the_snapshot_to_each_confirmation():
    bench = restored()
    plan = bench.all(Command)[0].plan
    for event in ("plan.requested", "plan.ready", "step.started", "command.sent", "command.confirmed"):
        assert bench.logged(event)[0]["plan"] == plan


def test_each_intent_is_saved_before_its_command():
    saved = None
    for output in restored().outputs:
        saved = output.memory if isinstance(output, Save) else saved
        if isinstance(output, Command):
            assert saved["intents"][output.device]["id"] == output.id


def test_nothing_is_sent_while_a_recloser_is_at_work():
    bench = Bench()
    for closed in (False, True, False, True):
        bench.set("line.ab", closed=closed, fault_seen=True)
        bench.run(SETTLE_S - 1)
    bench.run(30)
    assert not bench.sent and not bench.view.faults and not bench.view.holds


def test_with_no_lockout_report_it_waits_for_quiet():
    bench = Bench()
    bench.set("line.ab", closed=False, fault_seen=True, lockout=None)
    bench.run(SETTLE_S - 0.5)
    assert (bench.view.activity, bench.sent) == ("settling", [])
    bench.run(10)
    assert bench.sent == TRANSFER


def test_a_fault_beyond_the_breaker_is_isolated_before_the_breaker_closes():
    bench = Bench()
    bench.lock_out("line.head", "line.head", "line.ab")
    bench.run(10)
    assert set(bench.sent[:2]) == {"open line.ab", "open line.bc"}
    assert bench.sent[2:] == ["close line.tie", "close line.head"]


@pytest.mark.parametrize("indicator", [{"fault_seen": None}, {"quality": "stale"}])
def test_a_missing_or_stale_indicator_widens_the_zone(indicator):
    bench = Bench()
    bench.set("line.bc", **indicator)
    bench.fault_in_b()
    bench.run(40)
    assert set(bench.view.faults) == {"bus.b", "bus.c"}
    assert "close line.tie" not in bench.sent


def test_an_indicator_whose_report_is_late_moves_the_fault():
    bench = Bench()
    bench.run(1)
    bench.silent.add("line.bc")
    bench.lock_out("line.ab", "line.head", "line.ab", "line.bc")
    bench.run(4)
    assert "close line.tie" not in bench.sent
    bench.silent.clear()
    bench.run(20)
    assert set(bench.view.faults) == {"bus.c"}
    assert bench.sent == ["open line.bc", "close line.ab"]


def test_an_indicator_that_lights_after_denying_the_fault_moves_it():
    bench = Bench()
    bench.stuck.add("line.bc")
    bench.fault_in_b()
    bench.run(10, lambda: bench.sent)
    assert set(bench.view.faults) == {"bus.b"}
    bench.set("line.bc", fault_seen=True)
    bench.stuck.clear()
    bench.run(40)
    assert set(bench.view.faults) == {"bus.c"}
    assert "close line.tie" not in bench.sent and bench.sent[-1] == "close line.ab"


@pytest.mark.parametrize("gap", ["restart", "broker"])
@pytest.mark.parametrize(
    ("gap_s", "reset", "zone"), [(1, False, "b"), (1, True, "b"), (100, False, "b"), (100, True, "bc")]
)
def test_an_awaited_indicator_is_still_awaited_after_a_gap(gap, gap_s, reset, zone):
    bench = Bench()
    bench.run(1)
    bench.silent.add("line.bc")
    bench.fault_in_b()
    bench.run(10, lambda: bench.view.faults)
    bench.silent = set(bench.devices)
    if gap == "broker":
        bench.tell(BrokerLink(False))
        bench.run(gap_s)
        bench.tell(BrokerLink(True))
    else:
        bench.now += gap_s
        bench.restart()
    bench.tick()
    bench.silent.clear()
    for name in ("line.head", "line.ab"):
        bench.set(name, fault_seen=not reset)
    bench.run(60)
    assert set(bench.view.faults) == {f"bus.{name}" for name in zone}
    assert ("close line.tie" in bench.sent) == (zone == "b")


def test_two_faults_on_two_branches_are_both_found():
    bench = Bench()
    bench.lock_out("line.head", "line.head", "line.ab", "line.bc", "line.ad")
    bench.run(10)
    assert set(bench.view.faults) == {"bus.c", "bus.d"}
    assert bench.view.served_kw == 300


def test_with_no_indicators_a_report_explains_the_opening():
    bench = Bench(indicators=False)
    bench.set("line.ab", closed=False)
    bench.run(1)
    bench.outage("bus.b", faulted=True)
    bench.run(15)
    assert bench.sent == TRANSFER


def test_a_closing_that_trips_is_never_tried_again():
    bench = Bench()
    bench.stuck.add("line.tie")
    bench.fault_in_b()
    bench.run(10, lambda: "close line.tie" in bench.sent)
    bench.lock_out("line.tie", "line.ad", "line.tie")
    bench.run(100)
    assert bench.sent == TRANSFER
    assert set(bench.view.faults) == {"bus.b", "bus.c"}


@pytest.mark.parametrize(("indicators", "condemned"), [(False, "abd"), (True, "ab")])
def test_a_source_that_is_lost_just_after_a_closing_has_found_a_fault(indicators, condemned):
    bench = Bench(indicators=False)
    if indicators:
        bench.set("line.ad", fault_seen=False)
    bench.set("line.head", closed=False)
    bench.outage("bus.c", faulted=True)
    bench.run(20, lambda: bench.devices["line.head"]["closed"])
    bench.set(GRID, live=False)
    bench.run(20)
    assert set(bench.view.faults) == {f"bus.{name}" for name in f"{condemned}c"}


def test_a_supply_that_comes_back_onto_a_fault_is_known_by_the_indicators():
    bench = Bench()
    bench.set(GRID, live=False)
    bench.run(20)
    bench.set("line.head", fault_seen=True)
    bench.set("line.ab", fault_seen=True)
    bench.run(20)
    assert set(bench.view.faults) == {"bus.b"}


def test_an_opening_that_denies_the_fault_is_a_crews_if_another_switch_cleared_it():
    bench = Bench()
    bench.set("line.head", closed=False)
    bench.lock_out("line.ab", "line.ab")
    bench.lock_out("line.bc", "line.bc")
    bench.run(40)
    assert bench.active("hold") == {"line.head"} and "close line.head" not in bench.sent


def test_a_breaker_that_still_shows_lockout_may_have_found_a_second_fault():
    bench = Bench()
    bench.stuck.add("line.ab")
    bench.lock_out("line.ab", "line.head", "line.ab", "line.bc")
    bench.run(100)
    assert bench.sent == ["open line.bc", "close line.ab"]
    assert set(bench.view.faults) == {"bus.b", "bus.c"}


def test_a_locked_out_breaker_whose_indicator_is_clear_gets_its_second_try():
    bench = Bench()
    bench.stuck.add("line.ab")
    bench.lock_out("line.ab", "line.head", "line.ab", "line.bc")
    bench.run(1)
    bench.set("line.ab", fault_seen=False)
    bench.run(100)
    assert bench.sent == ["open line.bc", "close line.ab", "close line.ab"]
    assert (set(bench.view.faults), bench.view.given_up) == ({"bus.c"}, ("line.ab",))


def test_a_tagged_section_stays_dead_until_the_tag_is_lifted():
    bench = Bench()
    bench.outage("bus.c", tagged=True)
    bench.lock_out("line.head", "line.head", "line.ab")
    bench.run(60)
    assert bench.view.served_kw == 500
    bench.outage("bus.c", tagged=False)
    bench.run(10)
    assert bench.view.served_kw == 800


@pytest.mark.parametrize("indicators", [True, False])
def test_a_switch_that_a_crew_opens_is_held_until_released(indicators):
    bench = Bench(indicators=indicators, generator=UNITS)
    bench.set("line.ab", closed=False)
    bench.run(100)
    assert not bench.sent and not bench.view.faults
    assert set(bench.view.holds) == {"bus.b", "bus.c"}
    assert bench.ask("release", element="line.ab").ok
    bench.run(10)
    assert bench.view.served_kw == 1000
    assert bench.history("hold") == [("line.ab", True), ("line.ab", False)]


@pytest.mark.parametrize("indicators", [True, False])
def test_a_trip_does_not_explain_an_opening_that_came_before_it(indicators):
    bench = Bench(indicators=indicators)
    bench.set("line.bc", closed=False)
    bench.run(2)
    bench.lock_out("line.ab", *["line.head", "line.ab"] * indicators)
    bench.run(20)
    bench.outage("bus.b", faulted=False)
    bench.run(20)
    assert bench.view.holds == {"bus.c": "someone opened line.bc"}
    assert bench.sent == ["close line.ab"]


@pytest.mark.parametrize(("cause", "sent"), [("loss_of_voltage", ["close line.tie"]), (None, [])])
def test_a_switch_that_opens_in_a_reclosers_dead_time_must_say_why(cause, sent):
    bench = Bench()
    for name, closed in (("line.ab", False), ("line.bc", False), ("line.ab", True)):
        bench.set(name, closed=closed, trip_cause=cause if name == "line.bc" else None)
        bench.run(2)
    bench.fault_in_b()
    bench.run(20)
    assert bench.sent == sent


def test_a_crews_section_stays_dead_through_an_outage_elsewhere():
    bench = Bench(generator=UNITS)
    bench.set("line.bc", closed=False)
    bench.run(20)
    bench.set(GRID, live=False)
    bench.run(60)
    assert "start aux" in bench.sent
    assert bench.feeder.block_of["bus.c"] not in bench.view.energised


def test_a_loss_of_supply_does_not_explain_an_opening_that_came_before_it():
    bench = Bench(generator=UNITS)
    bench.set("line.head", closed=False)
    bench.run(2)
    bench.now += 20
    bench.devices[GRID]["live"] = False
    bench.restart()
    bench.run(60)
    assert bench.active("hold") == {"line.head"} and not bench.sent


def test_a_breaker_that_lets_go_of_a_lost_grid_is_no_crews_doing():
    bench = Bench(generator=UNITS)
    bench.set("line.head", closed=False)
    bench.run(1)
    bench.set(GRID, live=False)
    bench.run(60)
    assert not bench.view.holds and bench.view.served_kw == 1000


def black_out(bench):
    for name, points in bench.devices.items():
        if "closed" in points:
            bench.set(name, closed=False)


@pytest.mark.parametrize(("first_start", "served_kw"), [(True, 800), (False, 0)])
def test_only_at_a_first_start_does_a_late_report_explain_a_blackout(first_start, served_kw):
    bench = Bench(indicators=False, listen=not first_start)
    black_out(bench)
    bench.run(30)
    assert not bench.sent and bench.active("hold")
    bench.outage("bus.b", faulted=True)
    bench.run(30)
    assert bench.view.served_kw == served_kw and bool(bench.active("hold")) != first_start


def test_a_crew_that_opens_the_only_closed_switch_is_not_taken_for_a_blackout():
    bench = Bench(indicators=False, control={"one_block_per_step": True})
    black_out(bench)
    bench.outage("bus.b", faulted=True)
    bench.run(30, lambda: bench.logged("step.finished"))
    bench.set("line.head", closed=False)
    bench.run(60)
    assert bench.sent.count("close line.head") == 1 and bench.active("hold") == {"line.head"}


def test_an_old_indication_does_not_make_a_crews_opening_a_trip():
    bench = restored()
    bench.set("line.head", closed=False)
    bench.run(60)
    assert bench.sent == TRANSFER
    assert bench.active("hold") == {"line.head"}


def test_it_returns_to_normal_only_when_cleared_and_asked():
    bench = restored()
    assert "still faulted" in bench.ask("return").text
    bench.outage("bus.b", faulted=False)
    bench.run(60)
    assert bench.devices["line.tie"]["closed"]
    assert bench.ask("return").ok
    bench.run(20)
    assert bench.sent[-2:] == ["open line.tie", "close line.bc"]
    assert bench.view.served_kw == 1000 and {alarm.kind for alarm in bench.view.alarms} == {"indicator"}


def test_an_island_is_stopped_before_the_grid_takes_its_load():
    bench = Bench(generator=UNITS[:1], control={"auto_return": True, "return_after_s": 40})
    bench.set(GRID, live=False)
    bench.run(60)
    assert "start gen" in bench.sent
    bench.set(GRID, live=True)
    bench.run(39)
    assert "stop gen" not in bench.sent
    bench.run(30)
    assert not bench.devices["gen"]["running"]
    assert bench.view.served_kw == 1000 and not bench.logged("command.withheld")


def test_the_wait_for_a_return_runs_from_the_substations_report():
    bench = Bench(generator=UNITS, control={"return_after_s": 20, "auto_return": True})
    bench.set(GRID, live=False)
    bench.run(40)
    bench.set(GRID, live=True)
    bench.run(19.5)
    assert not bench.logged("return.started")
    bench.run(0.5)
    assert bench.logged("return.started") == [{"by": "auto_return"}]


def test_an_operators_return_does_not_wait_for_the_substation():
    bench = Bench(generator=UNITS, control={"return_after_s": 600})
    bench.set(GRID, live=False)
    bench.run(40)
    bench.set(GRID, live=True)
    assert bench.ask("return").ok
    bench.run(60)
    assert set(bench.view.energised.values()) == {GRID} and bench.view.served_kw == 1000


def test_a_return_leaves_running_a_unit_that_we_did_not_start():
    bench = Bench(generator=UNITS[1:])
    bench.set("aux", running=True, mode="following", kw=(100.0,), kvar=(0.0,))
    bench.fault_in_b()
    bench.run(20)
    bench.outage("bus.b", faulted=False)
    bench.ask("return")
    bench.run(30)
    assert bench.logged("return.ended") == [{"reason": "complete"}]
    assert bench.devices["aux"]["running"]


def test_a_unit_that_trips_twice_is_given_up():
    bench = Bench(generator=UNITS[:1])
    bench.set(GRID, live=False)
    for _ in range(2):
        bench.run(40)
        assert bench.devices["gen"]["running"]
        bench.set("gen", running=False)
    bench.run(60)
    assert bench.sent.count("start gen") == 2
    assert bench.view.given_up == ("gen",)


def test_a_follower_that_runs_on_is_not_taken_for_a_source():
    bench = Bench(generator=UNITS)
    bench.answering = False
    bench.fault_in_b()
    bench.run(10, lambda: bench.all(PlanRequest))
    bench.answer(forged("start aux following"))
    bench.run(2)
    bench.set(GRID, live=False)
    assert bench.view.units["aux"].mode == "following" and not bench.view.energised


def test_a_unit_that_fails_to_start_is_planned_around():
    bench = Bench(generator=UNITS)
    bench.stuck.add("gen")
    bench.set(GRID, live=False)
    bench.run(80)
    assert bench.sent.count("start gen") == 2
    assert set(bench.view.energised.values()) == {"aux"}


def test_an_overload_is_shed_without_waiting_for_the_interval():
    bench = Bench(generator=UNITS[:1])
    bench.set(GRID, live=False)
    bench.run(40)
    bench.run(STEP_S, lambda: bench.view.activity == "planning")
    bench.run(1)
    before = bench.view.served_kw
    bench.set("gen", kw=(720.0,), kvar=(0.0,))
    bench.run(2)
    assert 0 < bench.view.served_kw < before


@pytest.mark.parametrize(("kw", "measured"), [(0.0, ()), (590.0, (590,))])
def test_a_forming_unit_that_reads_zero_is_taken_for_unmeasured(kw, measured):
    bench = Bench(generator=UNITS[:1])
    bench.set("gen", kw=(kw,), kvar=(0.0,))
    bench.set(GRID, live=False)
    bench.run(30)
    unit = bench.request.snapshot.units["gen"]
    assert (unit.mode, unit.kva) == ("forming", measured)


@pytest.mark.parametrize(("kw", "sent"), [((100.0, 100.0, 100.0), False), ((200.0, 50.0, 50.0), True)])
def test_only_a_unit_that_would_trip_is_helped_before_its_rest_is_over(kw, sent):
    bench = Bench(generator=[UNITS[0] | {"max_unbalance": 0.2}, UNITS[1] | {"bus": "c"}])
    bench.answering = False
    bench.set(GRID, live=False)
    bench.run(10, lambda: bench.all(PlanRequest))
    bench.answer(forged("open line.bc", "start gen forming"))
    bench.run(2)
    bench.set("gen", kw=kw, kvar=(0.0, 0.0, 0.0))
    bench.run(1)
    bench.answer(forged("start aux following"))
    assert ("start aux" in bench.sent) == sent


def test_between_two_steps_it_says_that_it_waits():
    bench = Bench(generator=[UNITS[0] | {"max_load_step": 0.5}])
    bench.set(GRID, live=False)
    bench.run(20, lambda: bench.logged("step.finished"))
    bench.run(1)
    assert bench.view.activity == "waiting"
    bench.run(60)
    bench.run(1, lambda: bench.view.activity == "watching")
    assert bench.view.activity == "watching"


@pytest.mark.parametrize("period_s", [5, 60])
def test_an_all_clear_that_is_only_repeated_lifts_no_new_fault(period_s):
    bench = Bench("off")
    bench.outage("bus.b", faulted=False)
    bench.fault_in_b()
    for _ in range(3):
        bench.run(period_s)
        bench.outage("bus.b", faulted=False)
    assert set(bench.view.faults) == {"bus.b"}


def test_a_second_fault_in_one_place_is_lifted_by_its_own_all_clear():
    bench = Bench()
    for _ in range(2):
        bench.fault_in_b()
        bench.run(60)
        assert bench.view.faults
        bench.outage("bus.b", faulted=False)
        for name in bench.feeder.switches:
            bench.set(name, fault_seen=False)
        bench.ask("return")
        bench.run(30)
        assert (bench.view.faults, bench.view.served_kw) == ({}, 1000)


def test_a_restoration_that_has_come_to_rest_is_no_longer_making_progress():
    bench = Bench(control={"restore_within_s": 15})
    bench.set("line.tie", local=True)
    bench.lock_out("line.head", "line.head", "line.ab")
    bench.run(20)
    bench.set("line.tie", local=False)
    bench.run(10)
    assert (bench.view.served_kw, bench.view.activity) == (500, "awaiting_approval")
