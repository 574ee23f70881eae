"""What the planner does with the constraints: order, preferences, shedding, the return and the deadline."""

import itertools
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from ssr.formulation.plan import Stage
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import advance, opening_state, roll
from ssr.formulation.state.snapshot import UnitState
from ssr.formulation.state.topology import Limit
from tests.formulation.strip import LINE, Strip, acts, kw, load, unit
from tests.needs import ROOT

THREE = load("a", 100), load("b", 200), load("c", 300)
PAPER_RULE = {"one_block_per_step": True}


def running(strip, **options):
    """The snapshot once the rolling plan has been carried out."""
    snapshot = strip.snapshot(**options)
    for step in strip.roll(**options).steps:
        snapshot = advance(strip.feeder, snapshot, step)
    return snapshot


def test_a_healthy_feeder_gets_no_action(tmp_path):
    plan = Strip(tmp_path, *THREE, tie=True, generator=[unit()]).roll((), "normal")
    assert (kw(plan), acts(plan.steps[0]), plan.status) == ([600], [], "optimal")


def test_a_fault_is_isolated_before_the_tie_closes(tmp_path):
    plan = Strip(tmp_path, *THREE, tie=True).roll(["bus.a"], "normal")
    assert acts(plan.steps[0]) == ["open line.ab", "close line.tie"]
    assert [(left.load, left.reason) for left in plan.unserved] == [
        ("load.a", "in the block faulted at bus.a")
    ]


def test_a_section_comes_up_with_one_closing(tmp_path):
    step = Strip(tmp_path, *THREE, fixed="abc").roll((), "blackout").steps[0]
    assert acts(step) == ["close line.ab", "close line.bc", "close line.main"]


def test_the_grid_is_preferred_to_an_engine(tmp_path):
    plan = Strip(tmp_path, *THREE, tie=True, generator=[unit(bus="c")]).roll(["bus.b"], "normal")
    assert (kw(plan), plan.steps[-1].generators) == ([400], {})


def test_the_grid_and_an_island_run_together(tmp_path):
    step = Strip(tmp_path, *THREE, generator=[unit(bus="c")]).roll(["bus.b"], "normal").steps[-1]
    assert (step.restored_kw, set(step.islands)) == (400, {"vsource.source", "g"})


def test_a_single_phase_tie_does_not_feed_three_phases(tmp_path):
    plan = Strip(tmp_path, *THREE, f"edit line.tie phases=1 bus1=sub.1 bus2=c.1 {LINE}", tie=True).roll(
        ["bus.b"], "normal"
    )
    assert kw(plan) == [100]
    assert "line.tie does not bring every phase" in plan.unserved[-1].reason


@pytest.mark.parametrize(("fault", "served"), [("load.b", 400), ("g", 0), ("line.bc", 300), ("bus.a", 0)])
def test_failed_elements(tmp_path, fault, served):
    assert kw(Strip(tmp_path, *THREE, generator=[unit()]).roll(["bus.sub", fault]))[-1] == served


def test_priority_outweighs_size_and_hides_no_small_load(tmp_path):
    priority = [{"loads": ["load.a"], "weight": 1e6}]
    strip = Strip(tmp_path, *THREE, load("c2", 1), generator=[unit(p_kw=[0, 350])], priority=priority)
    assert strip.roll().steps[-1].served == ("load.a", "load.b", "load.c2")


def test_the_terminal_value_keeps_room_for_far_load(tmp_path):
    strip = Strip(
        tmp_path, load("a", 100), load("c", 300), generator=[unit(p_kw=[0, 350])], control=PAPER_RULE
    )
    assert kw(strip.roll(horizon=1)) == [0, 0, 300]


def test_later_steps_are_a_forecast_unless_whole(tmp_path):
    strip = Strip(tmp_path, *THREE, generator=[unit()], control=PAPER_RULE)
    for whole, forecast in ((False, [False, True, True]), (True, [False] * 3)):
        plan = strip.planner.plan(strip.snapshot(), horizon=3, whole=whole)
        assert (kw(plan), [step["forecast"] for step in plan.to_json()["steps"]]) == (
            [100, 300, 600],
            forecast,
        )


def test_the_same_input_gives_the_same_plan(tmp_path):
    strip = Strip(tmp_path, *(load(f"b{n}", 100) for n in range(6)), generator=[unit(ramp_kw_per_min=250)])
    first, second = ([acts(step) for step in strip.roll().steps] for _ in range(2))
    assert first == second
    assert len(first) == 3


def test_a_follower_is_started_only_when_needed(tmp_path):
    for rating, running_units in ((700, {"g"}), (400, {"g", "f"})):
        units = [unit(p_kw=[0, rating]), unit("f", "c", black_start=False)]
        step = Strip(tmp_path, *THREE, generator=units).roll().steps[-1]
        assert (step.restored_kw, set(step.generators)) == (600, running_units)


def test_the_set_point_rises_before_load_is_given_up(tmp_path):
    strip = Strip(tmp_path, load("c", 800, 600), "line.bc.length=2.6", generator=[unit(p_kw=[0, 1100])])
    step = strip.roll().steps[-1]
    assert step.restored_kw == 800
    assert 1.005 < step.generators["g"].voltage_pu <= 1.05


def test_a_remote_tap_moves_before_load_is_given_up(tmp_path):
    regulator = (
        "new transformer.reg buses=[c d] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01 %loadloss=0.001",
        load("d", 800, 600),
        "line.tie.length=1.5",
    )
    limits = {"voltage_pu": [0.95, 1.05]}
    edits = (*regulator, "new line.de bus1=d bus2=e r1=0.2 x1=0.4 length=1 units=km", load("e", 300, 200))
    strip = Strip(tmp_path, *edits, tie=True, limits=limits, feeder={"remote_taps": ["transformer.reg"]})
    step = strip.roll(["bus.b"], "normal").steps[-1]
    assert step.restored_kw == 1100
    assert 0 < step.taps["transformer.reg"] <= 3
    assert kw(Strip(tmp_path, *edits, tie=True, limits=limits).roll(["bus.b"], "normal"))[-1] < 1100


def test_a_limit_broken_when_healthy_sheds_nothing(tmp_path):
    strip = Strip(tmp_path, *THREE, "line.main.emergamps=20", "line.main.length=9")
    assert acts(strip.roll((), "normal").steps[0]) == []
    assert kw(strip.roll((), "blackout"))[-1] == 600


def test_growing_load_is_met_by_dispatch_then_by_shedding_the_lowest_priority(tmp_path):
    units = [unit(p_kw=[0, 650]), unit("f", "c", black_start=False, p_kw=[0, 200])]
    strip = Strip(tmp_path, *THREE, generator=units, priority=[{"loads": ["load.a", "load.c"], "weight": 5}])
    snapshot = running(strip)
    plan = strip.planner.plan(replace(snapshot, demand={"load.c": 1.5}))
    assert (acts(plan.steps[0]), plan.relief) == (["start f"], ())
    plan = strip.planner.plan(replace(snapshot, demand={"load.c": 2.1}))
    assert [act for act in acts(plan.steps[0]) if act.startswith("open")] == ["open load.b"]
    assert plan.relief[0].startswith("capacity at g")


def test_a_section_is_opened_when_its_loads_cannot_be_switched(tmp_path):
    strip = Strip(tmp_path, *THREE, fixed="abc", generator=[unit(p_kw=[0, 650])])
    plan = strip.planner.plan(replace(running(strip), demand={"load.c": 2.0}))
    assert acts(plan.steps[0]) == ["open line.bc"]


@pytest.mark.parametrize(
    ("doubt", "served"),
    [
        ({"unknown": frozenset({"line.bc"})}, 100),
        ({"locked": {"line.bc": "tagged"}}, 300),
        ({"locked": {"load.b": "tagged"}}, 400),
        ({"resting": frozenset({"g"})}, 0),
    ],
)
def test_doubt_holds_only_its_own_neighbourhood(tmp_path, doubt, served):
    strip = Strip(tmp_path, *THREE, generator=[unit()])
    assert kw(strip.planner.plan(strip.snapshot(**doubt)))[0] == served


def test_a_lost_substation_is_never_fed_backwards(tmp_path):
    strip = Strip(tmp_path, *THREE, generator=[unit()])
    step = strip.planner.plan(strip.snapshot((), "normal", live_substations=frozenset())).steps[0]
    assert acts(step) == ["open line.main", "start g"]


def test_a_slow_unit_is_cut_off_from_the_lost_grid_through_a_locked_switch(tmp_path):
    strip = Strip(tmp_path, *THREE, generator=[unit(bus="b", start_s=90)])
    snapshot = strip.snapshot((), "normal", live_substations=frozenset(), locked={"line.ab": "stuck"})
    done = acts(strip.planner.plan(snapshot).steps[0])
    assert done.index("open line.main") < done.index("start g")


def test_a_slow_unit_takes_load_only_once_it_runs(tmp_path):
    assert kw(Strip(tmp_path, *THREE, generator=[unit(start_s=150)]).roll()) == [0, 0, 0, 600]


def test_the_return_stops_the_island_before_the_grid_takes_it(tmp_path):
    strip = Strip(tmp_path, *THREE, generator=[unit(bus="c")])
    snapshot = replace(running(strip, faults=["bus.b"], start="normal"), faults=frozenset(), goal="normal")
    step = strip.planner.plan(snapshot).steps[0]
    assert (acts(step)[0], step.restored_kw, step.generators) == ("stop g", 600, {})


def test_cold_load_is_staggered_and_taken_as_it_decays(tmp_path):
    loads = [load(f"a{n}", 100) for n in range(4)]
    held = Strip(tmp_path, *loads, generator=[unit(p_kw=[0, 520])], cold_load={"factor": 2})
    assert kw(held.roll()) == [200]
    curve = {"factor": 2, "hold_min": 1, "decay_min": 2}
    served = kw(Strip(tmp_path, *loads, generator=[unit(p_kw=[0, 520])], cold_load=curve).roll())
    # The third fits once 200·(1 + e^(−(t − 1)/2)) + 200 ≤ 520, which is at t = 3 min.
    assert (served[:4], served[-1]) == ([200, 200, 200, 300], 400)


def test_a_pickup_bears_its_load_without_the_solar_behind_it(tmp_path):
    edits = load("b", 600), "new pvsystem.roof bus1=b kv=4.16 kva=300 pmpp=300"
    site = {"generator": [unit(p_kw=[0, 500])], "fixed": ["b"]}
    assert kw(Strip(tmp_path, *edits, **site).roll()) == [600]
    assert kw(Strip(tmp_path, *edits, **site, solar={"reconnect_s": 300}).roll()) == [0]


def test_a_battery_running_down_sheds_its_lowest_priority(tmp_path):
    battery = unit(kind="storage", p_kw=[-900, 900], energy_kwh=1000)
    strip = Strip(
        tmp_path, *THREE, generator=[battery], priority=[{"loads": ["load.a", "load.b"], "weight": 9}]
    )
    snapshot = replace(running(strip), units={"g": UnitState("forming", soc=0.5)})
    assert acts(strip.planner.plan(snapshot).steps[0]) == ["open load.c"]


def test_nothing_is_commanded_when_no_check_passes(tmp_path):
    strip = Strip(tmp_path, *THREE, generator=[unit()])
    strip.flow.solve = lambda point: None
    assert acts(strip.planner.plan(strip.snapshot()).steps[0]) == []


def test_a_failed_plan_is_cut_back_when_rounds_run_short(tmp_path, monkeypatch):
    monkeypatch.setattr("ssr.formulation.planning.loop.ROUNDS", 2)
    strip = Strip(
        tmp_path, load("c1", 200), load("c2", 100), load("c3", 90), "line.tie.emergamps=45", tie=True
    )
    plan = strip.planner.plan(strip.snapshot(["bus.b"], "normal"))
    assert (kw(plan)[0], plan.status, plan.steps[0].verified) == (300, "feasible", True)
    assert "only part of the plan passed the nonlinear check: rating at line.tie" in plan.reason


def test_no_round_is_begun_that_a_slow_power_flow_would_take_past_the_deadline(tmp_path):
    strip = Strip(
        tmp_path, load("c1", 200), load("c2", 100), load("c3", 90), "line.tie.emergamps=45", tie=True
    )
    solve, spent = strip.flow.solve, []

    def slowly(point):
        spent.append(6 if point.scale.sum() == 3 else 0.1)
        return solve(point)

    strip.flow.solve = slowly
    planner = Planner(strip.feeder, strip.flow, lambda: sum(spent))
    plan = planner.plan(strip.snapshot(["bus.b"], "normal"), deadline_s=10)
    assert (plan.status, spent.count(6), sum(spent) < 10) == ("failed", 1, True)
    assert "a longer control.deadline_s" in plan.reason
    assert kw(planner.plan(strip.snapshot(["bus.b"], "normal"), deadline_s=14))[0] == 300


def test_a_passed_deadline_never_gives_an_unchecked_action(tmp_path):
    strip = Strip(tmp_path, load("c1", 200), load("c2", 160), "line.tie.emergamps=45", tie=True)
    hurried = Planner(strip.feeder, strip.flow, itertools.count(0.0, 5.0).__next__)
    plan = hurried.plan(strip.snapshot(["bus.b"], "normal"), deadline_s=1)
    assert (plan.status, kw(plan)[0]) == ("failed", 0)
    assert "close line.tie" not in acts(plan.steps[0])
    assert plan.reason


def test_an_error_in_the_flow_is_an_outcome(tmp_path):
    strip = Strip(tmp_path, *THREE)
    strip.flow.solve = lambda point: np.linalg.inv(np.zeros((2, 2)))
    plan = strip.planner.plan(strip.snapshot(["bus.b"], "normal"))
    assert (plan.status, acts(plan.steps[0])) == ("failed", [])


def test_every_remote_tap_is_listed_even_if_it_never_moves(tmp_path):
    regulator = "new transformer.reg buses=[c d] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1 taps=[1 1.0125]"
    strip = Strip(tmp_path, regulator, load("d", 100), feeder={"remote_taps": ["transformer.reg"]})
    assert strip.roll((), "blackout").steps[0].taps == {"transformer.reg": 2}


def test_controls_that_hunt_refuse_a_step_only_if_it_sets_them_off(tmp_path):
    # The bank is larger than its control's band, so with load.b cold it switches for ever.
    bank = "new capacitor.k bus1=b kv=4.16 kvar=600"
    control = "new capcontrol.k capacitor=k element=line.ab type=kvar onsetting=150 offsetting=-50"
    loads = load("b", 300, 100), load("c", 100)
    strip = Strip(tmp_path, *loads, bank, control, fixed=["k"], cold_load={"factor": 2})
    cold = strip.snapshot((), "blackout")
    assert strip.planner.plan(cold).steps[0].served == ("load.c", "capacitor.k")
    hunting = replace(cold, closed=frozenset({"line.main", "line.ab", "load.b"}), back_s={"load.b": 0})
    assert acts(strip.planner.plan(hunting).steps[0]) == ["close line.bc", "close load.c"]


def test_cold_load_is_not_waited_for_where_that_would_free_nothing(tmp_path):
    cold = {"factor": 2, "decay_min": 60}
    strip = Strip(tmp_path, load("a", 100), load("b", 900), generator=[unit(p_kw=[0, 500])], cold_load=cold)
    cycles = []
    assert kw(strip.roll(on_step=cycles.append)) == [100]
    assert len(cycles) == 2


FEEDERS = (
    *THREE,
    *(f"new line.{bus} bus1=sub bus2={bus} {LINE}" for bus in "de"),
    *(load(bus, 50) for bus in "de"),
)
HEADS = {"switches": ["line.*"]}


def test_no_load_is_added_through_an_inhibited_device_and_faults_are_still_isolated(tmp_path):
    strip = Strip(tmp_path, *THREE, tie=True)
    for device in ("line.tie", "vsource.source"):
        plan = strip.planner.plan(strip.snapshot(["bus.a"], "normal", no_pickup={device: "hot-line tag"}))
        assert acts(plan.steps[0]) == ["open line.ab"]
        assert "hot-line tag" in plan.unserved[-1].reason
    normal = strip.snapshot((), "normal", no_pickup={"line.ab": "hot-line tag"})
    for goal in ("restore", "normal"):
        snapshot = replace(normal, closed=normal.closed - {"load.a", "load.c"}, goal=goal)
        assert acts(strip.planner.plan(snapshot).steps[0]) == ["close load.a"]


def test_a_return_moves_no_load_through_an_inhibited_device(tmp_path):
    strip = Strip(tmp_path, *THREE, tie=True)
    tied = replace(running(strip, faults=["bus.b"], start="normal"), faults=frozenset(), goal="normal")
    step = strip.planner.plan(replace(tied, no_pickup={"line.bc": "hot-line tag"})).steps[0]
    assert (acts(step), step.restored_kw) == (["close line.ab"], 600)


def test_a_return_keeps_a_transfer_that_operators_accepted(tmp_path):
    strip = Strip(tmp_path, *THREE, tie=True)
    accepted = strip.snapshot((), "normal").closed - {"line.bc"} | {"line.tie"}
    tied = replace(running(strip, faults=["bus.a"], start="normal"), faults=frozenset(), goal="normal")
    step = strip.planner.plan(replace(tied, normal=accepted)).steps[0]
    assert set(step.closed) == {"line.main", "line.ab", "line.tie"}


@pytest.mark.parametrize("goal", ["restore", "normal"])
def test_a_substation_that_has_come_back_takes_one_feeder_a_step(tmp_path, goal):
    strip = Strip(tmp_path, *FEEDERS, tie=True, fixed="abcde", feeder=HEADS)
    snapshot = strip.snapshot((), "blackout", goal=goal, one_feeder_a_step=frozenset({"vsource.source"}))
    for served in (600, 650, 700):
        step, *later = strip.planner.plan(snapshot).steps
        assert (step.restored_kw, "line.tie" in step.closed) == (served, False)
        assert (step, *later)[-1].restored_kw == 700
        snapshot = advance(strip.feeder, snapshot, step)


@pytest.mark.parametrize("doubt", [{"unknown": frozenset({"line.main"})}, {"held": {1: "a crew"}}])
def test_the_next_switch_is_opened_to_restore_what_lies_beyond_a_doubt(tmp_path, doubt):
    strip = Strip(tmp_path, *THREE, tie=True)
    normal = strip.snapshot((), "normal")
    step = strip.planner.plan(replace(normal, closed=normal.closed - {"line.main"}, **doubt)).steps[0]
    assert (acts(step), step.restored_kw) == (["open line.ab", "close line.tie"], 500)


def test_planning_goes_on_from_a_state_that_does_not_converge(tmp_path):
    strip = Strip(tmp_path, *THREE, tie=True)
    solve = strip.flow.solve
    strip.flow.solve = lambda point: solve(point) if "line.tie" in point.closed else None
    step = strip.planner.plan(strip.snapshot(["bus.b"], "normal")).steps[0]
    assert (acts(step), step.verified) == (["open line.bc", "close line.tie"], True)


def test_load_left_dark_for_want_of_a_verified_step_is_a_failure(tmp_path):
    strip = Strip(tmp_path, *THREE, tie=True)
    solve = strip.flow.solve
    strip.flow.solve = lambda point: None if "line.tie" in point.closed else solve(point)
    plan = roll(strip.planner, strip.snapshot(["bus.b"], "normal"))
    assert (plan.status, acts(plan.steps[0]), plan.unserved[-1].limit) == (
        "failed",
        ["open line.bc"],
        "check",
    )


def test_a_load_scale_changes_what_fits(tmp_path):
    strip = Strip(tmp_path, *THREE, "line.tie.emergamps=45", tie=True)
    for scale, served in ((1.0, 400), (1.2, 100)):
        assert kw(roll(strip.planner, opening_state(strip.feeder, ["bus.b"], "normal", scale))) == [served]


def test_every_word_for_dark_load_is_in_the_reference():
    page = (ROOT / "docs/reference/formulation.md").read_text()
    assert [word for word in get_args(Limit) if f"`{word}`" not in page] == []


def test_a_stage_in_an_older_journal_is_read():
    assert [Stage(2), Stage(5), Stage(7)] == [Stage.OPEN, Stage.ENERGISE, Stage.DISPATCH]
