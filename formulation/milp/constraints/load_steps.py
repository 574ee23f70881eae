"""How fast a unit's output may change: (21), (28), and what happens between two steps."""

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.variables import Family, Limit, Model

EASING_STEPS = 1.5
"""How long a follower may keep a set-point: a step, and the time that the next takes to carry out."""


def _within(model: Model, kind: str, most: Floats, sign: int = 1) -> Family:
    """sign × (P_t − P_t−1) ≤ most·u, from the measured output. No limit holds where `most` is 0."""
    most = most * model.decisions.timed
    if most.any():
        change, spare = (
            cp.multiply(sign * (most > 0), model.change(model.p, model.p_now)),
            most * model.margin,
        )
        yield Limit(kind, model.names, change <= cp.multiply(most - spare, model.on), spare)


def load_step(model: Model) -> Family:
    """(21): P_t − P_t−1 ≤ MLS·P_max."""
    most = model.rated(lambda spec: spec.max_load_step * spec.p_kw[1] * (spec.max_load_step < 1))
    yield from _within(model, "load_step", most)


def ramp(model: Model) -> Family:
    """(28): |P_t − P_t−1| ≤ ramp·Δt. Shedding takes load off at once, and no ramp holds the sun up."""
    most = model.rated(lambda spec: (spec.ramp_kw_per_min or 0) * model.site.control.step_s / 60)
    yield from _within(model, "ramp", most)
    if not model.scope.shedding:
        yield from _within(model, "ramp", most * model.rated(lambda spec: spec.kind != "solar"), -1)


def overload(model: Model) -> Family:
    """Followers are dispatched after a pickup, so until then the forming unit bears all of it."""
    d = model.decisions
    if model.following.nnz:
        meanwhile = model.p[d.formers] + model.following @ model.change(model.p, model.p_now)
        most = (model.rated(lambda spec: spec.short_time_kw) * (1 - model.margin))[d.formers]
        borne = meanwhile[:, : model.scope.steps] <= most[:, : model.scope.steps]
        yield Limit("overload", model.named(d.formers), borne, if_broken="hold")


def easing(model: Model) -> Family:
    """Followers hold their output until the next step, so easing cold load must not reverse a former."""
    d, cold = model.decisions, model.site.cold_load
    eases = cold and any(c.hold_min is not None or c.decay_min is not None for c in (cold, *cold.group))
    if eases and model.following.nnz:
        kw, wait_s = d.circuit.load_kw, EASING_STEPS * model.site.control.step_s
        eased = model.island_total(kw) - model.island_total(kw, wait_s)
        floor = cp.multiply(model.rated(lambda spec: min(spec.p_kw[0], 0)), model.on)
        held = np.outer(model.following.sum(axis=1) > 0, d.timed)
        forwards = cp.multiply(held, (model.p - floor)[d.formers] - eased) >= 0
        yield Limit("minimum", model.named(d.formers), forwards)
