"""The MILP's decisions, and the sums of them that the constraint families share.

Arrays of columns have one row for each thing and one column for each step. Step 0 is the present.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ssr.config.site import Generator
from ssr.formulation.arrays import Bools, Complexes, Floats, Ints
from ssr.formulation.milp.program import ONE, ZERO, Program, Rows
from ssr.formulation.milp.routes import NO_PARENT, Routes, start_lag, startable
from ssr.formulation.powerflow.limits import step_limits
from ssr.formulation.state.demand import level, recovery, served_scale
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import operable

NEVER = 10**6


@dataclass(frozen=True, slots=True)
class Horizon:
    steps: int
    whole_steps: int
    """Loads are whole in this many steps, and may be fractions after them."""
    terminal: bool
    """Whether one more step, whole and free of ramps and sequence, stands for all later time."""
    checked_steps: int = 1
    """How many steps will be carried out, and so must pass the nonlinear check."""
    shedding: frozenset[str] = frozenset()
    """The sources whose load may be dropped. If there are any, nothing is picked up."""

    @property
    def last(self) -> int:
        return self.steps + self.terminal


@dataclass(frozen=True, slots=True)
class Machine:
    """A unit in one of its possible parts: forming its own island, or following on one route."""

    name: str
    spec: Generator
    route: int
    forming: bool
    lag: int
    """The steps between its start and its output."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What the nonlinear check has taught about one forming unit, by step."""

    kva: Complexes
    """Losses and the effect of voltage on load: row 0 in its output, row 1 in its negative sequence."""
    angles: Floats
    """Of those two, where known; else NaN."""
    margin: float = 0.0
    start_pu: float = 1.0
    """The voltage at which to start it."""


@dataclass(eq=False)
class Model:
    state: State
    routes: Routes
    horizon: Horizon
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    controls: bool = False
    """Whether taps and voltage set-points may move. Nothing gains by it until there are network rows."""
    daring: float | None = None
    """In a second try for more load: the share by which forming units' limits are overstated."""

    def __post_init__(self) -> None:
        self.circuit, self.feeder = self.state.circuit, self.state.feeder
        self.site = self.feeder.site
        self.program = Program()
        self.step = np.arange(self.horizon.last + 1)
        self.at_s: Floats = np.maximum(self.step - 1.0, 0) * self.site.control.step_s
        self.whole: Bools = (self.step <= self.horizon.whole_steps) | (self.step > self.horizon.steps)
        self.may_shed = np.array([route.source in self.horizon.shedding for route in self.routes.all], bool)
        self.live = self._route_columns()
        self._place_shunts()
        self.powered = self._shunt_columns()
        self.draw, self.peak_draw = self.draw_after(0.0)
        self.machines = self._machines()
        self.forming = np.array([machine.forming for machine in self.machines], bool)
        self.machine_route = np.array([machine.route for machine in self.machines], np.int64)
        self._machine_columns()
        self._control_columns()

    def _switching(self, now: Bools, first: Ints, integer: Bools | bool = True) -> Ints:
        """On-or-off decisions that start as `now` and may change from step `first`."""
        later = (self.step > self.horizon.steps) & (first[:, None] < NEVER)
        free = (self.step >= first[:, None]) | later
        columns = np.where(np.broadcast_to(now[:, None], free.shape), ONE, ZERO)
        rest = columns[free] == ONE
        columns[free] = self.program.variables(0.0, 1.0, rest, np.broadcast_to(integer, free.shape)[free])
        return columns

    def _route_columns(self) -> Ints:
        routes, snapshot = self.routes, self.state.snapshot
        first = np.where(routes.live, NEVER, routes.earliest)
        for k in np.flatnonzero(self.may_shed).tolist():
            route = routes.all[k]
            device = route.switch.name if route.switch else route.source
            if device not in self.feeder.substations and operable(snapshot, device):
                first[k] = 1
        columns = self._switching(routes.live, first)
        for k, route in enumerate(routes.all):
            if route.parent == NO_PARENT:
                if route.earliest and self.state.unit(route.source).mode == "forming":
                    columns[k] = np.where(self.step >= route.earliest, ONE, ZERO)
            elif first[k] == NEVER:
                columns[k] = columns[route.parent]
        return columns

    def _place_shunts(self) -> None:
        """A slot is one shunt on one route."""
        members = [self.feeder.blocks[block].shunts for block in self.routes.block]
        self.slot_route = np.repeat(np.arange(len(members)), [len(shunts) for shunts in members])
        self.slot_shunt = np.array([shunt for shunts in members for shunt in shunts], np.int64)
        snapshot, circuit = self.state.snapshot, self.circuit
        frozen = circuit.mask(frozenset(snapshot.locked) | snapshot.unknown | snapshot.faults)
        self.slot_movable: Bools = (circuit.is_switchable & ~frozen)[self.slot_shunt]
        self.slot_connected: Bools = self.state.connected[self.slot_shunt]
        self.slot_served: Bools = self.slot_connected & self.routes.live[self.slot_route]
        self.slot_is_load: Bools = circuit.is_load[self.slot_shunt]

    def _shunt_columns(self) -> Ints:
        """(31b): a shunt that cannot be switched shares its route's columns."""
        routes, route = self.routes, self.slot_route
        resting = np.array([self._first_pickup(r.source) for r in routes.all], np.int64)
        first = np.maximum(routes.earliest, resting)[route]
        if self.horizon.shedding:
            first = np.where(self.may_shed[route] & (self.slot_served | ~self.slot_is_load), 1, NEVER)
        else:
            inhibited = np.array([bool(routes.inhibited.get(block)) for block in routes.block], bool)[route]
            first[self.slot_is_load & (self.slot_served | inhibited | self._too_big())] = NEVER
        columns = np.where(self.slot_connected[:, None], self.live[route], ZERO)
        own = self.slot_movable
        columns[own] = self._switching(self.slot_served[own], first[own], self.whole)
        return columns

    def _first_pickup(self, source: str) -> int:
        snapshot = self.state.snapshot
        if source in self.feeder.units and not operable(snapshot, source):
            return NEVER
        return 2 if source in snapshot.resting else 1

    def _too_big(self) -> Bools:
        """By slot: loads that all of an island's units together could not take up in one step."""
        room = np.full(len(self.routes), np.inf)
        for source, root in self.routes.roots.items():
            if source in self.feeder.units:
                mine = self.routes.root == root
                reached = set(self.routes.block[mine].tolist())
                units = [unit.spec for unit in self.feeder.units.values() if unit.block in reached]
                room[mine] = sum(step_limits(spec, self.site.control.step_s)[0] for spec in units)
        snapshot, circuit = self.state.snapshot, self.circuit
        now = np.zeros(1)
        first = level(circuit, snapshot, now) * recovery(circuit, snapshot, np.zeros((len(circuit.kva), 1)))
        # Low voltage can take a tenth off a load, so only a clear excess rules one out here.
        return np.asarray(0.9 * (circuit.load_kw * first[:, 0])[self.slot_shunt] > room[self.slot_route])

    def draw_after(self, wait_s: float) -> tuple[Rows, Floats]:
        """By slot and step: the multiple of nominal power, `wait_s` after the step. And by slot, its peak.

        A pickup's cold load decays from its own step.
        """
        circuit, snapshot, shunt = self.circuit, self.state.snapshot, self.slot_shunt
        kept = served_scale(circuit, snapshot, self.at_s + wait_s)[shunt]
        settled = level(circuit, snapshot, self.at_s + wait_s)[shunt] * ~self.slot_served[:, None]
        ages_s = np.tile(self.step * float(self.site.control.step_s) + wait_s, (len(circuit.kva), 1))
        curve = recovery(circuit, snapshot, ages_s)[shunt]
        draw = Rows.of(self.powered, kept * self.slot_served[:, None] + settled * curve[:, :1])
        for lag, change in enumerate(np.diff(curve).T, 1):
            if change.any():
                draw += Rows.of(self.powered[:, np.maximum(self.step - lag, 0)], settled * change[:, None])
        return draw, np.where(self.slot_served, kept.max(1), settled.max(1) * curve.max(1))

    def _machines(self) -> list[Machine]:
        found = []
        longest = self.routes.longest_lag
        for name, unit in self.feeder.units.items():
            mode, lag = self.state.unit(name).mode, start_lag(self.state, name, longest)
            may_follow = name in self.state.following or mode == "following" or startable(self.state, name)
            for k in np.flatnonzero(self.routes.block == unit.block).tolist():
                if self.routes.all[k].source == name:
                    found.append(Machine(name, unit.spec, k, True, lag * (name not in self.state.forming)))
                elif may_follow and (mode or not self.horizon.shedding or self.may_shed[k]):
                    found.append(Machine(name, unit.spec, k, False, lag * (name not in self.state.following)))
        return found

    def _follower_columns(self, machine: Machine) -> tuple[Ints, Ints, Ints]:
        state, name, spec = self.state, machine.name, machine.spec
        running, movable = name in state.following, operable(state.snapshot, name)
        if running and not movable:
            on = self.live[machine.route]
        elif running:
            on = self._switching(np.array([True]), np.array([1 if self.may_shed[machine.route] else NEVER]))[
                0
            ]
        elif state.unit(name).mode:
            on = np.where(self.step > machine.lag, self.live[machine.route], ZERO)
        else:
            first = max(int(self.routes.earliest[machine.route]), 1) + machine.lag
            on = self._switching(np.array([False]), np.array([first]))[0]
        kva = state.following.get(name, 0j)
        fixed = (self.step == 0) | (on == ZERO) | (not movable)
        p, q = (
            self.program.variables(
                np.where(fixed, now, min(low, now, 0)), np.where(fixed, now, max(high, now, 0)), now
            )
            for now, (low, high) in ((kva.real, spec.p_kw), (kva.imag, spec.q_kvar))
        )
        return on, p, q

    def _machine_columns(self) -> None:
        """(8c), (8d): a forming unit gives what its island draws, less what its followers give."""
        shape = (len(self.machines), len(self.step))
        self.on, self.p, self.q = (np.full(shape, ZERO) for _ in range(3))
        for m, machine in enumerate(self.machines):
            if machine.forming:
                self.on[m] = self.live[machine.route]
            else:
                self.on[m], self.p[m], self.q[m] = self._follower_columns(machine)
        self.formers = np.flatnonzero(self.forming)
        former_of_root = np.full(len(self.routes), -1)
        former_of_root[self.machine_route[self.formers]] = np.arange(len(self.formers))
        self.route_former = former_of_root[self.routes.root]
        """By route: its source's index in `formers`, or −1 on the grid."""
        self.machine_former = np.where(self.forming, -1, self.route_former[self.machine_route])
        correction = np.zeros((2, len(self.formers), len(self.step)), complex)
        for f, m in enumerate(self.formers.tolist()):
            if known := self.corrections.get(self.machines[m].name):
                correction[:, f] = known.kva
        self.correction = correction
        kva, on = self.circuit.kva, self.on[self.formers]
        for columns, part in ((self.p, np.real), (self.q, np.imag)):
            given = Rows.of(columns).summed(self.machine_former, len(self.formers))
            columns[self.formers] = self.program.define(
                self.island_total(part(kva)) - given + Rows.of(on, part(correction[0]))
            )

    def island_total(self, by_shunt: Floats, wait_s: float = 0.0) -> Rows:
        """By forming unit and step: the sum of a quantity over what its island draws, `wait_s` later."""
        draw = self.draw_after(wait_s)[0] if wait_s else self.draw
        weighted = draw * by_shunt[self.slot_shunt, None]
        return weighted.summed(self.route_former[self.slot_route], len(self.formers))

    def _control_columns(self) -> None:
        snapshot, moving = self.state.snapshot, (self.step > 0) & self.controls
        self.setpoint = np.full(self.on.shape, ZERO)
        for m in self.formers:
            name, spec = self.machines[m].name, self.machines[m].spec
            low, high = spec.voltage_pu or self.site.limits.voltage_pu
            told = self.state.unit(name)
            start_pu = self.corrections[name].start_pu if name in self.corrections else 1.0
            now = told.voltage_pu if told.mode else min(max(start_pu, low), high)
            self.setpoint[m] = self._setting(now, low, high, moving & operable(snapshot, name), False)
        self.taps: dict[str, Ints] = {}
        for name, index in self.feeder.remote_taps.items():
            regulator = self.feeder.network.regulators[index]
            tap = snapshot.taps.get(name, round(regulator.healthy_tap))
            free = moving & operable(snapshot, name)
            self.taps[name] = self._setting(tap, *regulator.tap_range, free, self.whole)

    def _setting(self, now: float, low: float, high: float, free: Bools, integer: Bools | bool) -> Ints:
        bounds = np.where(free, min(low, now), now), np.where(free, max(high, now), now)
        return self.program.variables(*bounds, now, integer)

    def rated(self, values: list[float]) -> Floats:
        """One figure for each machine, shaped to multiply its steps."""
        return np.array(values, float).reshape(-1, 1)
