"""One estimate of demand, from the model, the meters and the flows that switches and substations report."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.estimation.allocation import Allocated, Allocation, Positions
from ssr.formulation.estimation.metered import at_nominal_voltage
from ssr.formulation.estimation.readings import impossible
from ssr.formulation.feeder.circuit import Circuit, summed
from ssr.formulation.feeder.conditions import Conditions, Witnessed
from ssr.formulation.powerflow.checked import positions
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.nodal import unexplained
from ssr.formulation.powerflow.overloads import by_key, measured_breaches
from ssr.formulation.powerflow.settling import starting_point
from ssr.formulation.state.demand import by_shunt
from ssr.formulation.state.operating_point import PowerFlow, Solved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Measurement, Snapshot

STUCK_TAPS = 3
"""A regulator found further than this from where its control would put it is not under that control."""
MOST_SOLVES, AGREED = 2, 0.004


@dataclass(frozen=True, eq=False)
class Estimate:
    state: State
    """The snapshot with the estimated demand, on the circuit as it was measured."""
    demand: Mapping[str, int]
    """How many loads' demand came from each source."""
    overloads: Mapping[str, str]
    set_aside: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class _Known:
    """What is known after some of the measurements."""

    circuit: Circuit
    demand: Mapping[str, float]
    controls: Mapping[str, float] = field(default_factory=dict)
    overloads: Mapping[str, str] = field(default_factory=dict)
    set_aside: Mapping[str, str] = field(default_factory=dict)
    """These two are of the last measurement alone."""


class Estimator:
    """Its result depends only on the snapshot. It keeps the last cycle's work, to use it again."""

    def __init__(self, circuit: Circuit, flow: PowerFlow) -> None:
        self._circuit, self._flow = circuit, flow
        self._done: list[tuple[object, _Known]] = []

    def estimate(self, snapshot: Snapshot) -> Estimate:
        circuit = self._circuit
        snapshot = at_nominal_voltage(circuit, self._flow, snapshot)
        known, metered = _Known(circuit, snapshot.demand), circuit.mask(frozenset(snapshot.demand_from))
        measurements = [*snapshot.measured_before, *filter(None, [snapshot.measured])]
        done: list[tuple[object, _Known]] = []
        asked = (snapshot.demand, frozenset(snapshot.demand_from))
        for number, measured in enumerate(measurements if circuit.feeder.site.demand.scada else ()):
            present = measured is snapshot.measured
            start = {**measured.controls, **snapshot.controls} if present else measured.controls
            key = (asked, measurements[: number + 1], start, present)
            kept = next((kept for old, kept in self._done if old == key), None)
            known = kept or self._with(known, measured, start, metered, present)
            done.append((key, known))
        self._done = done
        controls = {**known.controls, **snapshot.controls}
        state = State(known.circuit, replace(snapshot, demand=known.demand, controls=controls))
        return Estimate(state, _sources(state), known.overloads, known.set_aside)

    def _with(
        self, known: _Known, measured: Measurement, start: Mapping[str, float], metered: Bools, present: bool
    ) -> _Known:
        """What earlier measurements gave shares out each zone of this one."""
        old = known.circuit.conditions
        circuit = self._circuit.under(Conditions(old.leg_va))
        set_aside = impossible(circuit, measured.flows)
        flows = {name: flow for name, flow in measured.flows.items() if name not in set_aside}
        state = State(circuit, _as_it_stood(measured, known.demand, {**known.controls, **start}))
        if not state.feeds:
            return replace(known, overloads={}, set_aside=set_aside)
        allocation = Allocation(circuit, state.point, _standing(state), flows, metered)
        solves = MOST_SOLVES if present or not _known_already(state, measured) else 0
        found, fitted = self._allocated(state, allocation, solves)
        if found is None:
            unsolved = dict.fromkeys(flows, "the model has no solution with its flow")
            return replace(known, overloads={}, set_aside=set_aside | unsolved)
        new, set_aside = fitted.circuit.conditions, set_aside | allocation.set_aside
        standing = positions(fitted, found.solved)
        v, taps = found.solved.v, found.solved.taps
        plain = not (state.forming or state.following or measured.back_s)
        joined = Conditions(
            leg_va=new.leg_va,
            source_scale={**old.source_scale, **new.source_scale},
            held=new.held | (old.held - standing.keys()),
            gauges=(old.gauges - set_aside.keys()) | new.gauges,
            estimated=old.estimated | new.estimated,
            witnessed=Witnessed(measured.closed, measured.live_substations, v, taps) if plain else None,
        )
        scale = np.where(circuit.is_capacitor, found.solved.scale, fitted.point.scale)
        breaches = (
            measured_breaches(Loading.of(fitted.circuit, fitted.point, found.solved), scale)
            if present
            else []
        )
        return _Known(
            self._circuit.under(joined),
            fitted.snapshot.demand,
            {**known.controls, **standing},
            by_key(circuit.feeder, breaches),
            set_aside,
        )

    def _allocated(
        self, state: State, allocation: Allocation, solves_left: int
    ) -> tuple[Allocated | None, State]:
        """OpenDSS then solves the result, and it is done again until the two agree."""
        circuit, held = state.circuit, frozenset[str]()
        extra_a = np.zeros(circuit.nodes, complex)
        while True:
            if (found := allocation.fit()) is None:
                return None, state
            fitted = _fitted(state, found, held)
            solved = self._settled(fitted) if solves_left else None
            if solved and (stuck := _stuck(state.snapshot, positions(fitted, solved))):
                held |= stuck
                fitted = _fitted(state, found, held)
                solved = self._settled(fitted)
            if solved is None or solved.hunting:
                return found, fitted
            before_a, extra_a = extra_a, unexplained(fitted.circuit, fitted.point, solved)
            apart = np.abs(solved.v * (extra_a - before_a)).sum() / (np.abs(found.leg_va).sum() + 1)
            controls = {**state.snapshot.controls, **positions(fitted, solved)}
            state = State(circuit, replace(state.snapshot, controls=controls))
            taps, scale = _standing(state)
            alike = apart < AGREED and (scale == found.solved.scale).all()
            if alike and (taps == found.solved.taps).all():
                return found, fitted
            # A tap changes the loads too little to move the controls again.
            solves_left = 0 if alike else solves_left - 1
            allocation.adopt((taps, scale), extra_a)

    def _settled(self, state: State) -> Solved | None:
        return self._flow.solve(replace(starting_point(state), standing=True))


def _known_already(state: State, measured: Measurement) -> bool:
    """Whether OpenDSS could add nothing: it settled the controls then, and our loads are its own."""
    circuit = state.circuit
    plain = np.isin(circuit.leg_zip_p, (0, 1)).all() and (circuit.leg_zip_p == circuit.leg_zip_q).all()
    return bool(plain and measured.controls and not measured.taps and not measured.capacitors)


def _as_it_stood(
    measured: Measurement, demand: Mapping[str, float], controls: Mapping[str, float]
) -> Snapshot:
    return Snapshot(
        measured.closed,
        measured.live_substations,
        units=measured.units,
        taps=measured.taps,
        demand=demand,
        dark_s=measured.dark_s,
        back_s=measured.back_s,
        solar=() if measured.sun is None else ((0.0, measured.sun),),
        capacitors=measured.capacitors,
        controls=controls,
    )


def _standing(state: State) -> Positions:
    """The taps, and each shunt's scale, with the controls where they start."""
    circuit, point = state.circuit, starting_point(state)
    taps = [point.taps.get(regulator.name, regulator.healthy_tap) for regulator in circuit.network.regulators]
    reported = by_shunt(circuit, point.capacitors, np.nan)
    on = np.where(np.isnan(reported), circuit.normally_on, reported)
    return np.array(taps, float), point.scale * np.where(circuit.is_capacitor & ~circuit.is_switchable, on, 1)


def _stuck(measured: Snapshot, settled: Mapping[str, float]) -> frozenset[str]:
    taps = {name for name, tap in measured.taps.items() if abs(settled.get(name, tap) - tap) > STUCK_TAPS}
    return frozenset(taps | {name for name, on in measured.capacitors.items() if settled.get(name, on) != on})


def _fitted(state: State, found: Allocated, held: frozenset[str]) -> State:
    """A load's level, less cold load, goes in the snapshot; its phases and power factor in the circuit."""
    circuit, chosen = state.circuit, found.estimated
    scale = np.ones(len(chosen))
    scale[chosen] = (
        summed(found.leg_va, circuit.leg_shunt, len(chosen)).real[chosen] / 1e3 / circuit.load_kw[chosen]
    )
    demand = by_shunt(circuit, state.snapshot.demand, 1.0)[chosen] * scale[chosen] / state.point.scale[chosen]
    names = circuit.shunt_names[chosen].tolist()
    leg_va = np.where(chosen[circuit.leg_shunt], found.leg_va / scale[circuit.leg_shunt], circuit.leg_va)
    conditions = Conditions(leg_va, found.source_scale, held, found.gauges, frozenset(names))
    levels = {**state.snapshot.demand, **dict(zip(names, demand.tolist(), strict=True))}
    return State(circuit.under(conditions), replace(state.snapshot, demand=levels))


def _sources(state: State) -> dict[str, int]:
    estimated = state.circuit.conditions.estimated
    counts = Counter(source for name, source in state.snapshot.demand_from.items() if name not in estimated)
    modelled = int(state.circuit.is_load.sum()) - counts.total() - len(estimated)
    scada = {"scada": len(estimated)} if estimated else {}
    return {"meter": counts["meter"], "history": counts["history"], "model": modelled, **scada}
