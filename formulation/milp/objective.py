"""What the plan is worth: restored energy (1) first, then few operations, then small moves.

Costs are counted in the smallest load served for one step, so that the solver's gap can be set below it.
"""

import numpy as np

from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.feeder.feeder import Switch
from ssr.formulation.milp.constraints.islands import awaited, closed_dead_switches, shunt_powered
from ssr.formulation.milp.program import ZERO, Rows
from ssr.formulation.milp.routes import NO_PARENT
from ssr.formulation.milp.variables import Model

OPERATION = 0.01
START = 1.5 * OPERATION
"""A little dearer than a switch, so that the grid is preferred to an engine."""
RECLOSING = 0.25 * OPERATION
"""A normally closed switch has to be closed some time, so the normal paths are preferred to ties."""
EARLY = 0.25
"""The extra share that an operation costs in the first step: what can wait, waits for fresher data."""
TERMINAL_STEPS = 10.0
"""The weight of the terminal step: the outage is taken to last this much longer than the horizon."""

SMALLEST_KW = 0.1
"""A load smaller than this, even one of no power, is valued as if it drew this."""


def load_values(model: Model) -> Floats:
    """By shunt: weight × nominal power, with the smallest load that is in question worth 1."""
    circuit = model.circuit
    value = model.feeder.weights * np.maximum(circuit.load_kw, SMALLEST_KW) * circuit.is_load
    open_ = model.slot_is_load & (model.program.low < model.program.high)[model.powered[:, -1]]
    return np.asarray(value / value[model.slot_shunt[open_]].min()) if open_.any() else value


def step_weights(model: Model) -> Floats:
    return np.where(model.step > model.horizon.steps, TERMINAL_STEPS, model.step > 0).astype(float)


def _shed_values(model: Model) -> Floats:
    """By shunt. When shedding, all the load of one priority goes before any of the next."""
    weights, kw = model.feeder.weights, np.maximum(model.circuit.load_kw, SMALLEST_KW)
    value, below = np.zeros(len(kw)), 0.0
    served = model.state.served & model.circuit.is_load
    for weight in np.unique(weights[served]):
        tier = served & (weights == weight)
        value[tier] = kw[tier] / kw[tier].min() * min(below + 1, 1e6)
        below += value[tier].sum()
    return value


def restored_energy(model: Model, value: Floats) -> None:
    """(1), at nominal voltage. The terminal step makes it a terminal value."""
    gained = value[model.slot_shunt, None] * step_weights(model)
    model.program.costs.append(Rows.of(model.powered, -gained))


def progress(model: Model, value: Floats) -> None:
    """Load beyond the horizon comes a step sooner for each step taken towards it."""
    routes = model.routes
    far = routes.earliest[model.slot_route] > model.horizon.steps
    if not model.horizon.terminal or not far.any():
        return
    first = np.flatnonzero(routes.entries(routes.earliest == 1))
    via = np.full(len(routes), -1)
    via[first] = np.arange(len(first))
    for k, route in enumerate(routes.all):
        if route.parent != NO_PARENT and via[route.parent] >= 0:
            via[k] = via[route.parent]
    worth = value[model.slot_shunt] * far
    behind = Rows.of(model.powered[:, -1], worth).summed(via[model.slot_route], len(first))
    most = behind.at(np.ones_like(model.program.rest))
    gain = model.program.greatest(behind * -1.0, Rows.of(model.live[first, 1], -most))
    model.program.costs.append(Rows.of(gain))


def _closing_cost(switch: Switch | None, closed: frozenset[str]) -> float:
    if switch is None:
        return START
    return 0.0 if switch.name in closed else RECLOSING if switch.normally_closed else OPERATION


def fewest_operations(model: Model) -> None:
    program, routes, snapshot = model.program, model.routes, model.state.snapshot
    closing = np.array([_closing_cost(route.switch, snapshot.closed) for route in routes.all])
    # Uncontrolled generation gets the grid back too, if that takes no tie: the voltage may rely on it.
    generating = np.bincount(model.slot_route, model.circuit.is_generation[model.slot_shunt], len(routes)) > 0
    closing -= 0.9 * OPERATION * (generating & (model.route_former < 0) & (closing == RECLOSING))
    own = model.slot_movable
    for step, share in ((model.horizon.last, 1.0), (1, EARLY)):
        live, powered = model.live[:, step], model.powered[own, step]
        opened = program.greatest(*closed_dead_switches(model, True, step))
        left_off = Rows.of(live[model.slot_route[own]]) - Rows.of(powered)
        feeding = routes.live & (routes.parent != NO_PARENT)
        program.costs += [
            Rows.of(live, share * closing * ~routes.live),
            (Rows.of(live[routes.parent[feeding]]) - Rows.of(live[feeding])) * (share * OPERATION),
            Rows.of(live, -share * START * (routes.live & ~feeding)),
            Rows.of(opened, share * OPERATION),
            left_off * (share * OPERATION * model.slot_connected[own]),
            Rows.of(powered, share * OPERATION * ~model.slot_connected[own]),
        ]
        on = model.on[~model.forming]
        program.costs.append(Rows.of(on[:, step], share * START * np.where(on[:, 0] == ZERO, 1, -1)))


def _charge_moves(model: Model, columns: Ints, price: Floats | float) -> None:
    horizon = model.horizon
    steps = np.arange(min(horizon.whole_steps, horizon.steps) + 1)
    if horizon.terminal and model.controls:
        steps = np.append(steps, horizon.last)
    moving = (model.program.low < model.program.high)[columns[:, steps[1:]]]
    change = Rows.of(columns[:, steps[1:]][moving]) - Rows.of(columns[:, steps[:-1]][moving])
    size = model.program.greatest(change, change * -1.0)
    # A move that can wait for the terminal step is the cheaper there.
    prices = price * np.where(steps[1:] > horizon.steps, 0.5, 1.0)
    model.program.costs.append(Rows.of(size, np.broadcast_to(prices, moving.shape)[moving]))


def smallest_moves(model: Model) -> None:
    """Without this, set-points wander to their bounds, where losses push them over."""
    follows = ~model.forming
    rating = model.rated([machine.spec.p_kw[1] for machine in model.machines])[follows]
    _charge_moves(model, model.p[follows], OPERATION / rating)
    _charge_moves(model, model.q[follows], OPERATION / rating)
    _charge_moves(model, model.setpoint[model.forming], OPERATION / 0.05)
    if model.taps:
        _charge_moves(model, np.array(list(model.taps.values())), OPERATION / 2)


def spare_energy(model: Model) -> None:
    """In an island, spend what is endless before what is stored, and a battery before fuel."""
    price = {"solar": 0.0, "storage": 1.0, "engine": 1.05}
    scarce = model.rated([price[m.spec.kind] * (m.spec.energy_kwh is not None) for m in model.machines])
    if scarce.any():
        islanded = (model.route_former[model.machine_route] >= 0)[:, None]
        per_kw = 0.4 / sum({m.name: m.spec.p_kw[1] for m in model.machines}.values())
        # Nearly all the weight is on the step carried out, and the sum stays below any load.
        weight = np.where(model.step == 1, 1.0, 0.1 * (model.step > 0) / len(model.step))
        model.program.costs.append(Rows.of(model.p, scarce * islanded * per_kw * weight))


def _in_question(model: Model) -> Ints:
    """The shunts that the plan may serve or not."""
    return np.unique(model.slot_shunt[(model.program.low < model.program.high)[model.powered[:, -1]]])


def plain_worth(model: Model) -> float:
    """The most that the plan could gain if every load had the lowest of their weights."""
    loads = _in_question(model)
    loads = loads[model.circuit.is_load[loads]]
    if model.horizon.shedding or not len(loads):
        return 0.0
    weights = model.feeder.weights[loads]
    return float((load_values(model)[loads] * weights.min() / weights).sum() * step_weights(model).sum())


def set_objective(model: Model) -> None:
    value = _shed_values(model) if model.horizon.shedding else load_values(model)
    restored_energy(model, value)
    progress(model, value)
    fewest_operations(model)
    smallest_moves(model)
    spare_energy(model)
    total = 1 + float(value[_in_question(model)].sum() * step_weights(model).sum())
    first = np.flatnonzero(awaited(model))
    if len(first) and not model.horizon.shedding:
        model.program.costs.append(
            shunt_powered(model, first) * (-total * (model.step == model.horizon.last))
        )
    for kind, columns in model.program.excuses:
        # High voltage that we did not cause is worth a few operations to clear, but no load.
        model.program.costs.append(Rows.of(columns, 20 * OPERATION if kind == "overvoltage" else 2 * total))
        model.program.integer[columns] = bool(model.horizon.shedding)
