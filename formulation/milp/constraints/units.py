"""What a unit can bear: (21), (26)–(28), apparent power and reserve."""

import numpy as np

from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.milp.program import ONE, Limit, Rows
from ssr.formulation.milp.variables import Model
from ssr.formulation.powerflow.limits import step_limits
from ssr.formulation.state.demand import sun

SIDES = 16
"""Of the polygons drawn inside circles. The worst loss is 1 − cos(π/16), under 2 %."""

TURNS = np.radians([0, -30, 30, -65, 65, -105, 105])
"""From the load's angle: the directions in which a second try measures a unit's output."""

FORECAST_MARGIN = 0.02
"""On the minimum in steps not yet checked, where voltage may take this much off the load."""

EASING_STEPS = 1.5
"""How long a follower may keep a set-point: a step, and the time that the next takes to carry out."""


def margins(model: Model) -> Floats:
    """By machine and step, as a share of the limit. A follower gives what it is told, and needs none."""
    learnt = {name: correction.margin for name, correction in model.corrections.items()}
    share = model.site.unit_margin - (model.daring or 0) * (model.step <= model.horizon.checked_steps)
    wanted: Floats = share + model.rated([learnt.get(m.name, 0) for m in model.machines])
    return np.where(model.forming[:, None], wanted, 0.0)


def keep(
    model: Model, kind: str, rows: Rows, size: Floats, machines: Ints | None = None, excuse: bool = True
) -> None:
    """Keep `rows` at or below zero in every planned step, by the margin on a limit of this `size`."""
    chosen = np.arange(len(model.machines)) if machines is None else machines
    shape = (len(chosen), *[1] * (len(rows.shape) - 2), -1)
    room = (np.abs(size) * margins(model)[chosen]).reshape(shape) if len(chosen) else 0.0
    margin = Rows.of(
        np.broadcast_to(model.on[chosen].reshape(*shape[:-1], len(model.step)), rows.shape), room
    )
    planned = model.step > 0
    names = [model.machines[m].name for m in chosen]
    model.program.limit(Limit(kind, names, rows * planned), margin * planned, excuse)


def available_kw(model: Model) -> Floats:
    """By machine and step. Solar is held to what the sun allows at both ends of the step."""
    snapshot, step_s = model.state.snapshot, model.site.control.step_s
    share = np.minimum(sun(snapshot, model.at_s), sun(snapshot, model.at_s + step_s))
    solar = model.rated([m.spec.kind == "solar" for m in model.machines]) > 0
    return np.asarray(model.rated([m.spec.p_kw[1] for m in model.machines]) * np.where(solar, share, 1.0))


def output(model: Model) -> None:
    """(27a), (27b)."""
    high = available_kw(model)
    keep(model, "capacity", Rows.of(model.p) - Rows.of(model.on, high), high)
    q_low, q_high = (model.rated([m.spec.q_kvar[end] for m in model.machines]) for end in (0, 1))
    keep(model, "reactive", Rows.of(model.q) - Rows.of(model.on, q_high), q_high)
    keep(model, "reactive", Rows.of(model.on, q_low) - Rows.of(model.q), q_low)


def minimum(model: Model) -> None:
    """(27a), (27c): it holds from a unit's second step, or its first if it follows and can ramp there."""
    machines, step_s = model.machines, model.site.control.step_s
    low = model.rated([m.spec.p_kw[0] for m in machines])
    prompt = model.rated(
        [not m.forming and m.spec.p_kw[0] <= step_limits(m.spec, step_s)[0] for m in machines]
    )
    horizon = model.horizon
    # A forecast may not end on a unit below its minimum: it could put that start off for ever.
    final = (model.step == horizon.last) & (horizon.last > horizon.checked_steps)
    at_once = (prompt > 0) | (low < 0) | final | bool(horizon.shedding)
    bound_by = np.where(at_once, model.on, model.on[:, np.maximum(model.step - 1, 0)])
    unchecked = (
        (model.step > model.horizon.whole_steps) & model.forming[:, None] & (bound_by != model.on[:, :1])
    )
    floor = low + np.abs(low) * FORECAST_MARGIN * unchecked
    margin = Rows.of(bound_by, np.abs(low) * margins(model))
    rows = Rows.of(bound_by, floor) - Rows.of(model.p)
    planned = model.step > 0
    limit = Limit("minimum", [m.name for m in machines], rows * planned)
    model.program.limit(limit, margin * planned)


def easing(model: Model) -> None:
    """Followers hold their output until the next step, so easing cold load must not reverse a former."""
    cold = model.site.cold_load
    if not cold or all(c.hold_min is None and c.decay_min is None for c in (cold, *cold.group)):
        return
    followed = np.isin(np.arange(len(model.formers)), model.machine_former)
    if not followed.any():
        return
    machines, kw = [model.machines[m] for m in model.formers], model.circuit.load_kw
    eased = model.island_total(kw) - model.island_total(kw, EASING_STEPS * model.site.control.step_s)
    floor = model.rated([min(machine.spec.p_kw[0], 0) for machine in machines])
    rows = Rows.of(model.on[model.formers], floor) - Rows.of(model.p[model.formers]) + eased
    planned = followed[:, None] & (model.step > 0) & (model.step <= model.horizon.steps)
    model.program.limit(Limit("minimum", [machine.name for machine in machines], rows * planned))


def _rise(model: Model) -> Rows:
    rise = Rows.of(model.p) - Rows.of(model.p[:, np.maximum(model.step - 1, 0)])
    return rise * (model.step <= model.horizon.steps)


def load_step(model: Model) -> None:
    """(21), from the measured output."""
    specs = [machine.spec for machine in model.machines]
    limited = model.rated([spec.max_load_step < 1 for spec in specs])
    most = model.rated([spec.max_load_step * spec.p_kw[1] for spec in specs]) * limited
    keep(model, "load_step", _rise(model) * limited - Rows.of(model.on, most), most)


def ramp(model: Model) -> None:
    """(28), from the measured output. Shedding takes load off at once, and no ramp holds the sun up."""
    specs, minutes = [machine.spec for machine in model.machines], model.site.control.step_s / 60
    most = model.rated([(spec.ramp_kw_per_min or 0) * minutes for spec in specs])
    keep(model, "ramp", _rise(model) * (most > 0) - Rows.of(model.on, most), most)
    if not model.horizon.shedding:
        most = most * model.rated([spec.kind != "solar" for spec in specs])
        keep(model, "ramp", _rise(model) * (most > 0) * -1.0 - Rows.of(model.on, most), most)


def overload(model: Model) -> None:
    """Followers are dispatched after a pickup, so until then the forming unit bears all of it."""
    if (model.machine_former < 0).all():
        return
    formers = model.formers
    limited = model.step <= model.horizon.steps
    most = model.rated([model.machines[m].spec.short_time_kw for m in formers])
    meanwhile = Rows.of(model.p[formers]) + _rise(model).summed(model.machine_former, len(formers))
    rows = (meanwhile - Rows.of(model.on[formers], most)) * limited
    keep(model, "overload", rows, most * limited, formers, excuse=False)


def _sides(real: Ints, imaginary: Ints, corner: Floats) -> Rows:
    """By thing, side and step: a bound from above on |real + j·imaginary|, exact towards `corner`."""
    angle = corner[:, None, :] + (np.arange(SIDES)[:, None] + 0.5) * 2 * np.pi / SIDES
    reach = np.cos(np.pi / SIDES)
    return Rows.of(real[:, None], np.cos(angle) / reach) + Rows.of(imaginary[:, None], np.sin(angle) / reach)


def _angles(model: Model, machines: Ints, which: int, default: Floats) -> Floats:
    angles = np.broadcast_to(default[:, None], (len(machines), len(model.step))).copy()
    for i, m in enumerate(machines):
        if model.forming[m] and (known := model.corrections.get(model.machines[m].name)):
            angles[i] = np.where(np.isnan(known.angles[which]), angles[i], known.angles[which])
    return angles


def apparent_power(model: Model) -> None:
    chosen = np.flatnonzero([machine.spec.kva is not None for machine in model.machines])
    kva = model.rated([model.machines[m].spec.kva or 0 for m in chosen])
    size = _sides(model.p[chosen], model.q[chosen], _angles(model, chosen, 0, np.zeros(len(chosen))))
    rating = Rows.of(np.broadcast_to(model.on[chosen][:, None], size.shape), kva[:, None])
    keep(model, "kva", size - rating, kva, chosen)


def _at_any_angle(model: Model, chosen: Ints, theta: Floats) -> Ints:
    """By unit and step: a bound from below on |S|, along a direction that binaries choose.

    Followers can turn a forming unit's output far from the load's angle.
    """
    program, specs = model.program, [model.machines[m].spec for m in chosen]
    angle = theta + TURNS[:, None]
    most = model.rated([np.hypot(np.abs(s.p_kw).max(), np.abs(s.q_kvar).max()) for s in specs])[:, None]
    along = Rows.of(model.p[chosen][:, None], np.cos(angle)) + Rows.of(
        model.q[chosen][:, None], np.sin(angle)
    )
    now = along.at(program.rest)
    size = program.variables(0.0, most[:, 0], now.max(axis=1).clip(0))
    unused = program.variables(0.0, 1.0, np.arange(len(TURNS))[:, None] != now.argmax(axis=1)[:, None], True)
    program.require(Rows.of(np.broadcast_to(size[:, None], angle.shape)) - along - Rows.of(unused, 2 * most))
    count = Rows.of(unused.swapaxes(0, 1)).summed(np.zeros(len(TURNS), np.int64), 1)
    program.require(count - Rows.of(np.full(count.shape, ONE), len(TURNS) - 1))
    return size


def unbalance(model: Model) -> None:
    """(26): |S⁻| ≤ CUF·|S|, with |S| taken along the island's load angle. Both sides err towards safety."""
    units = model.feeder.units
    limited = np.array(
        [
            f
            for f, m in enumerate(model.formers)
            if model.machines[m].spec.max_unbalance < 1 and len(units[model.machines[m].name].nodes) == 3
        ],
        np.int64,
    )
    if not len(limited):
        return
    chosen, circuit = model.formers[limited], model.circuit
    number = np.full(len(model.formers), -1)
    number[limited] = np.arange(len(limited))
    real, imaginary = (
        model.program.define(
            model.island_total(part(circuit.negative_kva)).summed(number, len(limited))
            + Rows.of(model.on[chosen], part(model.correction[1, limited]))
        )
        for part in (np.real, np.imag)
    )
    loads = (circuit.kva * circuit.is_load)[model.slot_shunt]
    usual = np.angle([loads[model.route_former[model.slot_route] == f].sum() for f in limited])
    theta = _angles(model, chosen, 0, usual)[:, None]
    negative = _sides(real, imaginary, _angles(model, chosen, 1, np.zeros(len(chosen))))
    positive = Rows.of(np.broadcast_to(model.p[chosen][:, None], negative.shape), np.cos(theta)) + Rows.of(
        np.broadcast_to(model.q[chosen][:, None], negative.shape), np.sin(theta)
    )
    if model.daring is not None and np.isin(limited, model.machine_former).any():
        size = _at_any_angle(model, chosen, theta)
        positive = Rows.of(np.broadcast_to(size[:, None], negative.shape))
    factor = model.rated([model.machines[m].spec.max_unbalance for m in chosen])[:, None]
    planned = model.step > 0
    limit = Limit(
        "unbalance", [model.machines[m].name for m in chosen], (negative - positive * factor) * planned
    )
    model.program.limit(limit, positive * (factor * margins(model)[chosen][:, None] * planned))


def reserve(model: Model) -> None:
    """An island's running units, solar aside, have room for a share more than its load."""
    share = model.site.islands.reserve
    if not share:
        return
    firm = model.rated([machine.spec.kind != "solar" for machine in model.machines])
    high = model.rated([machine.spec.p_kw[1] for machine in model.machines])
    short = Rows.of(model.p, share + firm) - Rows.of(model.on, high * firm)
    by_island = short.summed(model.route_former[model.machine_route], len(model.formers))
    keep(model, "reserve", by_island, high[model.formers], model.formers)
