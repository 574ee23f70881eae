"""What a failed check teaches the MILP: corrections to each unit's output, network rows, and cuts."""

from collections import Counter, defaultdict

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.milp.constraints.network import Cut
from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.problem import Problem
from ssr.formulation.milp.variables import Correction, IfBroken, Model, Solution
from ssr.formulation.planning.headroom import spare_kva
from ssr.formulation.planning.sensitivities import severity
from ssr.formulation.planning.tangents import Breaches
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import IDLE_SHARE, NETWORK_KINDS, Violation, negative_sequence
from ssr.formulation.tuning import BACK_OFF, FAR

NO_SOLUTION = "the power flow does not converge"


class Lessons:
    def __init__(self, checker: Checker) -> None:
        self._checker, self._present = checker, checker.present
        self.optimism: float | None = None
        self.cuts: dict[Decisions, list[Cut]] = defaultdict(list)
        self.breaches: list[Breaches] = []
        self._spare_kva: dict[Decisions, dict[int, float]] = {}
        self._corrections: dict[str, Correction] = defaultdict(Correction)
        self._failures: Counter[object] = Counter()
        self.recentre(checker.present, 0)

    def model(self, d: Decisions) -> Model:
        state, circuit = d.state, d.circuit
        output = {name: complex(phases.sum()) for name, phases in self._present.output.items()}
        for name in state.forming.keys() - output.keys():
            drawn = state.point.scale * state.fed_by([name])[circuit.shunt_block]
            output[name] = complex(circuit.kva @ drawn)
        return Model(d, output | state.following, self._corrections, bool(self.breaches), self.optimism)

    def problem(self, d: Decisions) -> Problem:
        model = self.model(d)
        if d not in self._spare_kva:
            self._spare_kva[d] = spare_kva(d.routes, self._present)
        tangents = [row for breaches in self.breaches for row in breaches.rows(model)]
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
        d, chosen, failed = solution.decisions, solution.live[:, step], checked.worse
        if checked.solved is None:
            self._back_off(solution, step, d.routes.entries(chosen), ("check", NO_SOLUTION), BACK_OFF**3)
            return
        route_of = d.routes.by_block(chosen)
        if self._retune_start(checked, [v for v in failed if v.block not in route_of]):
            return
        explained = [v for v in failed if v.block in route_of and v.kind != "topology"]
        for v in explained:
            if v.kind == "reach":
                routes, no_load = np.array([route_of[v.block]]), np.zeros(len(d.slot_row), bool)
                self.cuts[d].append(Cut("reach", v.element, routes, no_load, -1.0, d.step > 0))
        self._give_room({v.element for v in explained}, step)
        network = [v for v in explained if v.kind in NETWORK_KINDS]
        self._linearise(solution, step, checked, network, "hold")
        point, first = checked.state.point, failed[0]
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
            why = (
                ("check", str(first))
                if first.kind in ("hunting", "topology")
                else (first.kind, first.element)
            )
            self._back_off(solution, step, _culprits(solution, step, first.block), why, BACK_OFF, passing)

    def press(self, solution: Solution, checked: Checked, kinds: set[str] | None = None) -> bool:
        """Press the MILP to clear the limits that stand broken in a first step. Return whether any do.

        `kinds` are those that it believed it had cleared.
        """
        state, urgent = checked.state, self._checker.must_relieve(checked)
        banks = state.circuit.is_capacitor & state.circuit.is_switchable
        levers = bool(state.feeder.units or state.feeder.remote_taps or banks.any())
        broken = [
            v for v in dict.fromkeys(urgent + checked.broken * levers) if kinds is None or v.kind in kinds
        ]
        network = [v for v in broken if v.kind in NETWORK_KINDS]
        pressing = {*urgent, *(v for v in network if state.source_of(v.block) in state.forming)}
        self._linearise(solution, 0, checked, [v for v in network if v in pressing], "clear")
        self._linearise(solution, 0, checked, [v for v in network if v not in pressing], "prefer")
        if kinds:
            self._give_room({v.element for v in broken}, 0)
        return bool(broken)

    def _linearise(
        self, solution: Solution, step: int, checked: Checked, found: list[Violation], if_broken: IfBroken
    ) -> None:
        if checked.solved and found:
            self.breaches.append(
                Breaches(checked.state, checked.solved, found, if_broken, solution, step, self._failures)
            )

    def _give_room(self, units: set[str], step: int) -> None:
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
        self,
        solution: Solution,
        step: int,
        entries: Bools,
        why: tuple[str, str],
        share: float,
        once: bool = False,
    ) -> None:
        d, routes = solution.decisions, solution.decisions.routes
        behind = routes.beyond(entries)
        reach = behind | (routes.live & (np.isin(routes.root, routes.root[entries]) | ~entries.any()))
        slots, steps = reach[d.slot_route] & ~d.slot_served, d.step == step + 1 if once else d.step > 0
        kw = float((d.circuit.load_kw[d.slot_shunt] * solution.status[d.slot_row, step])[slots].sum())
        if kw > 0:
            self.cuts[d].append(Cut(*why, np.flatnonzero(entries), slots, share * kw, steps))
        elif entries.any():
            used = entries | (behind & solution.live[:, step])
            self.cuts[d].append(Cut(*why, np.flatnonzero(used), slots, -1.0, steps))


def _culprits(solution: Solution, step: int, block: int) -> Bools:
    """The new routes behind which a failure lies; else all the new ones of its source."""
    routes = solution.decisions.routes
    for chosen in (solution.live[:, step], solution.live[:, -1]):
        for k in np.flatnonzero(chosen & (routes.block == block)).tolist():
            own = routes.entries(np.isin(np.arange(len(routes)), routes.path(k)))
            return own if own.any() else routes.entries(chosen & (routes.root == routes.root[k]))
    return routes.entries(solution.live[:, step])
