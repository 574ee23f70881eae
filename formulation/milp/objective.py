"""What makes a plan better: restored energy (1); then few operations, few interruptions, and headroom."""

from collections.abc import Iterator, Mapping

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.constraints.radiality import to_be_opened
from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.variables import Model
from ssr.formulation.state.topology import fed_through
from ssr.formulation.tuning import OPERATION, TERMINAL_STEPS

# Prices, in operations. Each of the last three only settles a tie between those before it.
START = 1.5
"""A little dearer than a switch, so that the grid is preferred to an engine."""
EARLY = 0.25
"""The extra share that an operation costs in the first step: what can wait, waits for fresher data."""
INTERRUPTION, TIE, STRAIN = 0.5, 0.01, 0.002

SMALLEST_KW = 0.1
"""A load smaller than this, even one of no power, is valued as if it drew this."""

Terms = Iterator[cp.Expression]


def step_weights(d: Decisions) -> Floats:
    """The terminal step counts for all later time, as does a step that is the only one."""
    return np.where(d.timed, 1.0, TERMINAL_STEPS) + TERMINAL_STEPS * (len(d.step) == 1)


def load_values(d: Decisions) -> Floats:
    """By shunt: weight × nominal power, with the smallest pickup worth 1."""
    state, weights = d.state, d.feeder.weights
    kw = np.maximum(d.circuit.load_kw, SMALLEST_KW) * d.circuit.is_load
    if not d.scope.shedding:
        value = weights * kw * ~state.served
        by_block = np.bincount(d.circuit.shunt_block, value * ~d.circuit.is_switchable)
        pickups = np.append(by_block, value[d.circuit.is_switchable])
        return np.asarray(value / pickups[pickups > 0].min(initial=np.inf))
    # What was transferred on the grid goes first, and then all of one priority before any of the next.
    ties = d.feeder.switches.keys() - d.routes.normal
    moved = [
        b
        for b, over in fed_through(state.feeds, ties).items()
        if over and state.source_of(b) not in state.forming
    ]
    native, value = ~np.isin(d.circuit.shunt_block, moved), np.zeros(len(kw))
    served = state.fed_by(d.scope.shedding)[d.circuit.shunt_block] & state.served & d.circuit.is_load
    for own, weight in sorted(set(zip(native[served].tolist(), weights[served].tolist(), strict=True))):
        tier = served & (native == own) & (weights == weight)
        value[tier] = kw[tier] / kw[tier].min() * min(value.sum() + 1, 1e6)
    return value


def gains(d: Decisions) -> Floats:
    """By shunt and step: what serving it is worth, by (1) at nominal voltage."""
    gain = np.outer(load_values(d), step_weights(d))
    if not d.scope.shedding:
        # Loads that others wait for, and those that we interrupted, are each worth all the rest.
        dark, rest = d.circuit.is_load & ~d.state.served, 1 + gain.sum()
        awaited = np.isin(
            np.arange(len(dark)), [shunt for first, _ in d.feeder.precedence for shunt in first]
        )
        gain[dark & awaited, -1] += rest
        gain[dark & np.isin(d.circuit.shunt_block, sorted(d.state.snapshot.interrupted))] += rest
    return gain


def restored_energy(model: Model, gain: Floats) -> cp.Expression:
    """(1): Σ weight × kW × y, over loads and steps."""
    return (model.decisions.serving().T @ gain).ravel("F") @ model.flat


def progress(model: Model) -> Terms:
    """Load beyond the horizon comes a step sooner for each step taken towards it."""
    d, routes = model.decisions, model.decisions.routes
    worth = load_values(d)[d.slot_shunt] * (routes.earliest[d.slot_route] > d.scope.steps)
    first = np.flatnonzero(routes.entries(routes.earliest == 1))
    if d.scope.terminal and worth.any() and len(first):
        behind = np.zeros((len(d.now), len(first)))
        via = routes.beyond(np.arange(len(routes))[:, None] == first)
        np.add.at(behind, d.slot_row, via[d.slot_route] * worth[:, None])
        begun = cp.multiply(behind.sum(axis=0), model.status[first, 0])
        yield -cp.sum(cp.minimum(behind.T @ model.status[:, -1], begun)) / OPERATION


def _route_prices(d: Decisions, spare_kva: Mapping[int, float]) -> Floats:
    """By route: what it costs to make it live."""
    state, routes, blocks = d.state, d.routes, d.feeder.blocks
    kw = np.array([block.load_kw for block in blocks])
    customers = np.bincount(d.circuit.shunt_block, d.circuit.is_load, len(blocks)) + kw / (
        1 + np.abs(kw).sum()
    )
    interruption = INTERRUPTION * customers * state.live / (1 + customers[sorted(d.scope.movable)].sum())
    generates = np.bincount(d.circuit.shunt_block, d.circuit.is_generation, len(blocks)) > 0
    price, strain = np.zeros((2, len(routes)))
    abnormal = routes.beyond(
        np.array([bool(r.switch and r.switch.name not in routes.normal) for r in routes.all], bool)
    )
    for k, route in enumerate(routes.all):
        if route.switch is None:
            price[k] = START
        elif route.earliest:
            strain[k] = 1 / spare_kva[k] if k in spare_kva else strain[route.parent]
            price[k] = interruption[route.block]
            if route.switch.name not in state.snapshot.closed:
                price[k] += 1 + TIE * (int(abnormal[k]) + (route.switch.name not in routes.normal))
                price[k] -= 2 * STRAIN * (route.switch.name in state.snapshot.offered)
                # The switch above a dead-break one is opened and closed again.
                price[k] += 2 * (
                    route.switch.dead_break and routes.live[route.parent] and kw[route.block] > 0
                )
            # Uncontrolled generation gets the grid back too, if that takes no tie: voltage may rely on it.
            idle = generates[route.block] and not (kw[route.block] or state.live[route.block])
            price[k] -= 3 * (idle and not route.ties and d.island[k] < 0)
    strain *= kw[routes.block]
    worst = np.zeros(len(blocks))
    np.maximum.at(worst, routes.block, strain)
    return price + STRAIN * strain / (worst.sum() or 1)


def fewest_operations(model: Model, spare_kva: Mapping[int, float]) -> Terms:
    """`spare_kva` is the headroom of the live network at each route that leaves it."""
    d, own = model.decisions, model.decisions.slot_switched
    price = np.zeros(len(d.now))
    price[: len(d.routes)] = _route_prices(d, spare_kva)
    price[d.machine_row[d.followers]] = START
    price[d.now] *= -1
    # A closed load that is left off a live route must be opened, and an open one closed to be served.
    closed = d.state.connected[d.slot_shunt[own]]
    price[d.slot_row[own]] = np.where(closed, -1, 1)
    np.add.at(price, d.slot_route[own], closed)
    when = EARLY * (d.step == 1) * (len(d.step) > 1) + (d.step == d.step[-1])
    yield np.outer(price, when).ravel("F") @ model.flat
    if ends := to_be_opened(d, can_open=True):
        steps = np.flatnonzero(when)
        status = model.status if when.all() else model.status[:, steps]
        yield cp.sum(cp.maximum(*(end @ status for end in ends)) @ when[steps])


def _per_kvar(d: Decisions) -> float:
    """All the reactive power that a unit can give costs less than one operation."""
    return 0.8 / max([1.0, *(abs(kvar) for machine in d.machines for kvar in machine.spec.q_kvar)])


def smallest_moves(model: Model) -> Terms:
    """Without this, set-points wander to their bounds, where losses push them over."""
    d = model.decisions
    # A move that can wait for the terminal step is the cheaper there.
    when = np.where(d.timed, d.whole, 0.5 * model.controls)
    per_kva = ~d.forming * _per_kvar(d) / 4
    for setting, now, price in (
        (model.p, model.p_now, per_kva),
        (model.q, model.q_now, per_kva),
        (model.setpoint, model.setpoint_now, d.forming / 0.05 * model.controls),
        (model.taps, model.taps_now, np.full(len(model.taps_now), 0.5 * model.controls)),
    ):
        if len(rows := np.flatnonzero(price)):
            prices, moves = np.diag(price)[rows], (np.eye(len(when)) - np.eye(len(when), k=1)) * when
            first = np.outer(prices @ now, when * (d.step == 1))
            yield cp.sum(cp.abs(prices @ setting @ moves[:, when > 0] - first[:, when > 0]))


def least_circulation(model: Model) -> Terms:
    """Reactive power that one unit gives and another takes, or that the grid does not need, only heats."""
    d = model.decisions
    if len(d.followers):
        yield _per_kvar(d) * cp.sum(cp.abs(model.q[:, d.whole])) / d.whole.sum()


def spare_energy(model: Model) -> Terms:
    """In an island, spend what is endless before what is stored, and a battery before fuel."""
    d, price = model.decisions, {"solar": 0.0, "storage": 1.0, "engine": 1.05}
    scarce = model.rated(lambda spec: price[spec.kind] * (spec.energy_kwh is not None))[:, 0]
    if len(d.followers) and (scarce := scarce * (d.island[d.machine_route] >= 0)).any():
        # Nearly all the weight is on the step carried out, and the sum stays below any load.
        per_kw = 0.4 / OPERATION / sum({m.name: m.spec.p_kw[1] for m in d.machines}.values())
        yield per_kw * scarce @ model.p @ np.where(d.step == 1, 1.0, 0.1 / len(d.step))


def effort(model: Model, spare_kva: Mapping[int, float]) -> list[cp.Expression]:
    """All that a plan costs, in operations."""
    terms = [*fewest_operations(model, spare_kva), *progress(model), *smallest_moves(model)]
    return [*terms, *least_circulation(model), *spare_energy(model)]
