"""Limits on the size of a complex power, each kept by a polygon inside its circle: (24)–(26) and kVA."""

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.milp.variables import Family, Limit, Model, variable

SIDES = 16
"""The worst loss is 1 − cos(π/16), under 2 %."""
TURNS = np.radians([0, -30, -65, 30, 65, -105, 105])
"""From the load's angle: where a second look measures a unit's output. Capacitors reach the first three."""


def _along(real: cp.Expression, imaginary: cp.Expression, angle: Floats) -> cp.Expression:
    """The part of a complex number that lies in this direction: a bound from below on its size."""
    return cp.multiply(np.cos(angle), real) + cp.multiply(np.sin(angle), imaginary)


def _sides(real: cp.Expression, imaginary: cp.Expression, corner: Floats) -> cp.Expression:
    """(25), `SIDES` rows for each: the greatest bounds the size from above, and is exact towards `corner`."""
    each = np.repeat(np.arange(len(corner)), SIDES)
    turn = np.tile(np.arange(SIDES) + 0.5, len(corner))[:, None] * 2 * np.pi / SIDES
    return _along(real[each], imaginary[each], corner[each] + turn) / np.cos(np.pi / SIDES)


def _angles(model: Model, machines: Ints, which: int) -> Floats:
    return model.learnt((model.correction(name).angles for name in model.named(machines)), which, np.nan).real


def apparent_power(model: Model) -> Family:
    """|P + jQ| ≤ kVA."""
    kva = model.rated(lambda spec: spec.kva or 0)
    if len(rated := np.flatnonzero(kva[:, 0])):
        each = np.repeat(rated, SIDES)
        size = _sides(model.p[rated], model.q[rated], np.nan_to_num(_angles(model, rated, 0)))
        spare = (kva * model.margin)[each]
        yield Limit("kva", model.named(each), size <= kva[each] - spare, spare)


def unbalance(model: Model) -> Family:
    """(24), (26): |Sa + α²Sb + αSc| ≤ CUF·|S|, with |S| taken along the island's load angle."""
    d = model.decisions
    cuf = model.rated(lambda spec: spec.max_unbalance)
    three_phase = np.array([len(d.feeder.units[name].nodes) == 3 for name in model.names])
    islands = np.flatnonzero((three_phase & (cuf[:, 0] < 1))[d.formers])
    if not len(units := d.formers[islands]):
        return
    error = model.learnt((model.correction(name).error for name in model.named(units)), 1, 0)
    negative = [variable(np.full(error.shape, -np.inf), np.inf, 0) for _ in range(2)]
    for target, part in zip(negative, (np.real, np.imag), strict=True):
        drawn = model.island_total(part(d.circuit.negative_kva))[islands]
        yield model.derive(target, drawn + cp.multiply(part(error), model.on[units]))
    loads = (d.circuit.kva * d.circuit.is_load)[d.slot_shunt]
    usual = np.angle([loads[d.island[d.slot_route] == island].sum() for island in islands])
    theta = np.where(np.isnan(known := _angles(model, units, 0)), usual[:, None], known)
    size = _along(model.p[units], model.q[units], theta)
    banks = d.circuit.is_capacitor[d.slot_shunt] & (d.island[d.slot_route] >= 0)
    if model.optimism is not None and (model.following[islands].nnz or banks.any()):
        # Followers and capacitors can turn the output far from the load's angle, so binaries choose one.
        most = model.rated(lambda spec: np.hypot(max(map(abs, spec.p_kw)), max(map(abs, spec.q_kvar))))[units]
        size = variable(0, most, np.clip(size.value, 0, most))
        turns = TURNS if model.following[islands].nnz else TURNS[:3]
        unused = [variable(0 * most, 1, turn != 0, integer=True) for turn in turns]
        for turn, off in zip(turns, unused, strict=True):
            yield size <= _along(model.p[units], model.q[units], theta + turn) + cp.multiply(2 * most, off)
        yield cp.sum(unused) <= len(turns) - 1
    each = np.repeat(np.arange(len(units)), SIDES)
    allowed = cp.multiply((cuf * (1 - model.margin))[units], size)[each]
    spare = ((cuf * model.margin)[units] * size.value)[each]
    balanced = _sides(negative[0], negative[1], np.nan_to_num(_angles(model, units, 1))) <= allowed
    yield Limit("unbalance", model.named(units[each]), balanced, spare)
