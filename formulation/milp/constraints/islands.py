"""Topology, sequence and what hangs on them: (29)–(33)."""

import numpy as np

from ssr.formulation.arrays import Bools, Ints
from ssr.formulation.milp.program import ONE, Rows
from ssr.formulation.milp.routes import NO_PARENT
from ssr.formulation.milp.variables import Model
from ssr.formulation.state.topology import operable


def lagged(model: Model, columns: Ints, lag: Ints) -> Ints:
    """Each row's columns `lag` steps earlier. The terminal step has all the time that it needs."""
    step = np.where(model.step > model.horizon.steps, model.step, np.maximum(model.step - lag[:, None], 0))
    return np.take_along_axis(columns, step, axis=1)


def block_live(model: Model, step: int) -> Rows:
    """By block: 1 if a route feeds it."""
    return Rows.of(model.live[:, step]).summed(model.routes.block, len(model.feeder.blocks))


def one_feed(model: Model) -> None:
    """(32): a block has at most one source and one path, so islands are trees and never touch."""
    fed = block_live(model, model.horizon.last)
    model.program.require(fed - Rows.of(np.full(fed.shape, ONE)))


def sequence(model: Model) -> None:
    """(30a), (33b), (33c): a route is live only behind a live parent; by the paper's rule, a step behind."""
    routes = model.routes
    fed = routes.parent != NO_PARENT
    lag = np.array([route.lag for route in routes.all], np.int64)[fed]
    model.program.require(
        Rows.of(model.live[fed]) - Rows.of(lagged(model, model.live[routes.parent[fed]], lag))
    )


def supplied_loads(model: Model) -> None:
    """(31a): a switchable load or capacitor draws only on a live route."""
    own = model.slot_movable
    model.program.require(Rows.of(model.powered[own]) - Rows.of(model.live[model.slot_route[own]]))


def supplied_followers(model: Model) -> None:
    """(29a): a following unit is started only on a live route."""
    follows = ~model.forming
    lag = np.array([machine.lag for machine in model.machines], np.int64)[follows]
    supply = lagged(model, model.live[model.machine_route[follows]], lag)
    model.program.require(Rows.of(model.on[follows]) - Rows.of(supply))


def no_reversal(model: Model) -> None:
    """(29b), (30c), (31c): within a plan each thing changes at most once."""
    for columns in (model.live, model.powered[model.slot_movable], model.on[~model.forming]):
        sign = np.where(columns[:, :1] == ONE, 1.0, -1.0)
        model.program.require(Rows.of(columns[:, 2:], sign) - Rows.of(columns[:, 1:-1], sign))


def closed_dead_switches(model: Model, movable: bool, step: int) -> tuple[Rows, Rows]:
    """For each end of each closed switch between dead blocks: 1 if that end is live by another feed.

    Such a switch has to be opened first.
    """
    snapshot, routes = model.state.snapshot, model.routes
    switches = [
        switch
        for name, switch in model.feeder.switches.items()
        if name in snapshot.closed
        and operable(snapshot, name) == movable
        and not model.state.live[switch.blocks[0]]
        and switch.blocks[0] != switch.blocks[1]
    ]
    number = {switch.name: i for i, switch in enumerate(switches)}
    via = np.array([number.get(r.switch.name, -1) if r.switch else -1 for r in routes.all], np.int64)
    used = Rows.of(model.live[:, step]).summed(via, len(switches))
    live = block_live(model, step).matrix(len(model.program.low))
    ends = [np.array([switch.blocks[end] for switch in switches], np.int64) for end in (0, 1)]
    first, second = (Rows.from_matrix(live[blocks], used.shape) - used for blocks in ends)
    return first, second


def fixed_switches(model: Model) -> None:
    """(30b): a closed switch that cannot be opened makes its two blocks one."""
    snapshot = model.state.snapshot
    if any(name in snapshot.closed for name in snapshot.locked):
        for step in model.step[1:]:
            for stranded in closed_dead_switches(model, False, step):
                model.program.require(stranded)


def shunt_powered(model: Model, shunts: Ints) -> Rows:
    """By each of `shunts` and step: 1 if it is served, over any route."""
    number = np.full(len(model.circuit.kva), -1)
    number[shunts] = np.arange(len(shunts))
    return Rows.of(model.powered).summed(number[model.slot_shunt], len(shunts))


def awaited(model: Model) -> Bools:
    """By shunt: the unserved loads that some rule puts first."""
    first = np.zeros(len(model.circuit.kva), bool)
    for shunts, _ in model.feeder.precedence:
        first[list(shunts)] = True
    return first & ~model.state.served


def precedence(model: Model) -> None:
    """(33d): a load waits for those that come first, but only for those that the plan does restore."""
    program, served = model.program, model.state.served
    for rule in model.feeder.precedence:
        first = np.array([s for s in rule[0] if not served[s]], np.int64)
        then = np.array([s for s in rule[1] if not served[s] and s not in rule[0]], np.int64)
        if not len(first) or not len(then):
            continue
        come = program.define(shunt_powered(model, first))
        wait = program.variables(np.zeros(len(model.step)), 1.0)
        program.require(
            Rows.of(come[:, -1:], np.ones(come.shape)) - Rows.of(come) - Rows.of(wait, np.ones(come.shape))
        )
        follow = shunt_powered(model, then)
        waiting = Rows.of(np.broadcast_to(wait, follow.shape)) * (model.step > 0)
        program.require(follow + waiting - Rows.of(np.full(follow.shape, ONE)))
