"""The solver's outcomes, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from ssr.formulation.milp.solver import Program, branch, dive
from ssr.formulation.milp.variables import variable

ALL = np.arange(10)


def knapsack(seed, items=10, limits=2):
    rng = np.random.default_rng(seed)
    value, size = rng.uniform(1, 9, items), rng.uniform(1, 9, (limits, items))
    taken = variable(np.zeros(items), 1, 0, integer=True)
    return Program.of(cp.Problem(cp.Minimize(-value @ taken), [size @ taken <= size.sum(1) / 2])), value, size


def least_cost(value, size):
    choices = np.array(list(itertools.product((0, 1), repeat=len(value))))
    return -(choices @ value)[(choices @ size.T <= size.sum(1) / 2).all(1)].max()


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_lies_between_the_dive_and_its_bound(seed):
    program, value, size = knapsack(seed)
    best, exact, dived = least_cost(value, size), branch(program, 1e-6, 60, 10**6), dive(program, ALL, 60)
    assert (exact.cost, exact.bound) == (pytest.approx(best), pytest.approx(best))
    assert dived.bound <= best + 1e-6 <= dived.cost + 2e-6
    assert (size @ dived.values <= size.sum(1) / 2 + 1e-6).all()


def test_nothing_is_found_below_the_optimum():
    program, value, size = knapsack(0)
    below = least_cost(value, size) - 0.1
    outcome = branch(program, 1e-6, 60, 10**6, below)
    assert (outcome.values, outcome.bound) == (None, below)


def test_an_infeasible_problem_has_no_values():
    program, _, _ = knapsack(0)
    for count in (9, 10):
        overfull = program.within(np.arange(count), 1, 1)
        for outcome in (branch(overfull, 0, 60, 100), dive(overfull, ALL, 60)):
            assert (outcome.values, outcome.bound) == (None, np.inf)


def test_zeros_at_the_time_limit_are_not_taken_for_a_solution():
    size = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    taken = variable(np.zeros(50), 1, 0, integer=True)
    # A market split: no solver finds one of these in an instant.
    program = Program.of(cp.Problem(cp.Minimize(cp.sum(taken)), [size @ taken == size.sum(1) // 2]))
    outcome = branch(program, 0, 0, 10**6)
    assert (outcome.values, outcome.bound < np.inf) == (None, True)
