"""What a failed check teaches the MILP: corrections to each unit's output, network rows, and cuts."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Literal

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.milp.constraints.network import Cut, Tangent, slopes_times
from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.problem import Problem
from ssr.formulation.milp.variables import Correction, Model, Solution
from ssr.formulation.planning.headroom import spare_kva
from ssr.formulation.planning.sensitivities import PER_PU, Sensitivities, excess_scale, severity
from ssr.formulation.powerflow.check import Checked
from ssr.formulation.powerflow.limits import IDLE_SHARE, NETWORK_KINDS, Violation, negative_sequence
from ssr.formulation.powerflow.linear import LinearFlow
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import upstream
from ssr.formulation.tuning import BACK_OFF, DISTRUST, FAR, ROW_MARGIN, ROWS_PER_CHECK


@dataclass(eq=False)
class _Breaches:
    """Limits that one state broke, linearised there. They hold for any set of routes."""

    state: State
    violations: list[Violation]
    sensitivities: Sensitivities
    if_broken: Literal["clear", "prefer", "hold"]
    margins: list[float]
    anchors: dict[int, tuple[float, int]] = field(default_factory=dict)
    """By violation: its row's offset, and the block that must be live as it was for the row to apply."""


class Lessons:
    def __init__(self, present: Checked) -> None:
        self.present = present
        self.optimism: float | None = None
        self.cuts: dict[Decisions, list[Cut]] = defaultdict(list)
        self.breaches: list[_Breaches] = []
        self._tangents: dict[tuple[Decisions, _Breaches], list[Tangent]] = {}
        self._spare_kva: dict[Decisions, dict[int, float]] = {}
        self._corrections: dict[str, Correction] = defaultdict(Correction)
        self._failures: Counter[object] = Counter()
        self.recentre(present, 0)

    @cached_property
    def _healthy(self) -> Loading:
        return Loading.of_model(self.present.state.circuit)

    def model(self, d: Decisions, controls: bool = False) -> Model:
        state, circuit = d.state, d.circuit
        output = {name: complex(phases.sum()) for name, phases in self.present.output.items()}
        for name in state.forming.keys() - output.keys():
            output[name] = complex(
                circuit.kva @ (state.point.scale * state.fed_by([name])[circuit.shunt_block])
            )
        return Model(
            d, output | state.following, self._corrections, controls or bool(self.breaches), self.optimism
        )

    def problem(self, d: Decisions) -> Problem:
        model = self.model(d)
        if d not in self._spare_kva:
            self._spare_kva[d] = spare_kva(d.routes, self.present)
        tangents = [row for breaches in self.breaches for row in self._rows(model, breaches)]
        return Problem(model, tangents, self.cuts[d], self._spare_kva[d])

    def look_again(self, optimism: float) -> None:
        """Overstate the units' limits, and forget the margins that earlier failures added."""
        self.optimism = optimism
        self._failures.clear()
        for correction in self._corrections.values():
            correction.margin = 0.0

    def recentre(self, checked: Checked, step: int) -> None:
        """Make the MILP's figure for each forming unit exact in this state, from this step on."""
        state, circuit = checked.state, checked.state.circuit
        # What a unit gives into an overloaded or sagging network says little of a state that holds.
        far = [v for v in checked.worse if v.kind in NETWORK_KINDS and severity(v) > FAR]
        if checked.solved and checked.solved.hunting and checked.worse:
            return
        for name in (state.forming.keys() & checked.output) - {state.source_of(v.block) for v in far}:
            fed = state.fed_by([name])
            scale = state.point.scale * fed[circuit.shunt_block]
            given = sum(kva for unit, kva in state.following.items() if fed[state.feeder.units[unit].block])
            unit, phases, known = state.feeder.units[name], checked.output[name], self._corrections[name]
            # The circuit's directions are taken from the substation's first phase, the unit's from its own.
            turn = np.exp(-2j * np.angle(circuit.no_load_v[unit.nodes[0]]))
            true = np.array([phases.sum(), negative_sequence(phases) * turn])
            known.error[step] = true - [circuit.kva @ scale - given, circuit.negative_kva @ scale]
            if abs(true[0]) > IDLE_SHARE * unit.spec.p_kw[1]:
                known.angles[step] = np.angle(true)
            else:
                known.error[step] = np.array([max(known.error[step][0].real, 0), 0j])

    def learn(self, solution: Solution, step: int, checked: Checked) -> None:
        """Make sure that the next solution differs from this one, which failed at column `step`."""
        d, chosen = solution.decisions, solution.live[:, step]
        if checked.solved is None:
            self._back_off(
                solution, step, d.routes.entries(chosen), "the power flow does not converge", BACK_OFF**3
            )
            return
        route_of = dict(zip(d.routes.block[chosen].tolist(), np.flatnonzero(chosen).tolist(), strict=True))
        failed = checked.worse
        if self._retune_start(checked, [v for v in failed if v.block not in route_of]):
            return
        explained = [v for v in failed if v.block in route_of and v.kind != "topology"]
        for v in explained:
            if v.kind == "reach":
                routes, no_load = np.array([route_of[v.block]]), np.zeros(len(d.slot_row), bool)
                self.cuts[d].append(Cut("reach", v.element, routes, no_load, -1.0, d.step > 0))
        self.give_room({v.element for v in explained}, step)
        network = [v for v in explained if v.kind in NETWORK_KINDS]
        self.linearise(solution, step, checked, network, "hold")
        point = checked.state.point
        key = (
            d,
            step,
            point.closed,
            point.scale.tobytes(),
            str((point.forming, point.following, point.taps)),
        )
        self._failures[key] += 1
        if self._failures[key] > 1 or len(explained) < len(failed):
            # Controls hunt in a narrow band of load, and a unit moves on: neither tells of other steps.
            passing = all(v.kind == "hunting" for v in failed) or bool(explained and not network)
            self._back_off(
                solution, step, _culprits(solution, step, failed[0].block), str(failed[0]), BACK_OFF, passing
            )

    def give_room(self, units: set[str], step: int) -> None:
        """A correction fits one state. A unit that fails again at the same step gets a wider margin."""
        for name in units & self._corrections.keys():
            self._failures[name, step] += 1
            if self._failures[name, step] > 1:
                self._corrections[name].margin = min(2 * self._corrections[name].margin + 0.002, 0.3)

    def _retune_start(self, checked: Checked, failed: list[Violation]) -> bool:
        """A unit that is slow to start may need another voltage for its own block. Each has two tries."""
        for v in sorted((v for v in failed if v.kind.endswith("voltage")), key=lambda v: -v.excess):
            if (unit := checked.state.source_of(v.block)) in checked.state.forming:
                self._failures[unit] += 1
                move = np.sign(v.limit - v.value) * (1.1 * v.excess + 1e-3)
                self._corrections[unit].start_pu = float(checked.state.forming[unit] + move)
                return self._failures[unit] <= 2
        return False

    def _back_off(
        self, solution: Solution, step: int, entries: Bools, why: str, share: float, once: bool = False
    ) -> None:
        d, routes = solution.decisions, solution.decisions.routes
        behind = routes.beyond(entries)
        reach = behind | (routes.live & (np.isin(routes.root, routes.root[entries]) | ~entries.any()))
        slots, steps = reach[d.slot_route] & ~d.slot_served, d.step == step + 1 if once else d.step > 0
        kw = float((d.circuit.load_kw[d.slot_shunt] * solution.status[d.slot_row, step])[slots].sum())
        if kw > 0:
            self.cuts[d].append(Cut("check", why, np.flatnonzero(entries), slots, share * kw, steps))
        elif entries.any():
            used = entries | (behind & solution.live[:, step])
            self.cuts[d].append(Cut("check", why, np.flatnonzero(used), slots, -1.0, steps))

    def linearise(
        self,
        solution: Solution,
        step: int,
        checked: Checked,
        found: list[Violation],
        if_broken: Literal["clear", "prefer", "hold"],
    ) -> None:
        """Add the linear flow's tangents at a checked state, each through the value that OpenDSS found."""
        state, solved, d = checked.state, checked.solved, solution.decisions
        if solved is None or not found:
            return
        violations = _worst(state, found)
        flow = LinearFlow(state.circuit, state.point, solved.taps, solved.scale, solved.v)
        places = [(v.kind, *upstream(state.feeds, v.block)) for v in violations]
        self._failures.update(set(places))
        repeats = [min(self._failures[place] - 1, 4) for place in places]
        margins = [
            PER_PU * ROW_MARGIN * 4.0**n * (1 if v.kind.endswith("voltage") else 5)
            for v, n in zip(violations, repeats, strict=True)
        ]
        breaches = _Breaches(state, violations, Sensitivities(flow, violations), if_broken, margins)
        # Far from its limit a tangent errs, as loads turn into impedances, and would cut off sound plans.
        worst = max(map(severity, found))
        trust = 1 - DISTRUST * min(worst, 0.1) if worst > FAR else 1.0
        self.breaches.append(breaches)
        self._rows(self.model(d), breaches, (solution, step, trust))

    def _rows(
        self, model: Model, breaches: _Breaches, at: tuple[Solution, int, float] | None = None
    ) -> list[Tangent]:
        d = model.decisions
        if (d, breaches) in self._tangents:
            return self._tangents[d, breaches]
        rows = self._tangents[d, breaches] = []
        used = d.routes.used_in(breaches.state)
        route_of = dict(zip(d.routes.block[used].tolist(), np.flatnonzero(used).tolist(), strict=True))
        draw, *settings = breaches.sensitivities.slopes(d, used)
        by_step, rest = d.by_step(draw), model.solution()
        for i, v in enumerate(breaches.violations):
            slopes = by_step[i :: len(draw)], tuple(slope[i] for slope in settings)
            if at:
                excess = (v.value - v.limit) * excess_scale(v) * at[2]
                breaches.anchors[i] = (
                    excess - slopes_times(*slopes, at[0])[at[1]],
                    _gate(v, draw[i], self._healthy, *at[:2]),
                )
            offset, gate = breaches.anchors[i]
            if gate in route_of:
                margin, k = breaches.margins[i], route_of[gate]
                row = Tangent(v.kind, v.element, offset, *slopes, k, 0.0, margin, breaches.if_broken)
                rows.append(replace(row, when_dead=_when_dead(model, row, draw[i], rest, gate == v.block)))
        return rows


def _gate(v: Violation, draw: Floats, healthy: Loading, solution: Solution, step: int) -> int:
    """A limit's own block; but for one that was broken before, the pickup that made it worse.

    The check holds such a limit tightly only against load that flows through it.
    """
    d = solution.decisions
    if v.kind == "rating":
        excused = max(v.limit, healthy.amps[v.index]) > d.circuit.rating_a[v.index]
    else:
        low_pu = d.site.limits.voltage_pu[0]
        excused = v.kind == "undervoltage" and min(v.limit, healthy.voltage_pu[v.index]) < low_pu
    added = draw * solution.status[d.slot_row, step] * ~d.routes.live[d.slot_route]
    if not excused or v.block not in d.state.feeds or added.max(initial=0) <= 0:
        return v.block
    return next(
        d.routes.all[k].block
        for k in d.routes.path(int(d.slot_route[added.argmax()]))[::-1]
        if not d.routes.live[k]
    )


def _when_dead(model: Model, row: Tangent, draw: Floats, rest: Solution, own: bool) -> float:
    """The big-M: the most that a row can be while its route is dead, and so everything beyond it."""
    d, routes = model.decisions, model.decisions.routes
    path = [k for k in routes.path(row.route) if d.free[k].any()]
    if not path and d.now[row.route]:
        return 0.0
    # A dead route has the voltage of the live one that it leaves, unless a regulator lies between them.
    regulated = d.circuit.branch_block[[regulator.branch for regulator in d.feeder.network.regulators]]
    kept = (
        row.if_broken != "hold"
        or (row.offset + row.margin + slopes_times(row.by_step, row.settings, rest) <= 0).all()
    )
    if row.kind == "undervoltage" and own and kept and not np.isin(routes.block[path], regulated).any():
        return 0.0
    peak = d.draw.maximum(0).sum(axis=1).reshape(len(d.step), -1).max(axis=0)
    by_route = np.bincount(d.slot_route, np.maximum(draw * peak, 0), len(routes))
    by_block = np.zeros(len(d.feeder.blocks))
    outside = ~routes.beyond(np.arange(len(routes)) == row.route)
    np.maximum.at(by_block, routes.block, by_route * outside)
    most = row.offset + row.margin + by_block.sum()
    for slope, setting in zip(row.settings, model.variables[1:], strict=True):
        low, high = (bound[slope != 0] * slope[slope != 0, None] for bound in setting.bounds)
        most += np.maximum(low, high).max(axis=1).sum()
    return float(most)


def _culprits(solution: Solution, step: int, block: int) -> Bools:
    """The new routes behind which a failure lies; else all the new ones of its source."""
    routes = solution.decisions.routes
    for chosen in (solution.live[:, step], solution.live[:, -1]):
        for k in np.flatnonzero(chosen & (routes.block == block)).tolist():
            own = routes.entries(np.isin(np.arange(len(routes)), routes.path(k)))
            return own if own.any() else routes.entries(chosen & (routes.root == routes.root[k]))
    return routes.entries(solution.live[:, step])


def _worst(state: State, found: list[Violation]) -> list[Violation]:
    """The worst violation of each kind on each phase of each block.

    Some rows bind only while their own block is live, so half are taken from nearest the source.
    """
    circuit = state.circuit

    def place(v: Violation) -> tuple[str, int, int]:
        if v.kind.endswith("voltage"):
            return v.kind, v.block, int(circuit.probe_direction[v.index])
        return v.kind, v.block, v.index - int(circuit.first_conductor[circuit.conductor_branch[v.index]])

    worst = {place(v): v for v in sorted(found, key=severity)}.values()
    # On a balanced network the three phases say the same.
    distinct = {(v.kind, v.block, round(severity(v), 7)): v for v in worst}.values()
    regulated = set(
        circuit.branch_block[[regulator.branch for regulator in circuit.network.regulators]].tolist()
    )
    ranked, implied = [], set()
    for v in sorted(distinct, key=severity, reverse=True):
        if place(v) not in implied:
            ranked.append(v)
        if v.kind == "undervoltage":  # Its row holds for the blocks above it too, as far as a regulator.
            above = takewhile(lambda pair: pair[0] not in regulated, pairwise(upstream(state.feeds, v.block)))
            implied |= {(v.kind, block, place(v)[2]) for _, block in above}
    order, half = {block: i for i, block in enumerate(state.feeds)}, ROWS_PER_CHECK // 2
    return ranked[:half] + sorted(ranked[half:], key=lambda v: order[v.block])[:half]
