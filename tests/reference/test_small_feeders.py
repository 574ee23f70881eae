"""The planner against the oracle and brute force: a quick part of the `small_feeders` benchmark."""

import pytest

from tests.reference.best import brute_force
from tests.reference.trials import NEAR, Trial, against_oracle, seeded_small, seeded_tiny

HARD = {
    "a battery's pickup could be put off for ever": 14,
    "loads fit only because low voltage lessens them": 22,
    "a follower's kvar keeps the unbalance in bounds": 38,
    "the first answer collapses the voltage": 65,
    "two choices differ by less than the smallest load": 157,
}
HARD_WITH_EXTRAS = {
    "a battery nears full while its ramp binds": 1001,
    "a slow unit comes up under the one-block rule": 1003,
    "a slow unit comes up with load on its own block": 1029,
}


@pytest.mark.parametrize("seed", [0, 1, 2, 5, *HARD.values()])
def test_plans_hold_and_match_the_oracle(tmp_path, seed):
    case = seeded_small(tmp_path, seed)
    trial = Trial(case.site)
    horizon = trial.feeder.site.control.horizon
    whole, found = trial.run(case.faults, case.start, whole=True)
    assert found == []
    verdict, _ = against_oracle(trial, case, trial.worth(whole, horizon), limit_s=120)
    assert verdict in ("equal", "above", "oracle fails in OpenDSS")
    rolled, found = trial.run(case.faults, case.start)
    assert found == []
    assert trial.worth(rolled, 10 * horizon) >= NEAR * trial.worth(whole, 10 * horizon)


@pytest.mark.slow
def test_a_whole_plan_matches_the_oracle_where_a_capacitor_turns_a_units_output_from_its_loads(tmp_path):
    case = seeded_small(tmp_path, 154)
    trial = Trial(case.site)
    whole, found = trial.run(case.faults, case.start, whole=True)
    worth = trial.worth(whole, trial.feeder.site.control.horizon)
    assert found == [] and against_oracle(trial, case, worth, limit_s=120)[0] in ("equal", "above")


@pytest.mark.parametrize("seed", [6, 7, 8, 13])
def test_a_whole_plan_is_the_best_of_all(tmp_path, seed):
    case = seeded_tiny(tmp_path, seed)
    trial = Trial(case.site)
    plan, found = trial.run(case.faults, case.start, whole=True)
    assert found == []
    assert trial.worth(plan, 3) == pytest.approx(trial.worth(brute_force(trial.circuit, case.faults, 3), 3))


@pytest.mark.parametrize("seed", HARD_WITH_EXTRAS.values())
def test_a_plan_with_extras_holds(tmp_path, seed):
    case = seeded_small(tmp_path, seed, extras=True)
    assert Trial(case.site).run(case.faults, case.start, steps=12)[1] == []


@pytest.mark.parametrize("seed", [1000, 1002])
def test_a_plan_is_the_same_each_time(tmp_path, seed):
    case = seeded_small(tmp_path, seed, extras=True)
    trial = Trial(case.site)
    (first, found), (second, _) = (trial.run(case.faults, case.start) for _ in range(2))
    assert found == []
    assert [step.actions for step in first.steps] == [step.actions for step in second.steps]
