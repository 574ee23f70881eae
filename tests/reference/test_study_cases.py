"""The planner on the paper's case and the 9500-node feeder, with every step audited."""

from functools import cache

import pytest

from tests.needs import reference
from tests.reference.audit import audit
from tests.reference.trials import (
    DECAYING,
    KNOWN_TRANSFERS,
    PAPER_FAULTS,
    PAPER_SITE,
    TIGHT_LIMITS,
    Trial,
    everything_on,
    paper_case,
    random_faults,
)

BLACKOUT = (PAPER_FAULTS, "blackout")


def holding(trial, *situation, **options):
    plan, found = trial.run(*situation, **options)
    assert found == []
    return plan


@cache
def paper_plan(horizon):
    return holding(Trial(PAPER_SITE), *BLACKOUT, horizon=horizon, steps=9)


@pytest.mark.parametrize("horizon", [3, 5, 7])
def test_rolling_restores_369_kwh_in_nine_steps(horizon):
    plan = paper_plan(horizon)
    assert plan.restored_kwh >= 369
    assert plan.steps[-1].restored_kw == pytest.approx(3370)


def test_the_case_on_the_published_model_gives_the_same():
    assert holding(Trial(reference("cases/ieee123.toml")), *BLACKOUT, steps=9).restored_kwh >= 369


def test_a_whole_plan_restores_everything_by_step_seven():
    plan = holding(Trial(PAPER_SITE), *BLACKOUT, whole=True, horizon=7)
    assert plan.steps[6].restored_kw == pytest.approx(3370)


def test_whole_sections_restore_everything_by_step_two(tmp_path):
    plan = holding(
        Trial(paper_case(tmp_path, control={"one_block_per_step": False}).site), *BLACKOUT, steps=9
    )
    assert plan.restored_kwh >= 488
    assert plan.steps[1].restored_kw == pytest.approx(3370)


@pytest.mark.parametrize("seed", [0, 1, 2, 9])
def test_a_random_set_of_faults_gives_a_plan_that_holds(seed):
    trial = Trial(PAPER_SITE)
    plan = holding(trial, *random_faults(trial.circuit, seed))
    assert (plan.restored_kwh == 0) == (seed == 9)


@pytest.mark.parametrize("limit", ["Lower voltage 0.99 pu", "Trunk line.l101 at 90 A"])
@pytest.mark.slow
def test_a_network_limit_that_binds_is_planned_around(tmp_path, limit):
    usual = paper_plan(3).to_json()
    trial = Trial(paper_case(tmp_path, **TIGHT_LIMITS[limit]).site)
    assert audit(trial.circuit, usual, *BLACKOUT)
    assert holding(trial, *BLACKOUT, horizon=3).steps[-1].restored_kw == pytest.approx(3370)


def test_the_linear_flow_is_as_close_as_the_papers_at_the_heaviest_load(tmp_path):
    trial = Trial(paper_case(tmp_path, edits="set loadmult=1.5").site)
    pu, kva = trial.linear_errors(*BLACKOUT, holding(trial, *BLACKOUT, horizon=3, steps=9))
    assert 0 < pu <= 0.002
    assert 0 < kva <= 80


@pytest.mark.parametrize(("curve", "least_kw"), [({"factor": 2}, 3100), (DECAYING, 3370)])
@pytest.mark.slow
def test_doubled_cold_load_is_borne(tmp_path, curve, least_kw):
    plan = holding(Trial(paper_case(tmp_path, cold_load=curve).site), *BLACKOUT)
    assert round(plan.steps[-1].restored_kw) >= least_kw


@pytest.mark.slow
def test_a_plan_with_every_feature_on_holds(tmp_path):
    plan = holding(Trial(everything_on(tmp_path).site), *BLACKOUT, horizon=3)
    assert plan.steps[-1].restored_kw == pytest.approx(3370)


@pytest.mark.slow
def test_the_known_transfers_of_the_9500_node_feeder_are_found():
    trial = Trial(reference("cases/ieee9500.toml"))
    for fault, kw in KNOWN_TRANSFERS.items():
        assert round(holding(trial, [fault], "normal").steps[-1].restored_kw) >= kw
