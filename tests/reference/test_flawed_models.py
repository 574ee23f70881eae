"""Models that break their own limits when healthy, as utilities' planning models do."""

import shutil

import pytest

from ssr.formulation.powerflow.limits import broken_when_healthy
from tests.needs import ROOT
from tests.reference.grids import three_feeders
from tests.reference.replay import Replay
from tests.reference.trials import Trial

SMALL = ROOT / "tests" / "cases" / "small"


def planned(case, fault):
    plan, found = Trial(SMALL / f"{case}.toml").run([fault], "normal")
    assert found == []
    return plan


@pytest.mark.parametrize(
    ("case", "fault", "kw", "closed", "noted"),
    [
        ("old-overload", "line.a2", 1720, [], "transformer.shop"),
        ("old-undervoltage", "line.la", 1360, [], "bus.shop"),
        ("overload-elsewhere", "line.la", 2348, ["line.tie"], "transformer.t"),
        ("normamps-only", "line.la", 2000, [], ""),
        ("band-edge", "line.a1", 2100, ["line.tie"], ""),
    ],
)
def test_a_small_model_gives_its_known_answer(case, fault, kw, closed, noted):
    plan = planned(case, fault)
    assert plan.steps[-1].restored_kw == pytest.approx(kw)
    assert [a.device for step in plan.steps for a in step.actions if a.action == "close"] == closed
    assert noted in " ".join(plan.notes) and bool(plan.notes) == bool(noted)


@pytest.mark.parametrize(("case", "words"), [("small-unit", "capacity"), ("unlisted-solar", "pvsystem.pv")])
def test_the_reason_for_dark_load_names_what_binds(case, words):
    (reason,) = (left.reason for left in planned(case, "line.la").unserved if left.load == "load.b")
    assert words in reason and "fuel" not in reason


@pytest.mark.parametrize("solar", [False, True])
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(s, marks=pytest.mark.slow) for s in range(8, 40))]
)
def test_no_plan_on_the_grid_serves_less_than_isolation_alone_and_each_holds(tmp_path, seed, solar):
    case = three_feeders(tmp_path, seed, flawed=True, solar=solar)
    trial = Trial(case.site)
    assert broken_when_healthy(trial.feeder)
    plan, found = trial.run(case.faults, case.start)
    assert found == []
    assert all(
        set(step.served) >= Replay(trial.circuit, case.faults, case.start).served for step in plan.steps
    )


@pytest.mark.parametrize(("overloaded", "kw"), [("line.main", 2300), ("line.lc", 1300)])
def test_an_old_overload_bars_a_transfer_only_if_it_would_carry_load_from_elsewhere(tmp_path, overloaded, kw):
    """Both feeders hang from line.main. After the transfer it carries its usual load, and more loss."""
    model = (SMALL / "overload-elsewhere.dss").read_text().replace("bus1=s bus2", "bus1=m bus2").splitlines()
    model = [line for line in model if "lv" not in line and not line.startswith("New Load.a")]
    model[-2:-2] = [
        "New Line.main bus1=s bus2=m linecode=c",
        f"{overloaded}.emergamps=50",
        "line.lc.length=4",
    ]
    (tmp_path / "overload-elsewhere.dss").write_text("\n".join(model))
    plan, found = Trial(shutil.copy(SMALL / "overload-elsewhere.toml", tmp_path)).run(["line.la"], "normal")
    assert (plan.steps[-1].restored_kw, found) == (kw, [])
