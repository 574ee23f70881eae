"""Solving a mixed-integer program with CVXPY and HiGHS."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.hstack import hstack

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.matrices import Matrices
from ssr.formulation.plan import Status

FEASIBLE_SOLUTION = 2
"""HiGHS's `primal_solution_status`. At the time limit CVXPY reports zeros as if they were a solution."""

OPTIONS: dict[str, object] = {
    "mip_rel_gap": 0.0,
    "threads": 1,
    "presolve": "off",
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""The relaxation is tight, so presolve's probing and these heuristics cost many times what they save."""


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status
    values: Floats | None = None
    cost: float = np.inf
    bound: float = -np.inf
    """No solution costs less."""
    detail: str = ""
    relaxed: Floats | None = None
    """The solution of the linear relaxation, if that gave the bound."""

    @property
    def slack(self) -> float:
        return max(self.cost - self.bound, 0.0)


INFEASIBLE = Outcome("infeasible", detail="no plan keeps every constraint")
OUT_OF_TIME = Outcome("failed", detail="the solver found no plan before the deadline")


def solve(problem: Matrices, gap: float, seconds: float, nodes: int, below: float = np.inf) -> Outcome:
    """Stop within `gap` of the least cost, or after `nodes` or `seconds`. Seek only costs under `below`.

    The limit on nodes is the one meant to bind: unlike the clock, it gives the same plan on every machine.
    """
    reduced = problem.reduced()
    if reduced is None:
        return INFEASIBLE
    columns, constant = reduced.columns, float(problem.cost @ reduced.fixed)
    if not len(columns):
        return Outcome("optimal", reduced.fixed, constant, constant)
    whole = int(problem.integer[columns].sum())
    x = hstack(
        [
            cp.Variable(len(part), integer=integer, bounds=[problem.low[part], problem.high[part]])
            for part, integer in ((columns[:whole], True), (columns[whole:], False))
            if len(part)
        ]
    )
    constraints = []
    for chosen, equal in ((~reduced.equal, False), (reduced.equal, True)):
        if chosen.any():
            left, right = cp.Constant(reduced.rows[chosen]) @ x, reduced.right[chosen]
            constraints.append(left == right if equal else left <= right)
    model = cp.Problem(cp.Minimize(problem.cost[columns] @ x), constraints)
    limits = {"mip_abs_gap": gap, "mip_max_nodes": nodes, "time_limit": max(seconds, 1e-3)}
    if whole:
        limits["objective_bound"] = below - constant
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY warns at a limit, which the outcome reports.
            model.solve(solver=cp.HIGHS, **limits, **OPTIONS)
    except cp.SolverError as error:
        return Outcome("failed", detail=str(error))
    if model.status in cp.settings.INF_OR_UNB:
        return INFEASIBLE
    info: Any = model.solver_stats.extra_stats
    if info.primal_solution_status != FEASIBLE_SOLUTION:
        return OUT_OF_TIME
    values = reduced.expanded(x.value)
    values[problem.integer] = np.rint(values[problem.integer])
    cost = float(problem.cost @ values)
    bound = min(info.mip_dual_bound + constant, below) if whole else cost
    return Outcome("optimal" if model.status == cp.OPTIMAL else "feasible", values, cost, bound)
