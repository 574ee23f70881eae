"""What a problem may decide, and what is decided already.

Every on-or-off decision is a row of one array, with a column for each step: first the routes, then the
switchable shunts on each route, then the units that could follow on each. Column 0 is the next step.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssr.config.site import Generator
from ssr.formulation.arrays import Bools, Floats, Ints, Sparse
from ssr.formulation.milp.routes import NO_PARENT, Routes, start_lag, startable
from ssr.formulation.powerflow.limits import step_limits
from ssr.formulation.state.demand import level, recovery, served_scale
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import operable
from ssr.formulation.tuning import COLUMNS, FEW_LOADS, PATHS

NEVER = 10**6


@dataclass(frozen=True, slots=True)
class Scope:
    """How much a problem takes in."""

    steps: int = 1
    whole_steps: int = 1
    """Loads are whole in this many steps, and may be fractions after them."""
    checked_steps: int = 1
    """How many steps will be carried out, and so must pass the nonlinear check."""
    terminal: bool = False
    """Whether one more step, whole and free of ramps and sequence, stands for all later time."""
    columns: int = COLUMNS
    back_feeds: bool = False
    """Whether the grid may go backwards through a dead substation, whose regulators seldom bear that."""
    movable: frozenset[int] = frozenset()
    """The live blocks that may be transferred to another feeder."""
    shedding: frozenset[str] = frozenset()
    """The sources whose load may be dropped. If there are any, nothing is picked up."""


@dataclass(frozen=True, slots=True)
class Machine:
    """A unit in one of its possible parts: forming its own island, or following on one route."""

    name: str
    spec: Generator
    route: int
    forming: bool
    lag: int
    """The steps between its start and its output."""


def grouping(group: Ints, groups: int, weight: Floats | Bools | float = 1.0) -> Sparse:
    """The matrix that adds entry i, times its weight, to sum `group[i]`; or to none if that is negative."""
    kept = np.flatnonzero(group >= 0)
    weights = np.broadcast_to(np.asarray(weight, float), group.shape)[kept]
    return sp.csr_array((weights, (group[kept], kept)), shape=(groups, len(group)))


def _fitting_routes(state: State, scope: Scope) -> Routes:
    """As many of the paths to each block as keep the problem within its columns."""
    circuit, feeder = state.circuit, state.feeder
    by_block = 1 + np.bincount(circuit.shunt_block, circuit.is_switchable, len(feeder.blocks))
    np.add.at(by_block, [unit.block for unit in feeder.units.values()], 3)
    # A forecast shows even the slowest unit running by its last step, or it would never be started.
    longest_lag = scope.steps if scope.checked_steps == scope.steps else scope.steps - 1
    most = PATHS[0] * scope.columns // COLUMNS
    for paths, lean in ((most, False), (PATHS[1], False), (PATHS[1], True), (PATHS[2], True)):
        routes = Routes(state, longest_lag, paths, lean, scope.movable, not scope.shedding, scope.back_feeds)
        steps = np.maximum(scope.steps + scope.terminal + 1 - routes.earliest, 1)
        if (by_block[routes.block] * steps)[~routes.live].sum() <= scope.columns:
            break
    return routes


class Decisions:
    def __init__(self, state: State, scope: Scope) -> None:
        self.state, self.scope = state, scope
        self.circuit, self.feeder, self.site = state.circuit, state.feeder, state.feeder.site
        routes = self.routes = _fitting_routes(state, scope)
        self.step = np.arange(1, scope.steps + scope.terminal + 1)
        self.timed: Bools = self.step <= scope.steps
        self.at_s: Floats = (self.step - 1.0) * self.site.control.step_s
        self.whole: Bools = (self.step <= scope.whole_steps) | ~self.timed
        self.may_shed = np.array([route.source in scope.shedding for route in routes.all], bool)
        self.may_drop: Bools = routes.live & (self.may_shed | np.isin(routes.block, sorted(scope.movable)))
        self._place_shunts()
        self._place_machines()
        rows = (self._route_rows(), self._shunt_rows(), self._follower_rows())
        self.now, first, due = (np.concatenate(part) for part in zip(*rows, strict=True))
        self.now = self.now > 0
        self.rest: Floats = (self.now[:, None] | (self.step >= due[:, None])).astype(float)
        """What each row is if nothing is operated: a unit that has been told to start comes up."""
        self.free: Bools = (self.step >= first[:, None]) | (~self.timed & (first[:, None] < NEVER))
        self.integer = self.free.copy()
        self.integer[self.slot_row[self.slot_switched]] &= self._whole_loads()[self.slot_switched]
        self.draw = self.draw_after(0.0)

    def _place_shunts(self) -> None:
        """A slot is one shunt on one route. (31b): one that cannot be switched shares its route's row."""
        routes, snapshot, circuit = self.routes, self.state.snapshot, self.circuit
        members = [self.feeder.blocks[block].shunts for block in routes.block]
        route = np.repeat(np.arange(len(routes)), [len(shunts) for shunts in members])
        shunt = np.array([shunt for shunts in members for shunt in shunts], np.int64)
        frozen = circuit.mask(frozenset(snapshot.locked) | snapshot.unknown | snapshot.faults)
        switched = circuit.is_switchable & ~frozen
        possible = (switched | self.state.connected)[shunt]
        self.slot_route, self.slot_shunt = route[possible], shunt[possible]
        self.slot_switched: Bools = switched[self.slot_shunt]
        self.slot_served: Bools = self.state.connected[self.slot_shunt] & routes.live[self.slot_route]
        self.slot_is_load: Bools = circuit.is_load[self.slot_shunt]
        own = len(routes) + np.cumsum(self.slot_switched) - 1
        self.slot_row: Ints = np.where(self.slot_switched, own, self.slot_route)

    def _place_machines(self) -> None:
        routes, state = self.routes, self.state
        self.machines: list[Machine] = []
        for name, unit in self.feeder.units.items():
            mode = state.unit(name).mode
            lag = start_lag(state, name, routes.longest_lag) * (name not in state.forming | state.following)
            may_follow = name in state.following or mode == "following" or startable(state, name)
            for k in np.flatnonzero(routes.block == unit.block).tolist():
                forming = routes.all[k].source == name
                if forming or (may_follow and (mode or not self.scope.shedding or self.may_shed[k])):
                    self.machines.append(Machine(name, unit.spec, k, forming, lag))
        self.forming = np.array([machine.forming for machine in self.machines], bool)
        self.formers, self.followers = np.flatnonzero(self.forming), np.flatnonzero(~self.forming)
        self.machine_route = np.array([machine.route for machine in self.machines], np.int64)
        own = len(routes) + self.slot_switched.sum() + np.cumsum(~self.forming) - 1
        self.machine_row: Ints = np.where(self.forming, self.machine_route, own)
        island_of_root = np.full(len(routes), -1)
        island_of_root[self.machine_route[self.formers]] = np.arange(len(self.formers))
        self.island: Ints = island_of_root[routes.root]
        """By route: its source's index in `formers`, or −1 on the grid."""

    # Each of these gives, by row: whether it is on now, the first step at which it may change, and the step
    # at which it comes on by itself.

    def _route_rows(self) -> tuple[Bools, Ints, Ints]:
        routes, state = self.routes, self.state
        first = np.where(self.may_drop, 1, np.where(routes.live, NEVER, routes.earliest))
        due = np.full(len(routes), NEVER)
        for k in np.flatnonzero(routes.parent == NO_PARENT).tolist():
            source = routes.all[k].source
            if not routes.live[k] and state.unit(source).mode:
                first[k], due[k] = NEVER, routes.earliest[k]
            elif source in self.feeder.substations or not operable(state.snapshot, source):
                first[k] = NEVER
        return routes.live, first, due

    def _shunt_rows(self) -> tuple[Bools, Ints, Ints]:
        routes, snapshot, route = self.routes, self.state.snapshot, self.slot_route
        ready = np.ones(len(routes), np.int64)
        for k in np.flatnonzero(self.island >= 0).tolist():
            unit = routes.all[k].source
            ready[k] = 1 + (unit in snapshot.resting) if operable(snapshot, unit) else NEVER
        first = np.maximum(routes.earliest, ready)[route]
        inhibited = np.array([bool(routes.inhibited.get(block)) for block in routes.block], bool)[route]
        if self.scope.shedding:
            first[routes.live[route] | (self.slot_is_load & ~self.state.served[self.slot_shunt])] = NEVER
        else:
            first[self.slot_is_load & (self.slot_served | inhibited | self.too_big())] = NEVER
        first[self.may_drop[route] & (self.slot_served | ~self.slot_is_load)] = 1
        own = self.slot_switched
        return self.slot_served[own], first[own], np.full(own.sum(), NEVER)

    def _follower_rows(self) -> tuple[Bools, Ints, Ints]:
        state, followers = self.state, [self.machines[m] for m in self.followers]
        first, due = np.full((2, len(followers)), NEVER)
        for i, machine in enumerate(followers):
            if not state.unit(machine.name).mode:
                first[i] = max(self.routes.earliest[machine.route], 1) + machine.lag
                continue
            due[i] = 1 + machine.lag
            if self.may_shed[machine.route] and operable(state.snapshot, machine.name):
                first[i] = due[i]
        return np.array([machine.name in state.following for machine in followers], bool), first, due

    def _whole_loads(self) -> Bools:
        """By slot and step. In its second step a unit must reach its minimum, which fractions could fake."""
        owing = [m.route for m in self.machines if m.spec.p_kw[0] > 0 and not self.state.unit(m.name).mode]
        roots, soon = self.routes.root[self.slot_route], self.routes.earliest[self.slot_route] <= 2
        few = np.bincount(roots, soon & self.slot_is_load, len(self.routes)) <= FEW_LOADS
        theirs = np.isin(roots, self.routes.root[owing]) & few[roots]
        return np.asarray(self.whole | (theirs[:, None] & (self.step == 2)))

    def too_big(self) -> Bools:
        """By slot: loads that all of an island's units together could not take up in one step."""
        room = np.full(len(self.formers) + 1, np.inf)
        for island in range(len(self.formers)):
            reached = set(self.routes.block[self.island == island].tolist())
            units = [unit.spec for unit in self.feeder.units.values() if unit.block in reached]
            room[island] = sum(step_limits(spec, self.site.control.step_s)[0] for spec in units)
        snapshot, circuit = self.state.snapshot, self.circuit
        cold = level(circuit, snapshot, np.zeros(1)) * recovery(
            circuit, snapshot, np.zeros((len(circuit.kva), 1))
        )
        # Low voltage can take a tenth off a load, so only a clear excess rules one out here.
        kw = 0.9 * circuit.load_kw * cold[:, 0]
        return np.asarray(kw[self.slot_shunt] > room[self.island[self.slot_route]])

    def draw_after(self, wait_s: float) -> Sparse:
        """From the rows' values to each slot's multiple of nominal power, `wait_s` after each step.

        Both are flattened step by step. A pickup's cold load decays from its own step.
        """
        circuit, shunt, served = self.circuit, self.slot_shunt, self.slot_served[:, None]
        snapshot, steps = self.state.briefly_dark(self.state.served), len(self.step)
        kept = served_scale(circuit, self.state.snapshot, self.at_s + wait_s)[shunt] * served
        settled = level(circuit, snapshot, self.at_s + wait_s)[shunt] * ~served
        ages_s = np.tile(self.at_s + wait_s, (len(circuit.kva), 1))
        change = np.diff(recovery(circuit, snapshot, ages_s)[shunt], prepend=0)
        step, since = np.tril_indices(steps)
        weight = settled[:, step] * change[:, step - since] + kept[:, step] * (step == since)
        slot, pair = np.nonzero(weight)
        where = step[pair] * len(shunt) + slot, since[pair] * len(self.now) + self.slot_row[slot]
        return sp.csr_array((weight[slot, pair], where), shape=(steps * len(shunt), self.rest.size))

    def by_step(self, by_slot: Sparse, wait_s: float = 0.0) -> Sparse:
        """From the rows' values to these weighted sums of the slots' draw, both flattened step by step."""
        draw = self.draw_after(wait_s) if wait_s else self.draw
        return sp.block_diag([sp.coo_array(by_slot)] * len(self.step), format="csr") @ draw

    def serving(self) -> Sparse:
        """From the rows' values to each shunt's: 1 if it is served, over any route."""
        where = self.slot_shunt, self.slot_row
        return sp.csr_array(
            (np.ones(len(self.slot_row)), where), shape=(len(self.circuit.kva), len(self.now))
        )

    def feeding(self, blocks: Ints) -> Sparse:
        """From the rows' values to each of these blocks': 1 if it is live, over any route."""
        block = np.pad(self.routes.block, (0, len(self.now) - len(self.routes)), constant_values=-1)
        return grouping(block, len(self.feeder.blocks))[blocks]
