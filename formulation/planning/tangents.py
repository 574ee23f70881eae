"""The network limits that a state broke, as rows of the linear flow (7)–(18) that fit any set of routes."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise, takewhile

import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.constraints.network import Tangent, slopes_times
from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.variables import IfBroken, Model, Solution
from ssr.formulation.planning.sensitivities import PER_PU, Sensitivities, excess_scale, severity
from ssr.formulation.powerflow.limits import Violation
from ssr.formulation.powerflow.linear import LinearFlow
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.state.operating_point import Solved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import upstream
from ssr.formulation.tuning import DISTRUST, FAR, ROW_MARGIN, ROWS_PER_CHECK, SERVICE_DOUBT_PU


class Breaches:
    """Each row is the tangent at the solved state, through the value that OpenDSS found.

    The state is column `step` of `solution`. `failures` counts how often each place has failed.
    """

    def __init__(
        self,
        state: State,
        solved: Solved,
        found: list[Violation],
        if_broken: IfBroken,
        solution: Solution,
        step: int,
        failures: Counter[object],
    ) -> None:
        self.state, self.violations, self.if_broken = state, _worst(state, found), if_broken
        flow = LinearFlow(state.circuit, state.point, solved.taps, solved.scale, solved.v)
        self._sensitivities = Sensitivities(flow, self.violations)
        self._slopes: dict[Decisions, list[tuple[Floats, Tangent]]] = {}
        self._rows: dict[Decisions, list[Tangent]] = {}
        places = [(v.kind, *upstream(state.feeds, v.block)) for v in self.violations]
        failures.update(set(places))
        # Far from its limit a tangent errs, as loads turn into impedances, and would cut off sound plans.
        worst = max(map(severity, found))
        trust = 1 - DISTRUST * min(worst, 0.1) * (worst > FAR)
        healthy = Loading.of_model(state.circuit)
        self._anchors = []
        """By violation: its offset, its margin, and the block that must be fed as it was for it to apply."""
        for v, place, (draw, row) in zip(
            self.violations, places, self._sloped(solution.decisions), strict=True
        ):
            offset = (v.value - v.limit) * excess_scale(v) * trust - slopes_times(row, solution)[step]
            margin = (
                PER_PU
                * ROW_MARGIN
                * 4 ** min(failures[place] - 1, 4)
                * (1 if v.kind.endswith("voltage") else 5)
            )
            if (
                v.kind == "undervoltage"
                and failures[place] == 1
                and not healthy.primary[state.circuit.probe_bus[v.index]]
            ):
                offset -= PER_PU * min(SERVICE_DOUBT_PU, v.excess / 2)
            self._anchors.append((offset, margin, _gate(v, draw, healthy, solution, step)))

    def _sloped(self, d: Decisions) -> list[tuple[Floats, Tangent]]:
        """By violation: its slope on each slot's draw, and its row with no offset."""
        if d not in self._slopes:
            draw, *settings = self._sensitivities.slopes(d, d.routes.used_in(self.state))
            by_step = d.by_step(draw)
            self._slopes[d] = [
                (
                    draw[i],
                    Tangent(
                        v.kind, v.element, self.if_broken, by_step[i :: len(draw)], [s[i] for s in settings]
                    ),
                )
                for i, v in enumerate(self.violations)
            ]
        return self._slopes[d]

    def rows(self, model: Model) -> list[Tangent]:
        """`model` is at rest."""
        d = model.decisions
        if d not in self._rows:
            route_of = d.routes.by_block(d.routes.used_in(self.state))
            self._rows[d] = []
            for v, (draw, row), (offset, margin, gate) in zip(
                self.violations, self._sloped(d), self._anchors, strict=True
            ):
                if gate in route_of:
                    row = replace(row, offset=offset, margin=margin, route=route_of[gate])
                    self._rows[d].append(
                        replace(row, when_dead=_when_dead(model, row, draw, gate == v.block))
                    )
        return self._rows[d]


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
    path = d.routes.path(int(d.slot_route[added.argmax()]))
    return d.routes.all[[k for k in path if not d.routes.live[k]][-1]].block


def _regulated(state: State) -> set[int]:
    circuit = state.circuit
    return {int(circuit.branch_block[regulator.branch]) for regulator in circuit.network.regulators}


def _when_dead(model: Model, row: Tangent, draw: Floats, own: bool) -> float:
    """The big-M: the most that a row can be while its route is dead, and so everything beyond it."""
    d, routes = model.decisions, model.decisions.routes
    path = [k for k in routes.path(row.route) if d.free[k].any()]
    if not path and d.now[row.route]:
        return 0.0
    # A dead route has the voltage of the live one that it leaves, unless a regulator lies between them.
    regulated = not _regulated(d.state).isdisjoint(routes.block[path].tolist())
    kept = (
        row.if_broken != "hold" or (row.offset + row.margin + slopes_times(row, model.solution()) <= 0).all()
    )
    if row.kind == "undervoltage" and own and kept and not regulated:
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
    regulated = _regulated(state)
    ranked, implied = [], set()
    for v in sorted(distinct, key=severity, reverse=True):
        if place(v) not in implied:
            ranked.append(v)
        if v.kind == "undervoltage":  # Its row holds for the blocks above it too, as far as a regulator.
            above = takewhile(lambda pair: pair[0] not in regulated, pairwise(upstream(state.feeds, v.block)))
            implied |= {(v.kind, block, place(v)[2]) for _, block in above}
    order, half = {block: i for i, block in enumerate(state.feeds)}, ROWS_PER_CHECK // 2
    return ranked[:half] + sorted(ranked[half:], key=lambda v: order[v.block])[:half]
