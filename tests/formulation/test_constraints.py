"""One test for each constraint family, named as its function, against a figure worked by hand.

The last test removes each family in turn, and requires that its test then fails.
"""

import inspect
import re

import pytest

from ssr.formulation.milp import problem
from ssr.formulation.planning.lessons import Lessons
from ssr.formulation.state.snapshot import UnitState
from tests.formulation.strip import Strip, acts, kw, load, unit
from tests.needs import ROOT

PAPER_RULE = {"one_block_per_step": True}
HUNDREDS = [load(f"a{n}", 100) for n in range(4)]
BATTERY = {"kind": "storage", "p_kw": [-500, 500], "energy_kwh": 1000}


def test_one_feed(tmp_path):
    units_ = [unit("g", "a", p_kw=[0, 150]), unit("h", "c", p_kw=[0, 150])]
    assert Strip(tmp_path, load("b", 100), generator=units_).milp_kw(1) == [100]


def test_kept_supplied(tmp_path):
    # The tie carries one of the two loads. The larger is dark, but the smaller has its supply and keeps it.
    edits = load("b", 300), load("c", 200), "line.tie.emergamps=45"
    strip = Strip(tmp_path, *edits, tie=True, control={"live_transfers": True})
    fed = strip.snapshot(["bus.a"], "normal", closed=frozenset({"line.tie", "load.c"}))
    assert kw(strip.planner.plan(fed))[0] == 200


def test_dead_break(tmp_path):
    # The unit can take 100 kW a step, and once b is live, line.bc can no longer be closed.
    site = {"generator": [unit(max_load_step=0.11)], "feeder": {"dead_break_switches": ["line.bc"]}}
    strip = Strip(tmp_path, load("b", 100), load("c", 90), fixed="bc", **site)
    assert strip.milp_kw(2) == [100, 100]


def test_sequence(tmp_path):
    strip = Strip(
        tmp_path, load("a", 10), load("b", 20), load("c", 40), generator=[unit()], control=PAPER_RULE
    )
    assert strip.milp_kw(3) == [10, 30, 70]
    strip = Strip(tmp_path, load("b", 900), load("c", 40), fixed=["b"], generator=[unit(p_kw=[0, 500])])
    assert strip.milp_kw(1) == [0]


def test_fixed_switches(tmp_path):
    strip = Strip(tmp_path, load("a", 100), load("b", 900), fixed=["b"], generator=[unit(p_kw=[0, 500])])
    assert strip.milp_kw(1) == [100]
    welded = strip.snapshot(closed=frozenset({"line.ab"}), locked={"line.ab": "stuck"})
    assert strip.milp_kw(1, welded) == [0]


def test_supplied_loads(tmp_path):
    strip = Strip(tmp_path, load("b", 900), load("b2", 40), fixed=["b"], generator=[unit(p_kw=[0, 500])])
    assert strip.milp_kw(1) == [0]


def test_supplied_followers(tmp_path):
    units_ = [unit(p_kw=[0, 150], max_overload=9), unit("f", "b", black_start=False, p_kw=[0, 300])]
    assert Strip(tmp_path, *HUNDREDS, load("b", 900), fixed=["b"], generator=units_).milp_kw(1) == [100]


def test_no_reversal(tmp_path):
    # Swapping 200 kW for 300 kW in the second step would gain, but would drop a customer.
    strip = Strip(
        tmp_path, load("a", 200), load("b", 300), generator=[unit(p_kw=[0, 350])], control=PAPER_RULE
    )
    assert strip.milp_kw(2) == [200, 200]


def test_precedence(tmp_path):
    rule = [{"first": ["load.b"], "then": ["load.a"]}]
    strip = Strip(
        tmp_path, load("a", 50), load("b", 20), generator=[unit()], control=PAPER_RULE, precedence=rule
    )
    assert strip.milp_kw(2) == [0, 70]
    assert strip.milp_kw(2, strip.snapshot(("bus.sub", "bus.b"))) == [50, 50]


def test_balance(tmp_path):
    units_ = [unit(p_kw=[0, 150], max_overload=9), unit("f", black_start=False, p_kw=[0, 180])]
    assert Strip(tmp_path, *HUNDREDS, generator=units_).milp_kw(1) == [300]


def test_output(tmp_path):
    assert Strip(tmp_path, *HUNDREDS, generator=[unit(p_kw=[0, 250])]).milp_kw(1) == [200]
    inductive = [load(f"a{n}", 100, 50) for n in range(4)]
    assert Strip(tmp_path, *inductive, generator=[unit(q_kvar=[0, 160])]).milp_kw(1) == [300]


def test_minimum(tmp_path):
    assert Strip(tmp_path, load("a", 100), generator=[unit(p_kw=[150, 500])]).milp_kw(2) == [0, 100]


def test_easing(tmp_path):
    # Each load falls from 200 to 100 kW within the step. The forming unit must be carrying all of that fall.
    units_ = [unit(p_kw=[0, 250], max_overload=9), unit("f", black_start=False)]
    strip = Strip(tmp_path, *HUNDREDS, generator=units_, cold_load={"factor": 2, "hold_min": 0.5})
    assert strip.milp_kw(1) == [200]


def test_load_step(tmp_path):
    assert Strip(tmp_path, *HUNDREDS, generator=[unit(max_load_step=0.25)]).milp_kw(2) == [200, 400]


def test_ramp(tmp_path):
    strip = Strip(tmp_path, *HUNDREDS, generator=[unit(ramp_kw_per_min=220)], control={"step_s": 30})
    assert strip.milp_kw(3) == [100, 200, 300]


def test_overload(tmp_path):
    units_ = [unit(p_kw=[0, 250], max_overload=0.1), unit("f", black_start=False)]
    assert Strip(tmp_path, *HUNDREDS, generator=units_).milp_kw(2) == [200, 400]


def test_unbalance(tmp_path):
    # With 100 kW on each phase, 30 kW more on one gives 30/330; 90 kW more gives 90/390, over a fifth.
    loads = load("a", 300), load("a1", 30, phase=1), load("a2", 90, phase=1)
    assert Strip(tmp_path, *loads, generator=[unit(max_unbalance=0.2)]).milp_kw(1) == [330]


def test_apparent_power(tmp_path):
    loads = [load(f"a{n}", 80, 60) for n in range(4)]
    assert Strip(tmp_path, *loads, generator=[unit(kva=330)]).milp_kw(1) == [240]


def test_reserve(tmp_path):
    strip = Strip(tmp_path, *HUNDREDS, generator=[unit(p_kw=[0, 450])], islands={"reserve": 0.25})
    assert strip.milp_kw(1) == [300]


def test_sustained_energy(tmp_path):
    # 600 kWh above the floor, at 90 %, carries 270 kW for two hours.
    battery = unit(**BATTERY, soc=0.8, min_soc=0.2, efficiency=0.9)
    assert Strip(tmp_path, *HUNDREDS, generator=[battery], islands={"sustain_min": 120}).milp_kw(1) == [200]


def test_charge_room(tmp_path):
    # The 600 kW load needs the engine, which cannot run below 700 kW: the battery must take the rest.
    battery = BATTERY | {"max_overload": 0.5}
    engine = unit("f", black_start=False, p_kw=[700, 900])
    for soc, served in ((0.5, 600), (1.0, 0)):
        assert Strip(tmp_path, load("a", 600), generator=[unit(**battery, soc=soc), engine]).milp_kw(1) == [
            served
        ]


def test_reconnection(tmp_path):
    roof = "new pvsystem.roof bus1=b kv=4.16 kva=300 pmpp=300"
    strip = Strip(
        tmp_path, load("a", 100), load("b", 50), roof, generator=[unit()], solar={"reconnect_s": 300}
    )
    assert strip.milp_kw(1) == [100]


def without_cuts(monkeypatch):
    monkeypatch.setattr(Lessons, "_back_off", lambda *_: None)


def test_voltage(tmp_path, monkeypatch):
    # Over the long tie 1,200 kW at 0.8 power factor falls to about 0.93 pu. The capacitor makes that up.
    without_cuts(monkeypatch)
    capacitor = "new capacitor.c bus1=c kv=4.16 kvar=900"
    strip = Strip(
        tmp_path, load("c", 1200, 900), capacitor, "open capacitor.c 1", "line.tie.length=2", tie=True
    )
    plan = strip.roll(["bus.b"], "normal")
    assert kw(plan) == [1200]
    assert "close capacitor.c" in acts(plan.steps[0])


def test_capacity(tmp_path, monkeypatch):
    # 45 A at 4.16 kV is 324 kVA. Dropping the smallest load first would leave 200 kW.
    without_cuts(monkeypatch)
    loads = load("c1", 200), load("c2", 160), load("c3", 150)
    plan = Strip(tmp_path, *loads, "line.tie.emergamps=45", tie=True).roll(["bus.b"], "normal")
    assert kw(plan) == [310]
    assert [(left.load, left.reason) for left in plan.unserved] == [("load.c1", "it would overload line.tie")]


def test_back_off(tmp_path):
    strip = Strip(tmp_path, load("c1", 200), load("c2", 160), load("c3", 150), tie=True)
    solve = strip.flow.solve
    strip.flow.solve = lambda point: (
        None if point.scale @ strip.planner.circuit.load_kw > 365 else solve(point)
    )
    plan = strip.planner.plan(strip.snapshot(["bus.b"], "normal"))
    assert (kw(plan)[0], plan.reason) == (360, "")


def test_first_step_starts_from_the_measured_output(tmp_path):
    strip = Strip(tmp_path, *HUNDREDS, generator=[unit(p_kw=[0, 380])])
    heavy = UnitState("forming", kva=(190 + 0j,))
    snapshot = strip.snapshot(closed=frozenset({"load.a0"}), units={"g": heavy})
    assert strip.milp_kw(1, snapshot) == [200]


GROUPS = {
    family.__name__: group
    for group in ("SWITCHING", "UNITS", "NETWORK")
    for family in getattr(problem, group)
}


def test_every_family_is_in_the_problem_and_in_the_reference():
    written = re.findall(
        r"^def ([a-z]\w+)\([^)]*\) -> Family",
        "".join(path.read_text() for path in (ROOT / "formulation/milp/constraints").glob("*.py")),
        re.MULTILINE,
    )
    assert sorted(written) == sorted(GROUPS)
    page = (ROOT / "docs/reference/formulation.md").read_text()
    assert [name for name in GROUPS if f"`{name}`" not in page] == []


@pytest.mark.parametrize("name", GROUPS)
def test_its_test_fails_without_the_family(name, tmp_path, monkeypatch):
    test = globals()[f"test_{name}"]
    others = [family for family in getattr(problem, GROUPS[name]) if family.__name__ != name]
    monkeypatch.setattr(problem, GROUPS[name], others)
    with pytest.raises(AssertionError):
        test(*(tmp_path, monkeypatch)[: len(inspect.signature(test).parameters)])
