"""What each unit gives, and the range that it must keep: (8), (27)."""

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.decisions import grouping
from ssr.formulation.milp.variables import Family, Limit, Model
from ssr.formulation.powerflow.limits import step_limits
from ssr.formulation.state.demand import sun

FORECAST_MARGIN = 0.02
"""On the minimum in steps not yet checked, where voltage may take this much off the load."""


def balance(model: Model) -> Family:
    """(8c), (8d): a forming unit gives what its island draws and loses, less what its followers give."""
    d = model.decisions
    yield model.derive(model.on, grouping(d.machine_row, len(d.now)).T @ model.status)
    if len(d.formers):
        losses = model.learnt((model.correction(name).error for name in model.named(d.formers)), 0, 0)
        on = model.on[d.formers] if len(d.followers) else model.on
        for output, part in ((model.p, np.real), (model.q, np.imag)):
            drawn = model.island_total(part(d.circuit.kva))
            if part(losses).any():
                drawn += cp.multiply(part(losses), on)
            yield model.derive(
                output, drawn - model.following @ output if model.following.nnz else drawn, d.formers
            )


def available_kw(model: Model) -> Floats:
    """By machine and step. Solar is held to what the sun allows at both ends of the step."""
    snapshot, at_s = model.state.snapshot, model.decisions.at_s
    share = np.minimum(sun(snapshot, at_s), sun(snapshot, at_s + model.site.control.step_s))
    solar = model.rated(lambda spec: spec.kind == "solar")
    return model.rated(lambda spec: spec.p_kw[1]) * np.where(solar, share, 1.0)


def output(model: Model) -> Family:
    """(27a), (27b): P ≤ P_max·u, and Q_min·u ≤ Q ≤ Q_max·u."""
    p, q, on, names = model.p, model.q, model.on, model.names
    p_max = available_kw(model)
    q_min, q_max = model.rated(lambda spec: spec.q_kvar[0]), model.rated(lambda spec: spec.q_kvar[1])
    spare = np.abs(p_max) * model.margin
    yield Limit("capacity", names, p <= cp.multiply(p_max - spare, on), spare)
    spare = np.abs(q_max) * model.margin
    yield Limit("reactive", names, q <= cp.multiply(q_max - spare, on), spare)
    spare = np.abs(q_min) * model.margin
    yield Limit("reactive", names, q >= cp.multiply(q_min + spare, on), spare)


def minimum(model: Model) -> Family:
    """(27a), (27c): P ≥ P_min·u, from a unit's second step; or its first, if it follows and ramps there."""
    d, scope = model.decisions, model.scope
    p_min = model.rated(lambda spec: spec.p_kw[0])
    first_rise = model.rated(lambda spec: step_limits(spec, model.site.control.step_s)[0])
    # A forecast may not end on a unit below its minimum: it could put that start off for ever.
    final = (d.step == d.step[-1]) & (d.step > scope.checked_steps)
    at_once = (~d.forming[:, None] & (p_min <= first_rise)) | (p_min <= 0) | final | bool(scope.shedding)
    unchecked = (d.step > scope.whole_steps) & (d.forming & ~d.now[d.machine_row])[:, None]
    spare = np.abs(p_min) * (model.margin + FORECAST_MARGIN * unchecked)
    floor = cp.multiply((p_min + spare) * at_once, model.on)
    if not at_once.all():
        floor += cp.multiply((p_min + spare) * ~at_once, model.earlier(d.machine_row, 1))
    yield Limit("minimum", model.names, model.p >= floor, spare)


def reserve(model: Model) -> Family:
    """An island's running units, solar aside, have room for a share more than its load."""
    d, share = model.decisions, model.site.islands.reserve
    if share and len(d.formers):
        firm, p_max = model.rated(lambda spec: spec.kind != "solar"), model.rated(lambda spec: spec.p_kw[1])
        islands, spare = grouping(d.island[d.machine_route], len(d.formers)), p_max * model.margin
        room = cp.multiply(firm * p_max - spare, model.on) - cp.multiply(firm, model.p)
        enough = islands @ room >= share * islands @ model.p
        yield Limit("reserve", model.named(d.formers), enough, spare[d.formers])
