"""The planner against the oracle and brute force: a quick part of the `small_feeders` benchmark."""

import pytest

from tests.reference.best import brute_force
from tests.reference.feeders import small_feeder, tiny_feeder
from tests.reference.trials import Trial, against_oracle


@pytest.mark.parametrize("seed", range(16))
def test_a_whole_plan_holds_and_matches_the_oracle(tmp_path, seed):
    case = small_feeder(tmp_path, seed, cold_load=seed % 6 in (1, 5), storage=seed % 6 in (2, 5))
    trial = Trial(case.site)
    plan, found = trial.run(case.faults, case.start, whole=True)
    assert found == []
    verdict, _ = against_oracle(trial, case, trial.worth(plan, trial.feeder.site.control.horizon), limit_s=60)
    assert verdict in ("equal", "above", "oracle fails in OpenDSS")
    assert trial.run(case.faults, case.start)[1] == []


@pytest.mark.parametrize("seed", range(6, 12))
def test_a_whole_plan_is_the_best_of_all(tmp_path, seed):
    case = tiny_feeder(tmp_path, seed, cold_load=seed % 3 == 1, storage=seed % 3 == 2)
    trial = Trial(case.site)
    plan, found = trial.run(case.faults, case.start, whole=True)
    assert found == []
    assert trial.worth(plan, 3) == pytest.approx(trial.worth(brute_force(trial.circuit, case.faults, 3), 3))
