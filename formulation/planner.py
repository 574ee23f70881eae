"""One planning cycle: from a snapshot to a plan whose next step is verified."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.milp.readout import states
from ssr.formulation.plan import Plan, Status, Step
from ssr.formulation.planning import unserved as explain
from ssr.formulation.planning.load_shedding import relieve
from ssr.formulation.planning.pacing import one_feeder_only
from ssr.formulation.planning.return_to_normal import returns
from ssr.formulation.planning.search import Found
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.planning.strategy import restore
from ssr.formulation.planning.switching_order import actions_between, make_step
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import NetworkLimits
from ssr.formulation.powerflow.metered import at_nominal_voltage
from ssr.formulation.state.demand import served_scale
from ssr.formulation.state.operating_point import PowerFlow
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import isolated

LONGEST_WAIT_S = 12 * 3600.0
"""Cold load that takes longer than this to ease is not waited for."""


class Planner:
    """Keeps nothing between cycles: one snapshot gives one plan, unless the deadline cuts it short."""

    def __init__(self, feeder: Feeder, flow: PowerFlow, timer: Callable[[], float] = perf_counter) -> None:
        self.feeder, self.flow, self._timer = feeder, flow, timer
        self.circuit = Circuit(feeder)
        self._limits = NetworkLimits(self.circuit)

    def plan(
        self,
        snapshot: Snapshot,
        *,
        horizon: int | None = None,
        whole: bool = False,
        deadline_s: float | None = None,
    ) -> Plan:
        """With `whole`, every step is whole and checked; otherwise those after the first are a forecast."""
        control = self.feeder.site.control
        watch = Stopwatch(self._timer, deadline_s or control.deadline)
        state = State(self.circuit, at_nominal_voltage(self.circuit, self.flow, snapshot))
        cycle = _Cycle(state, watch)
        try:
            plan = cycle.plan(self._limits, self.flow, horizon or control.horizon, whole)
            if paced := one_feeder_only(state, plan):
                cycle = _Cycle(State(self.circuit, paced), watch)
                plan = replace(cycle.plan(self._limits, self.flow, 1, whole), waiting=True)
            return plan
        except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
            return cycle.unchanged("failed", f"the planner failed: {type(error).__name__}: {error}")


class _Cycle:
    def __init__(self, measured: State, watch: Stopwatch) -> None:
        self._measured, self._watch = measured, watch

    def plan(self, limits: NetworkLimits, flow: PowerFlow, horizon: int, whole: bool) -> Plan:
        measured = self._measured
        start = State(measured.circuit, isolated(measured.feeder, measured.snapshot))
        if start.islands != measured.islands or start.following != measured.following:
            # What the units measured no longer holds once this is done, so the rest waits for the next cycle.
            start = State(start.circuit, _unmeasured(start.snapshot))
        with self._watch.stage("check"):
            checker = Checker(limits, flow, start)
        present = checker.present
        disruptive = (
            start.snapshot.units != measured.snapshot.units or (start.served != measured.served).any()
        )
        if disruptive and actions_between(measured, start):
            return self._single(present, "optimal", "isolating a fault")
        if present.solved is None:
            return self._single(present, "failed", "the power flow of the present state does not converge")
        if measured.snapshot.goal == "normal" and (back := self._return(checker)):
            return back
        found = restore(checker, horizon, whole, self._watch)
        if relieved := relieve(checker, found, self._watch):
            cleared = relieved[1]
            reason = "shedding load to clear " + "; ".join(cleared)
            return replace(self._from(relieved[0], checker, 1), reason=reason, relief=cleared)
        return self._from(found, checker, horizon)

    def _return(self, checker: Checker) -> Plan | None:
        """None if the switches and units are already as normal as they can be."""
        present, why = checker.present, ""
        for state in returns(present.state):
            if not actions_between(present.state, state):
                return None
            with self._watch.stage("check"):
                checked = checker.check(state, None)
            # A unit that stays running may lose load here, which is no reason to keep the rest off the grid.
            checked = replace(checked, worse=[v for v in checked.worse if v.kind != "minimum" or v.value < 0])
            if checked.passed:
                return self._single(checked, "optimal", "returning to normal")
            why = why or (str(checked.worse[0]) if checked.solved else "the power flow does not converge")
        return self._single(
            present, "infeasible", f"the normal configuration fails the nonlinear check: {why}"
        )

    def _single(self, checked: Checked, status: Status, reason: str) -> Plan:
        step = make_step(actions_between(self._measured, checked.state), checked.state, checked)
        return self._finished([step], checked.state, status, reason)

    def unchanged(self, status: Status, reason: str) -> Plan:
        return self._finished([make_step((), self._measured, None)], self._measured, status, reason)

    def _from(self, found: Found, checker: Checker, length: int) -> Plan:
        model, values = found.model, found.values
        pairs = states(model, values, model.horizon.steps)
        checks = found.checks or [checker.present]
        steps: list[Step] = []
        for number, (before, after) in enumerate(pairs, 1):
            forecast = {
                model.machines[m].name: complex(values[model.p[m, number]], values[model.q[m, number]])
                for m in model.formers
            }
            actions = actions_between(self._measured if number == 1 else before, after)
            steps.append(
                make_step(actions, after, checks[number - 1] if number <= len(checks) else None, forecast)
            )
        steps += [replace(steps[-1], actions=())] * (length - len(steps))
        last = pairs[-1][1]
        return replace(self._finished(steps, last, found.status, found.reason, found), gap=found.gap)

    def _finished(
        self, steps: list[Step], last: State, status: Status, reason: str, found: Found | None = None
    ) -> Plan:
        measured, site = self._measured, self._measured.feeder.site
        unserved = (
            explain.unserved(last, found.model, found.values, reason) if found else explain.unserved(last)
        )
        sources = Counter(measured.snapshot.demand_from.values())
        demand = {"meter": sources["meter"], "history": sources["history"]}
        demand["model"] = int(measured.circuit.is_load.sum()) - sources.total()
        hopeful = any(left.limit not in ("fault", "held", "no_path") for left in unserved)
        later = any(step.actions for step in steps[1:])
        waiting = _starting(measured) or (later and bool(measured.snapshot.resting))
        waiting = waiting or ((hopeful or steps[-1].restored_kw > steps[0].restored_kw) and _easing(measured))
        timing = self._watch.timing()
        steps[0] = replace(steps[0], timing=timing)
        return Plan(
            site.name,
            status,
            0.0,
            site.control.step_s,
            tuple(steps),
            unserved,
            timing,
            reason,
            (),
            waiting,
            demand,
        )


def _unmeasured(snapshot: Snapshot) -> Snapshot:
    units = {n: replace(u, kva=()) if u.mode == "forming" else u for n, u in snapshot.units.items()}
    return replace(snapshot, units=units)


def _starting(state: State) -> bool:
    return any(unit.ready_in_s is not None for unit in state.snapshot.units.values())


def _easing(state: State) -> bool:
    """Whether served load will fall, or served generation reconnect, by itself."""
    if not state.snapshot.back_s:
        return False
    scale = served_scale(state.circuit, replace(state.snapshot, solar=()), np.array([0.0, LONGEST_WAIT_S]))
    return bool((np.abs(scale[:, 0] - scale[:, 1])[state.served] > 0.005).any())
