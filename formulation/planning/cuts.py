"""What a failed check teaches the MILP: corrections to each unit's output, network rows, and cuts."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.milp.constraints.network import BackOff, NetworkRow, measured
from ssr.formulation.milp.routes import Routes
from ssr.formulation.milp.variables import Correction, Horizon, Model
from ssr.formulation.planning.sensitivities import excess_scale, slopes_of
from ssr.formulation.powerflow.check import Checked
from ssr.formulation.powerflow.limits import IDLE_SHARE, NETWORK_KINDS, Violation, negative_sequence
from ssr.formulation.powerflow.linear import LinearFlow

ROWS_PER_CHECK = 24
ROW_MARGIN = {"undervoltage": 0.01, "overvoltage": 0.01, "rating": 0.05}
"""In per cent. A tangent lies outside its limit, so without a margin the plans would near it for ever."""
BACK_OFF = 0.9
FAR = {"undervoltage": 0.02, "overvoltage": 0.02, "rating": 0.3}
"""The share of a limit by which a state must break it to be unlike any that will hold."""
COLLAPSED_PU, COLLAPSED_TRUST = 0.85, 0.7
"""So low, loads turn into impedances and a tangent would cut off sound plans. It asks only this share."""


class Feedback:
    def __init__(self, present: Checked, routes: Routes, horizon: Horizon) -> None:
        self.corrections: dict[str, Correction] = {}
        self.rows: list[NetworkRow] = []
        self.cuts: list[BackOff] = []
        self.daring: float | None = None
        self._present, self._routes, self._horizon = present, routes, horizon
        self._failures: Counter[tuple[str, object]] = Counter()
        self._seen: set[object] = set()
        self.recentre(present, slice(None))
        standing = [v for v in present.broken if v.kind in NETWORK_KINDS and self._clearable(v)]
        if standing:
            model = self.model()
            self._add_rows(model, model.program.rest, 0, present, standing, standing=True)

    def model(self) -> Model:
        return Model(
            self._present.state, self._routes, self._horizon, self.corrections, bool(self.rows), self.daring
        )

    def dare(self, share: float) -> None:
        """Overstate the units' limits, and forget the margins that earlier failures added."""
        self.daring = share
        self.corrections = {name: replace(old, margin=0.0) for name, old in self.corrections.items()}
        self._failures.clear()

    def _clearable(self, violation: Violation) -> bool:
        feeder, circuit = self._present.state.feeder, self._present.state.circuit
        levers = feeder.units or feeder.remote_taps or (circuit.is_capacitor & circuit.is_switchable).any()
        return bool(levers or (self._horizon.shedding and violation.kind != "overvoltage"))

    def recentre(self, checked: Checked, steps: slice) -> None:
        """Make the MILP's figure for each forming unit exact in this state."""
        state, circuit = checked.state, checked.state.circuit
        # What a unit gives into an overloaded or sagging network says little of a state that holds.
        far = [v for v in checked.worse if v.kind in NETWORK_KINDS and v.excess > FAR[v.kind] * v.limit]
        for name in sorted(state.forming.keys() - {state.source_of(v.block) for v in far}):
            fed = state.fed_by([name])
            scale = state.point.scale * fed[circuit.shunt_block]
            given = sum(kva for unit, kva in state.following.items() if fed[state.feeder.units[unit].block])
            unit, phases = state.feeder.units[name], checked.output[name]
            # The circuit's directions are taken from the substation's first phase, the unit's from its own.
            turn = np.exp(-2j * np.angle(circuit.no_load_v[unit.nodes[0]]))
            true = np.array([phases.sum(), negative_sequence(phases) * turn])
            error = true - [circuit.kva @ scale - given, circuit.negative_kva @ scale]
            idle = abs(true[0]) <= IDLE_SHARE * unit.spec.p_kw[1]
            old = self._correction(name)
            kva, angles = old.kva.copy(), old.angles.copy()
            kva[:, steps] = [[max(error[0].real, 0)], [0]] if idle else error[:, None]
            if not idle:
                angles[:, steps] = np.angle(true)[:, None]
            self.corrections[name] = replace(old, kva=kva, angles=angles)

    def learn(self, model: Model, values: Floats, step: int, checked: Checked) -> None:
        """Make sure that the next solution differs from this failed one."""
        chosen = values[model.live[:, step]] > 0.5
        everywhere = model.step > 0
        if checked.solved is None:
            self._back_off(model, values, step, self._routes.entries(chosen), everywhere, BACK_OFF**3)
            return
        route_of = {int(self._routes.block[k]): int(k) for k in np.flatnonzero(chosen)}
        failed = checked.worse or checked.broken
        if self._retune_start(checked, [v for v in failed if v.block not in route_of]):
            return
        explained = [v for v in failed if v.block in route_of and v.kind != "topology"]
        units = {v.element for v in explained if v.kind not in NETWORK_KINDS}
        for name in units:
            self._failures[name, step] += 1
        self._widen_margins(units, step)
        network = [v for v in explained if v.kind in NETWORK_KINDS]
        if network:
            self._add_rows(model, values, step, checked, network, standing=not checked.worse)
        point = checked.state.point
        key = (step, point.closed, point.scale.tobytes(), str((point.forming, point.following, point.taps)))
        if checked.worse and (key in self._seen or len(explained) < len(failed)):
            # Controls hunt in a narrow band of load, which says nothing of other steps.
            passing = all(v.kind == "hunting" for v in failed) or (explained and not network)
            steps = model.step == step if passing else everywhere
            self._back_off(model, values, step, self._culprits(model, values, step, failed), steps, BACK_OFF)
        self._seen.add(key)

    def _retune_start(self, checked: Checked, failed: list[Violation]) -> bool:
        """A unit that is slow to start may need another voltage for its own block. Each has two tries."""
        retuned = False
        for v in sorted((v for v in failed if v.kind.endswith("voltage")), key=lambda v: -v.excess):
            source = checked.state.source_of(v.block)
            if source in checked.state.forming and not retuned:
                self._failures[source, "start"] += 1
                retuned = self._failures[source, "start"] <= 2
                start_pu = checked.state.forming[source] + np.sign(v.limit - v.value) * (
                    1.1 * v.excess + 1e-3
                )
                self.corrections[source] = replace(self._correction(source), start_pu=float(start_pu))
        return retuned

    def _correction(self, unit: str) -> Correction:
        shape = (2, self._horizon.last + 1)
        return self.corrections.get(unit) or Correction(np.zeros(shape, complex), np.full(shape, np.nan))

    def _widen_margins(self, units: set[str], step: int) -> None:
        """A correction fits one state. A unit that fails again at the same step is given more room."""
        for name in units & self.corrections.keys():
            if self._failures[name, step] > 1:
                old = self.corrections[name]
                self.corrections[name] = replace(old, margin=min(2 * old.margin + 0.002, 0.3))

    def _culprits(self, model: Model, values: Floats, step: int, failed: list[Violation]) -> Bools:
        """The new routes behind which the worst failure lies; else all the new ones of its source."""
        routes = self._routes
        for at in (step, model.horizon.last):
            chosen = values[model.live[:, at]] > 0.5
            there = np.flatnonzero(chosen & (routes.block == failed[0].block))
            if len(there):
                on_path = np.zeros_like(chosen)
                on_path[routes.path(int(there[0]))] = True
                own = routes.entries(on_path)
                return own if own.any() else routes.entries(chosen & (routes.root == routes.root[there[0]]))
        return routes.entries(values[model.live[:, step]] > 0.5)

    def _back_off(
        self, model: Model, values: Floats, step: int, entries: Bools, steps: Bools, share: float
    ) -> None:
        routes = self._routes
        behind = routes.beyond(entries)
        reach = behind | (routes.live & (np.isin(routes.root, routes.root[entries]) | ~entries.any()))
        slots = reach[model.slot_route] & ~model.slot_served
        kw = float((model.circuit.load_kw[model.slot_shunt] * values[model.powered[:, step]])[slots].sum())
        if kw > 0:
            self.cuts.append(BackOff(np.flatnonzero(entries), slots, share * kw, steps))
        elif entries.any():
            used = entries | (behind & (values[model.live[:, step]] > 0.5))
            self.cuts.append(BackOff(np.flatnonzero(used), slots, -1.0, steps))

    def _add_rows(
        self,
        model: Model,
        values: Floats,
        step: int,
        checked: Checked,
        found: list[Violation],
        standing: bool,
    ) -> None:
        """Each row is the linear flow's tangent at the checked state, through OpenDSS's value."""
        state, solved = checked.state, checked.solved
        if solved is None:
            return
        chosen = values[model.live[:, step]] > 0.5
        route_of = {int(self._routes.block[k]): int(k) for k in np.flatnonzero(chosen)}
        violations = _worst(model, found, route_of)
        flow = LinearFlow(state.circuit, state.point, solved.taps, solved.scale, solved.v)
        slopes = slopes_of(model, flow, chosen, violations)
        here = measured(model, slopes).at(values)[:, step]
        collapsed = any(
            v.kind == "undervoltage" and v.value < min(COLLAPSED_PU, v.limit - 0.1) for v in found
        )
        for place in {(v.kind, route_of[v.block]) for v in violations}:
            self._failures[place] += 1
        for violation, slope, value in zip(violations, slopes, here, strict=True):
            route = route_of[violation.block]
            margin = ROW_MARGIN[violation.kind] * 2.0 ** min(self._failures[violation.kind, route] - 1, 6)
            excess = (violation.value - violation.limit) * excess_scale(violation)
            offset = excess * (COLLAPSED_TRUST if collapsed else 1) - value
            self.rows.append(
                NetworkRow(violation.kind, violation.element, route, slope, offset, margin, standing)
            )


def _worst(model: Model, found: list[Violation], route_of: dict[int, int]) -> list[Violation]:
    """The worst violation of each kind on each phase of each block.

    A row binds only while its own block is live, so blocks nearer the source come first.
    """
    circuit, routes = model.circuit, model.routes

    def place(v: Violation) -> tuple[str, int, int]:
        if v.kind == "rating":
            return v.kind, v.block, v.index - int(circuit.first_conductor[circuit.conductor_branch[v.index]])
        return v.kind, v.block, int(circuit.probe_direction[v.index])

    ranked = sorted(found, key=lambda v: v.excess / v.limit)
    worst = sorted({place(v): v for v in ranked}.values(), key=lambda v: -v.excess / v.limit)
    if len(worst) <= ROWS_PER_CHECK:
        return worst
    half = ROWS_PER_CHECK // 2
    nearest = sorted(worst[half:], key=lambda v: _new_depth(routes, route_of[v.block]))
    return worst[:half] + nearest[:half]


def _new_depth(routes: Routes, k: int) -> int:
    return sum(not routes.live[step] for step in routes.path(k))
