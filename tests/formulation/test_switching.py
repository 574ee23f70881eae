"""What an experienced operator would do: make room, switch little, mind protection, and send a crew."""

import tomllib
from dataclasses import replace

import pytest

from ssr.formulation.plan import Stage
from ssr.formulation.rolling import advance, opening_state
from ssr.formulation.state.snapshot import Flow, Measurement
from tests.formulation.strip import LINE, Strip, acts, kw, load, unit
from tests.needs import ROOT
from tests.reference.feeders import write_site
from tests.reference.grids import operations
from tests.reference.trials import Trial

THREE = load("a", 100), load("b", 200), load("c", 300)
LIVE = {"live_transfers": True}


def case(folder, name, **tables):
    path = ROOT / "tests" / "cases" / f"{name}.toml"
    site = tomllib.loads(path.read_text())
    site["feeder"]["model"] = str(path.parent / site["feeder"]["model"])
    site |= {key: site.get(key, {}) | table for key, table in tables.items()}
    return Trial(write_site(folder / "case.toml", site))


@pytest.fixture
def make_room(tmp_path):
    return case(tmp_path, "small/make-room", control=LIVE)


def after_the_fault(trial, **changes):
    return replace(opening_state(trial.feeder, ["line.a1"], "normal"), **changes)


def test_live_load_stays_where_it_is_unless_the_site_allows_transfers(tmp_path):
    plan, found = case(tmp_path, "small/make-room").run(["line.a1"], "normal")
    assert (kw(plan), found, plan.unserved[-1].limit) == ([6000], [], "rating")


def test_a_live_block_is_moved_to_make_room_and_is_fed_again_first(make_room):
    plan, found = make_room.run(["line.a1"], "normal")
    assert (kw(plan), found) == ([8000], [])
    assert acts(plan.steps[0]) == ["open line.a2", "open line.b2", "close line.bc", "close line.ab"]
    assert [action.stage for action in plan.steps[0].actions[2:]] == [Stage.TRANSFER, Stage.ENERGISE]
    shown = plan.to_json()["steps"][0]
    assert (shown["interrupted"], shown["interrupted_kw"]) == (["load.b2"], 2000)


@pytest.mark.parametrize("bar", ["held", "no_pickup", "locked", "unknown", "receiver held"])
def test_nothing_is_moved_through_a_section_that_is_barred(make_room, bar):
    block_of = make_room.feeder.block_of
    changes = {
        "held": {"held": {block_of["load.b2"]: "a crew"}},
        "receiver held": {"held": {block_of["load.c1"]: "a crew"}},
        "no_pickup": {"no_pickup": {"line.c1": "hot-line tag"}},
        "locked": {"locked": {"line.b2": "tagged"}},
        "unknown": {"unknown": frozenset({"line.bc"})},
    }[bar]
    step = make_room.planner.plan(after_the_fault(make_room, **changes)).steps[0]
    assert (step.interrupted, step.restored_kw) == ((), 6000)


def test_interrupted_load_comes_before_a_pickup_of_more(make_room):
    snapshot = after_the_fault(make_room, locked={"line.bc": "given up"}, demand={"load.b2": 1.0})
    b2 = make_room.feeder.block_of["load.b2"]
    halfway = replace(snapshot, closed=snapshot.closed - {"line.b2", "line.a2"}, interrupted=frozenset({b2}))
    make_room.feeder.weights[make_room.feeder.shunts["load.a2"]] = 5
    assert acts(make_room.planner.plan(halfway).steps[0]) == ["close line.b2"]
    assert acts(make_room.planner.plan(replace(halfway, held={b2: "it may be live"})).steps[0]) == []
    assert acts(make_room.planner.plan(replace(halfway, interrupted=frozenset())).steps[0]) == [
        "close line.ab"
    ]


def test_a_return_undoes_the_moves(make_room):
    snapshot = after_the_fault(make_room)
    moved = advance(make_room.feeder, snapshot, make_room.planner.plan(snapshot).steps[0])
    assert acts(make_room.planner.plan(moved).steps[0]) == []
    step = make_room.planner.plan(replace(moved, faults=frozenset(), goal="normal")).steps[0]
    assert set(step.closed) == opening_state(make_room.feeder, [], "normal").closed


@pytest.mark.parametrize(
    ("fault", "in_place_kw", "moved_kw"),
    [
        pytest.param("b3", 2435, 2435, marks=pytest.mark.slow),
        ("b23", 3205, 3625),
        ("b29", 3245, 3395),
        ("b30", 3155, 3515),
        ("b31", 3355, 3565),
    ],
)
def test_baran_and_wu(tmp_path, fault, in_place_kw, moved_kw):
    for control, best_kw in (({}, in_place_kw), (LIVE, moved_kw)):
        trial = case(tmp_path, "baran33", control=control)
        plan, found = trial.run([f"bus.{fault}"], "normal")
        assert (kw(plan), found) == ([best_kw], [])
        assert operations(trial.circuit, [f"bus.{fault}"], plan.to_json()) <= 9


def two_ties(tmp_path, *edits, **tables):
    """Block c can also be fed from d or from e, each on a feeder of its own."""
    lines = [f"new line.{a}{b} bus1={a} bus2={b} {LINE}" for a, b in (("sub", "d"), ("sub", "e"), "dc", "ec")]
    edits = (*lines, "open line.dc 1", "open line.ec 1", load("c", 300), *edits)
    return Strip(tmp_path, *edits, fixed="cde", **tables | {"feeder": {"switches": ["line.*"]}})


@pytest.mark.parametrize(("light", "heavy"), ["de", "ed"])
def test_of_equal_ties_the_one_with_more_headroom_is_closed(tmp_path, light, heavy):
    strip = two_ties(tmp_path, load(light, 100), load(heavy, 3000))
    assert acts(strip.roll(["bus.b"], "normal").steps[0]) == ["open line.bc", f"close line.{light}c"]
    on_offer = strip.snapshot(["bus.b"], "normal", offered=frozenset({f"line.{heavy}c"}))
    assert acts(strip.planner.plan(on_offer).steps[0])[-1] == f"close line.{heavy}c"


@pytest.mark.parametrize(
    ("edit", "pickup_a", "reason"),
    [
        ("line.subd.length=30", 150, "would not see a fault"),
        ("line.subd.length=1", 50, "would trip the relay"),
    ],
)
def test_a_tie_that_defeats_a_relay_is_passed_over_and_the_relay_named(tmp_path, edit, pickup_a, reason):
    relay = [{"switch": "line.subd", "pickup_a": pickup_a}]
    edits = load("d", 100), load("e", 3000), edit.replace("subd", "dc"), "load.c.kw=300"
    strip = two_ties(tmp_path, *edits, relay=relay, limits={"voltage_pu": [0.8, 1.05]})
    assert acts(strip.planner.plan(strip.snapshot(["bus.b"], "normal")).steps[0])[-1] == "close line.ec"
    left = strip.planner.plan(strip.snapshot(["bus.b"], "normal", locked={"line.ec": "tagged"})).unserved[0]
    assert (left.limit, left.device, reason in left.reason) == ("protection", "line.subd", True)


def by_hand(tmp_path, *switches):
    return Strip(tmp_path, *THREE, tie=True, fixed="abc", feeder={"manual_switches": list(switches)})


def test_a_crew_is_asked_to_narrow_the_faulted_section(tmp_path):
    strip = by_hand(tmp_path, "line.ab")
    plan = strip.roll(["bus.a"], "normal")
    assert (kw(plan), acts(plan.steps[0])) == ([300], ["open line.bc", "close line.tie"])
    shown = plan.to_json()
    assert (shown["crew_actions"], shown["crew_restored_kw"]) == (
        [{"device": "line.ab", "action": "open"}],
        500,
    )
    assert [left.limit for left in plan.unserved] == ["fault", "manual"]
    done = advance(strip.feeder, strip.snapshot(["bus.a"], "normal"), plan.steps[0])
    after = strip.planner.plan(replace(done, closed=done.closed - {"line.ab"}))
    assert (acts(after.steps[0]), after.crew_actions) == (["close line.bc"], ())


def test_a_crew_opens_before_it_closes(tmp_path):
    plan = by_hand(tmp_path, "line.ab", "line.bc", "line.tie").roll(["bus.b"], "normal")
    assert (kw(plan), [action.to_json()["action"] for action in plan.crew_actions]) == (
        [0],
        ["open", "open", "close"],
    )
    assert plan.crew_restored_kw == 400


def test_a_remote_opening_that_bounds_a_closing_by_hand_is_listed_before_it(tmp_path):
    strip = Strip(
        tmp_path,
        *THREE,
        "line.tie.emergamps=45",
        tie=True,
        fixed="abc",
        feeder={"manual_switches": ["line.tie"]},
    )
    crew = strip.roll(["bus.a"], "normal").crew_actions
    assert [f"{action.action} {action.device}" for action in crew] == ["open line.bc", "close line.tie"]


def dead_break(tmp_path, *switches, **tables):
    return Strip(
        tmp_path, *THREE, tie=True, fixed="abc", feeder={"dead_break_switches": list(switches)}, **tables
    )


def test_a_dead_break_switch_isolates_once_its_section_is_dead(tmp_path):
    strip = dead_break(tmp_path, "line.ab", "line.bc")
    order = ["open line.ab", "open line.bc", "close line.main", "close line.tie"]
    assert acts(strip.roll(["bus.b"], "normal").steps[0]) == order
    live = replace(strip.snapshot((), "normal"), faults=frozenset({"bus.b"}))
    assert acts(strip.planner.plan(live).steps[0]) == ["open line.main"]


def test_a_dead_break_tie_is_not_closed_onto_load(tmp_path):
    plan = dead_break(tmp_path, "line.tie").roll(["bus.b"], "normal")
    assert (kw(plan), plan.unserved[-1].limit, plan.unserved[-1].device) == ([100], "locked", "line.tie")


def test_a_return_opens_the_breaker_above_a_dead_break_switch(tmp_path):
    strip = dead_break(tmp_path, "line.ab")
    tied = strip.snapshot((), "normal", closed=frozenset({"line.main", "line.tie"}), goal="normal")
    step = strip.planner.plan(tied).steps[0]
    assert acts(step) == [
        "open line.main",
        "open line.tie",
        "close line.ab",
        "close line.bc",
        "close line.main",
    ]
    assert step.interrupted_loads == ("load.a", "load.c")


def test_units_circulate_no_reactive_power(tmp_path):
    units = [unit(p_kw=[0, 400]), unit("f", "c", black_start=False, q_kvar=[-1200, 1200])]
    outputs = Strip(tmp_path, load("a", 600, 100), generator=units).roll().steps[-1].generators
    assert sum(abs(output.kvar) for output in outputs.values()) == pytest.approx(100, abs=2)


def overloaded(trial, closed, true_kw):
    """The plan once the overloads that these flows show have lasted."""
    snapshot = replace(opening_state(trial.feeder, [], "normal"), closed=frozenset(closed))
    flows = {name: Flow(kw=(kw_,), kvar=(0.33 * kw_,)) for name, kw_ in true_kw.items()}
    snapshot = replace(snapshot, measured=Measurement(flows, snapshot.closed, snapshot.live_substations))
    seen = trial.planner.plan(snapshot)
    assert (acts(seen.steps[0]), bool(seen.overloads), seen.demand["scada"] > 0) == ([], True, True)
    return trial.planner.plan(replace(snapshot, relieve=frozenset(seen.overloads)))


def test_a_measured_overload_moves_load_if_it_may_and_else_sheds_what_was_transferred(tmp_path):
    closed = {"line.a1", "line.b1", "line.b2", "line.c1", "line.ab"}
    flows = {"line.a1": 500, "line.b1": 5600, "line.b2": 1000, "line.ab": -2000, "line.c1": 1500}
    plan = overloaded(case(tmp_path, "small/make-room"), closed, flows)
    assert (acts(plan.steps[0]), plan.relief[0].startswith("rating at line.b1")) == (["open line.ab"], True)
    plan = overloaded(case(tmp_path, "small/make-room", control=LIVE), closed, flows)
    assert (acts(plan.steps[0]), bool(plan.relief)) == (["open line.ab", "close line.a2"], True)
