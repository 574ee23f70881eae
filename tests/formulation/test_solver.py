"""The solver's outcomes, against enumeration."""

import itertools

import numpy as np
import pytest

from ssr.formulation.milp.dive import dive
from ssr.formulation.milp.matrices import assemble
from ssr.formulation.milp.program import ONE, Program, Rows
from ssr.formulation.milp.solver import solve


def knapsack(seed, items=10, limits=2):
    rng = np.random.default_rng(seed)
    value, size = rng.uniform(1, 9, items), rng.uniform(1, 9, (limits, items))
    program = Program()
    taken = program.variables(np.zeros(items), 1.0, integer=True)
    for row in size:
        program.require(Rows.of(taken, row).summed(np.zeros(items, int), 1) - Rows.of([ONE], row.sum() / 2))
    program.costs.append(Rows.of(taken, -value))
    return assemble(program), value, size


def least_cost(value, size):
    choices = np.array(list(itertools.product((0, 1), repeat=len(value))))
    return -(choices @ value)[(choices @ size.T <= size.sum(1) / 2).all(1)].max()


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_lies_between_the_dive_and_its_bound(seed):
    problem, value, size = knapsack(seed)
    best, exact, dived = (
        least_cost(value, size),
        solve(problem, 1e-6, 60, 10**6),
        dive(problem, problem.integer, 60),
    )
    assert (exact.status, exact.cost) == ("optimal", pytest.approx(best))
    assert dived.bound <= best + 1e-6 <= dived.cost + 2e-6
    assert (problem.inequalities @ dived.values <= 1e-6).all()


def test_nothing_is_found_below_the_optimum():
    problem, value, size = knapsack(0)
    below = least_cost(value, size) - 0.1
    outcome = solve(problem, 1e-6, 60, 10**6, below)
    assert outcome.cost > below
    assert outcome.status in ("infeasible", "optimal")


def test_an_infeasible_problem_has_no_values():
    problem, _, _ = knapsack(0)
    for count in (9, 10):
        overfull = problem.with_fixed(np.arange(2, 2 + count), np.ones(count))
        for outcome in (solve(overfull, 0, 60, 100), dive(overfull, overfull.integer, 60)):
            assert (outcome.status, outcome.values) == ("infeasible", None)


def test_zeros_at_the_time_limit_are_not_taken_for_a_solution():
    rng = np.random.default_rng(0)
    size = rng.integers(0, 100, (6, 50)).astype(float)
    program = Program()
    taken = program.variables(np.zeros(50), 1.0, integer=True)
    for row in size:  # A market split: no solver finds one of these in an instant.
        program.equalities.append(
            Rows.of(taken, row).summed(np.zeros(50, int), 1) - Rows.of([ONE], row.sum() // 2)
        )
    outcome = solve(assemble(program), 0, 0, 10**6)
    assert (outcome.status, outcome.values) == ("failed", None)
