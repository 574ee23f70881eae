"""The MILP of Chen, Chen, Wang and Butler-Purry (2018), bus by bus and one scalar row at a time.

Numbers in brackets are the paper's equations. It departs from them only where they cannot be solved, or allow
what OpenDSS refuses; docs/reference/benchmarks.md lists how.
Power is in MW, and U is the square of per-unit voltage.
"""

import math
import time
from collections import defaultdict
from dataclasses import dataclass

import highspy
import numpy as np

from tests.reference.circuit import State, matching
from tests.reference.per_unit import PHASOR, read_branches, read_legs
from tests.reference.replay import cold_factor

U_MAX = 1.2**2
SIDES = 24
LOAD_ANGLES = np.radians(range(-50, 71, 15))
PICKUP_HYSTERESIS = 1.1
"""The planner takes new load only if the stored energy lasts this much longer than the site asks."""


@dataclass
class Answer:
    states: list | None
    """None if no plan was found."""
    optimal: bool
    solver_s: float
    columns: int


def total(terms):
    return sum(terms, highspy.highs_linear_expression())


class Oracle:
    """The model from the state that `replay` has reached.

    `margin` is the share of each limit left for the losses that the model ignores. `free` goes past the
    paper: a forming unit's voltage is a decision, and a black-start unit may follow instead.
    """

    def __init__(self, replay, horizon, margin=0.0, free=False):
        self.now, self.circuit, self.site = replay, replay.circuit, replay.site
        self.margin, self.free, self.steps = margin, free, range(1, horizon + 1)
        self.present = replay.reading or replay.circuit.solve(replay.state)
        self.h = highspy.Highs()
        self.h.silent()
        self.h.setOptionValue("threads", 1)  # as the planner: HiGHS refuses a second count in one process
        self.branches = list(read_branches(self.circuit))
        self.legs = {name: read_legs(self.circuit, name) for name in self.circuit.named("load", "capacitor")}
        cold = max([curve.factor for curve in replay.curves.values()], default=1)
        self.demand = cold * sum(abs(leg.fixed + leg.slope) for legs in self.legs.values() for leg in legs)
        self.big = 1.5 * self.demand
        self.p_in, self.q_in = defaultdict(list), defaultdict(list)

        self.energisation()
        self.topology()
        self.voltage_limits()
        self.line_flow()
        self.loads()
        self.substations()
        self.units()
        self.power_balance()

    def require(self, *rows):
        for row in rows:
            columns, values = row.unique_elements()
            kept = abs(values) > 1e-9  # HiGHS refuses what is left of a cosine of 90 degrees
            self.h.addRow(*row.bounds, kept.sum(), columns[kept], values[kept])

    def real(self, low=-math.inf, high=math.inf):
        return self.h.addVariable(low, high)

    def status(self, on_now, possible=True):
        """A binary for each step, after the present one. What is on stays on: (29b), (30c), (31c)."""
        x = [self.real(on_now, on_now)]
        for _ in self.steps:
            x.append(self.h.addIntegral(0, 1 if possible or on_now else 0))
            self.require(x[-1] >= x[-2])
        return x

    def inject(self, bus, phase, t, p, q):
        self.p_in[bus, phase, t].append(p)
        self.q_in[bus, phase, t].append(q)

    def within_circle(self, p, q, radius):
        for angle in np.arange(SIDES) * 2 * math.pi / SIDES:
            self.require(math.cos(angle) * p + math.sin(angle) * q <= math.cos(math.pi / SIDES) * radius)

    def energisation(self):
        """The binaries, with the initial state and the failures (22), and (29a), (31a), (31b), (33d)."""
        circuit, now = self.circuit, self.now
        lost = now.faulted | {circuit.block_of[name] for name in circuit.substations - now.state.substations}
        self.block = {
            k: self.status(k in now.feeds, k not in lost) for k in sorted({*circuit.block.values()})
        }
        self.forming, self.following, self.load = {}, {}, {}
        for name, unit in circuit.units.items():
            usable = unit.available and name not in now.failed
            forms = usable and unit.black_start and circuit.block_of[name] not in now.feeds
            self.forming[name] = self.status(name in now.state.forming, forms)
            follows = usable and (self.free or not unit.black_start)
            self.following[name] = self.status(name in now.state.following, follows)
            for t in self.steps:
                self.require(self.forming[name][t] + self.following[name][t] <= self.live(name)[t])
        for name in self.legs:
            self.load[name] = self.live(name)
            if name in circuit.switchable:
                self.load[name] = self.status(name in now.served, name not in now.failed)
                self.require(*(self.load[name][t] <= self.live(name)[t] for t in self.steps))
        for rule in self.site.precedence:
            for first in sorted(matching(self.load, rule.first)):
                for then in sorted(matching(self.load.keys() - now.served, rule.then)):
                    self.require(*(self.load[then][t] <= self.load[first][t] for t in self.steps))

    def live(self, name):
        return self.block[self.circuit.block_of[name]]

    def topology(self):
        """(32), (33): a block that comes up has exactly one feeding switch or one source."""
        circuit, now, count = self.circuit, self.now, len(self.block)
        feeders, self.closed = defaultdict(list), {}
        depth = {k: self.real(0, count) for k in self.block}
        grid = {k: sources[0] in circuit.substations for k, sources in now.feeds.items()}
        self.on_grid = {k: self.real(0, grid.get(k, 1)) for k in self.block}
        for name in sorted(circuit.switches):
            ends, phases = circuit.ends[name], set(circuit.elements[name].nodes[0])
            arcs = [self.status(name in now.state.closed and ends[0] in now.feeds, possible=False)]
            for tail, head in (ends, ends[::-1]):
                needed = {n for bus, k in circuit.block.items() if k == head for n in circuit.bus_phases[bus]}
                if head in now.feeds or head == tail or not needed <= phases:
                    continue
                arcs.append(arc := self.status(False))
                feeders[head].append(arc)
                lag = int(self.site.control.one_block_per_step)
                self.require(*(arc[t] <= self.block[tail][t - lag] for t in self.steps))
                self.require(self.on_grid[head] <= self.on_grid[tail] + 1 - arc[-1])
                if not lag:  # a ring of dead blocks must not feed itself
                    self.require(depth[head] >= depth[tail] + 1 - (count + 1) * (1 - arc[-1]))
            self.closed[name] = [total(arc[t] for arc in arcs) for t in (0, *self.steps)]
        for name, forming in self.forming.items():
            feeders[circuit.block_of[name]].append(forming)
            self.require(self.on_grid[circuit.block_of[name]] <= 1 - forming[-1])
        for k in self.block:
            for t in self.steps:
                if k not in now.feeds:
                    self.require(self.block[k][t] == total(feeder[t] for feeder in feeders[k]))

    def voltage_limits(self):
        """(20), eased to the healthy voltage where that is worse and a substation feeds the bus."""
        circuit, self.u = self.circuit, {}
        for bus, phases in circuit.bus_phases.items():
            for phase in phases:
                node, k = f"{bus}.{phase}", circuit.block[bus]
                low, high = self.site.limits.voltage_pu
                healthy = circuit.healthy.voltage_pu.get(node, 1)
                eased = max(low**2 - healthy**2, 0)
                low += self.margin / 5
                if node in self.present.voltage_pu:
                    low = min(low, max(self.present.voltage_pu[node], self.site.limits.voltage_pu[0]))
                for t in self.steps:
                    u = self.u[bus, phase, t] = self.real(0, U_MAX)
                    self.require(u <= (high - self.margin / 10) ** 2 * self.block[k][t])
                    self.require(u >= low**2 * self.block[k][t] - eased * self.on_grid[k])

    def line_flow(self):
        """(8a), (8b), (9) and (19)."""
        for branch in self.branches:
            i, j = branch.buses
            for t in self.steps:
                x = self.closed.get(branch.name, self.live(branch.name))[t]
                p, q = ([self.real(-self.big, self.big) for _ in branch.phases] for _ in "pq")
                for row, phase in enumerate(branch.phases):
                    z = branch.z[row]
                    drop = total(2 * z[n].real * p[n] + 2 * z[n].imag * q[n] for n in range(len(z)))
                    gap = branch.ratio**2 * self.u[i, phase, t] - self.u[j, phase, t] - drop
                    if branch.name in self.closed:
                        self.require(gap <= U_MAX * (1 - x), gap >= -U_MAX * (1 - x))
                    else:
                        self.require(gap == 0)
                    self.capacity(branch, p[row], q[row], x, self.u[i, phase, t])
                    self.inject(i, phase, t, -1 * p[row], -1 * q[row])
                    self.inject(j, phase, t, p[row], q[row])

    def capacity(self, branch, p, q, x, u):
        """The paper's box, made round where the rating is below a phase's share of all demand."""
        amps = self.circuit.rating_a.get(branch.name, math.inf)
        amps = max(amps, self.circuit.healthy.amps.get(branch.name, 0)) * (1 - self.margin)
        amps = max(amps, 1.01 * self.present.amps.get(branch.name, 0))
        mva = min(amps * self.circuit.base_v[branch.buses[0]] / 1e6, self.big)
        self.require(p <= mva * x, p >= -mva * x, q <= mva * x, q >= -mva * x)
        if mva < self.demand / len(branch.phases):
            self.within_circle(p, q, mva * (0.5 + 0.5 * u))

    def product(self, x, u):
        """x × U: (16c), (16d)."""
        y = self.real(0, U_MAX)
        self.require(y <= U_MAX * x, u - y >= 0, u - y <= U_MAX * (1 - x))
        return y

    def multiples(self, name, t):
        """Pairs (c, x) whose c × x add up to the load's multiple of nominal at step t, cold load included."""
        now, x = self.now, self.load[name]
        if name not in now.curves or (name in now.served and name not in now.back_at):
            return [(1, x[t])]
        if name in now.served:
            return [
                (cold_factor(now.curves[name], (now.number + t - now.back_at[name]) * now.step_min), x[t])
            ]
        by_age = [0, *(cold_factor(now.curves[name], age * now.step_min) for age in range(t))]
        return [(change, x[t - age]) for age, change in enumerate(np.diff(by_age)) if abs(change) > 1e-6]

    def loads(self):
        """(16) and (18)."""
        for name, legs in self.legs.items():
            bus = self.circuit.elements[name].buses[0]
            for t in self.steps:
                multiples = self.multiples(name, t)
                on = total(c * x for c, x in multiples)
                for leg in legs:
                    u = total(self.u[bus, phase, t] for phase in leg.phases) * (1 / len(leg.phases))
                    y = total(c * self.product(x, u) for c, x in multiples if leg.slope)
                    for phase, share in leg.shares().items():
                        fixed, slope = -share * leg.fixed, -share * leg.slope
                        p, q = fixed.real * on + slope.real * y, fixed.imag * on + slope.imag * y
                        self.inject(bus, phase, t, p, q)

    def substations(self):
        for name in sorted(self.now.state.substations):
            bus = self.circuit.elements[name].buses[0]
            for phase in self.circuit.bus_phases[bus]:
                for t in self.steps:
                    self.require(
                        self.u[bus, phase, t] == self.circuit.healthy.voltage_pu[f"{bus}.{phase}"] ** 2
                    )
                    self.inject(bus, phase, t, self.real(), self.real())

    def units(self):
        self.set_point, self.dispatch = {}, {}
        for name, unit in self.circuit.units.items():
            bus, size = self.circuit.unit_bus[name], max(map(abs, (*unit.p_kw, *unit.q_kvar))) / 1000
            on = [a + b for a, b in zip(self.forming[name], self.following[name], strict=True)]
            output = [self.now.output.get(name, 0j).real / 1000]
            for t in self.steps:
                p, q = self.dispatch[name, t] = self.switched(self.following[name][t], size)
                for phase in PHASOR:  # (27e)
                    self.inject(bus, phase, t, p * (1 / 3), q * (1 / 3))
                if unit.black_start:
                    phases = self.forming_source(unit, bus, t, size)
                    p, q = p + total(s[0] for s in phases), q + total(s[1] for s in phases)
                self.unit_limits(unit, p, q, output[-1], on[t], on[t - 1])
                if 0 < unit.p_kw[0] <= self.largest_rise_kw(unit):  # (27c), from its first step
                    self.require(p >= unit.p_kw[0] / 1000 * self.following[name][t])
                output.append(p)
            if unit.energy_kwh:
                self.stored_energy(unit, output[1:])

    def largest_rise_kw(self, unit):
        return min(unit.max_load_step * unit.p_kw[1], (unit.ramp_kw_per_min or math.inf) * self.now.step_min)

    def switched(self, x, size):
        p, q = self.real(), self.real()
        self.require(p <= size * x, p >= -size * x, q <= size * x, q >= -size * x)
        return p, q

    def forming_source(self, unit, bus, t, size):
        """(22a): a balanced voltage behind each phase's own output."""
        x = self.forming[unit.name][t]
        low, high = unit.voltage_pu or self.site.limits.voltage_pu
        if not self.free:
            low = high = min(max(1, low), high)
        u = self.set_point[unit.name, t] = self.real(low**2, high**2)
        phases = [self.switched(x, size) for _ in PHASOR]
        for phase, (p, q) in zip(PHASOR, phases, strict=True):
            self.inject(bus, phase, t, p, q)
            gap = self.u[bus, phase, t] - u
            self.require(gap <= U_MAX * (1 - x), gap >= -U_MAX * (1 - x))
        if unit.max_unbalance < 1:
            self.current_unbalance(unit.max_unbalance * (1 - self.margin), phases, size)
        return phases

    def current_unbalance(self, limit, phases, size):
        """(24), (26). As in the appendix, binaries choose the facet that stands for the positive sequence."""
        turned = list(zip(PHASOR.values(), phases, strict=True))
        p_negative = total(a.real * p - a.imag * q for a, (p, q) in turned)
        q_negative = total(a.imag * p + a.real * q for a, (p, q) in turned)
        p, q = total(s[0] for s in phases), total(s[1] for s in phases)
        positive, facets = self.real(0, 2 * size), [self.h.addBinary() for _ in LOAD_ANGLES]
        self.require(total(facets) == 1)
        for angle, chosen in zip(LOAD_ANGLES, facets, strict=True):
            self.require(positive <= math.cos(angle) * p + math.sin(angle) * q + 4 * size * (1 - chosen))
        self.within_circle(p_negative, q_negative, limit * positive)

    def unit_limits(self, unit, p, q, p_before, on, was_on):
        """(21), (27), (28). The minimum holds from the unit's second step."""
        mw = (1 - max(self.margin, self.site.unit_margin)) / 1000
        floor = unit.p_kw[0] / 1000 + self.margin * abs(unit.p_kw[0]) / 1000
        self.require(p <= unit.p_kw[1] * mw * on, p >= floor * (was_on if floor > 0 else on))
        self.require(q >= unit.q_kvar[0] * mw * on, q <= unit.q_kvar[1] * mw * on)
        self.require(p - p_before <= unit.max_load_step * unit.p_kw[1] * mw)
        if unit.ramp_kw_per_min:
            ramp = unit.ramp_kw_per_min * self.now.step_min * mw
            self.require(p - p_before <= ramp, p - p_before >= -ramp)
        if unit.kva:
            self.within_circle(p, q, unit.kva * mw)

    def stored_energy(self, unit, outputs):
        """Each step's output, held for `sustain_min`, fits above the floor after what was used so far."""
        used = used_before = self.now.used_kwh.get(unit.name, 0) / 1000
        minutes = max(self.site.islands.sustain_min, self.now.step_min)
        least_used, room = used, (1 - unit.soc) * unit.energy_kwh / 1000
        for p in outputs:
            least_used = least_used + p * (unit.efficiency * self.now.step_min / 60)
            self.require(least_used >= -room * (1 - self.margin))
            drawn = self.real()
            self.require(drawn >= p * (1 / unit.efficiency), drawn >= p * unit.efficiency)
            usable = (unit.soc - unit.min_soc) * unit.energy_kwh * (1 - self.margin) / 1000
            self.require(used + drawn * (minutes / 60) <= usable)
            self.require(used_before + drawn * (PICKUP_HYSTERESIS * minutes / 60) <= usable)
            used = used + drawn * (self.now.step_min / 60)

    def power_balance(self):
        """(8c), (8d)."""
        for terms in (*self.p_in.values(), *self.q_in.values()):
            self.require(total(terms) == 0)

    def solve(self, limit_s=60.0, gap=1e-4):
        """Maximise (1), at nominal power."""
        circuit = self.circuit
        self.h.setOptionValue("time_limit", float(limit_s))
        self.h.setOptionValue("mip_rel_gap", gap)
        worth = {name: circuit.weight[name] * kw for name, kw in circuit.load_kw.items()}
        energy = total(kw * self.load[name][t] for name, kw in worth.items() for t in self.steps)
        if self.margin:  # on a second try, keep idle set-points from wandering to where losses are large
            for part in (part for parts in self.dispatch.values() for part in parts):
                size = self.real()
                self.require(size >= part, size >= -1 * part)
                energy = energy - size
        began = time.perf_counter()
        self.h.maximize(energy)
        solver_s = time.perf_counter() - began
        found = self.h.getInfo().primal_solution_status == 2
        optimal = self.h.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return Answer(
            [self.state(t) for t in self.steps] if found else None, optimal, solver_s, self.h.numVariables
        )

    def state(self, t):
        value = self.h.val

        def on(statuses):
            return [name for name, x in statuses.items() if value(x[t]) > 0.5]

        return State(
            closed={*on(self.closed), *(self.circuit.switchable & {*on(self.load)})},
            substations=self.now.state.substations,
            forming={name: round(value(self.set_point[name, t]) ** 0.5, 5) for name in on(self.forming)},
            following={
                name: complex(*(round(1000 * value(part), 2) for part in self.dispatch[name, t]))
                for name in on(self.following)
            },
        )
