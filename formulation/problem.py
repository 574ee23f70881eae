"""The restoration problem: its contents, and one solve of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from formulation.constraints import energy, islands, network, units
from formulation.model import Model
from formulation.objective import OPERATION, set_objective
from formulation.program import ONE, Rows
from formulation.solver import Matrices, Outcome, assemble, solve

LOAD_GAP = 0.45
"""Under half of the smallest load for one step, whatever the weights of the others."""


def build(
    model: Model, rows: Sequence[network.NetworkRow] = (), cuts: Sequence[network.BackOff] = ()
) -> tuple[Matrices, float]:
    """Return the problem, and the most that it could be worth."""
    islands.one_feed(model)
    islands.sequence(model)
    islands.fixed_switches(model)
    islands.supplied_loads(model)
    islands.supplied_followers(model)
    islands.no_reversal(model)
    if not model.horizon.shedding:
        islands.precedence(model)
    if model.machines:
        units.output(model)
        units.minimum(model)
        units.load_step(model)
        units.ramp(model)
        units.unbalance(model)
        units.apparent_power(model)
        units.reserve(model)
        energy.sustained_energy(model)
        energy.charge_room(model)
        energy.reconnection(model)
    network.voltage(model, rows)
    network.capacity(model, rows)
    network.back_off(model, cuts)
    worth = set_objective(model)
    return assemble(model.program), worth


def most_load(problem: Matrices, seconds: float) -> Outcome:
    return solve(problem, LOAD_GAP, seconds)


def tidied(model: Model, problem: Matrices, found: Outcome, seconds: float) -> Outcome:
    """Serve the same loads at the same steps, with the fewest operations and the smallest moves."""
    if found.values is None or found.slack < OPERATION / 10:
        return found
    served = islands.shunt_powered(model, np.flatnonzero(model.circuit.is_load))
    level = served.at(found.values)
    same = (served - Rows.of(np.full(served.shape, ONE), level)).matrix(len(problem.low))
    fixed = replace(problem, equalities=sp.vstack([problem.equalities, same], format="csr"))
    better = solve(fixed, OPERATION / 10, seconds)
    if better.values is None or problem.cost @ better.values > problem.cost @ found.values:
        return found
    return replace(found, values=better.values)
