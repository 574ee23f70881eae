"""Load allocation: move the loads of each zone until the model's flows agree with the readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssr.formulation.arrays import Bools, Complexes, Floats
from ssr.formulation.estimation.contradictions import Balances, contradicted
from ssr.formulation.estimation.readings import LEAST_AMPS, Readings, usable
from ssr.formulation.estimation.zones import NO_ZONE, Balance, Zones
from ssr.formulation.feeder.circuit import Circuit, summed, totals
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.nodal import Nodal
from ssr.formulation.state.operating_point import OperatingPoint, Solved
from ssr.formulation.state.snapshot import Flow

MOST_ROUNDS, CLOSE_ENOUGH = 15, 0.002
VOLTAGE_WEIGHT = 10.0
"""A voltage must be this much closer than a load."""
RUNAWAY_PU = 10.0
METERED_WEIGHT = 0.1
"""A load whose meter is read takes this much of the change that its size would give it."""
SCALES = (0.01, 10.0)
"""The range of a load's demand, as a multiple of its nominal power."""
MOST_KVAR_PER_KW = 2.0
"""What may be added to a load's own."""
POWER_ERROR, AMPS_ERROR = 0.03, 0.1
"""The share of a flow by which its kW may be out, when it is reported and when it is found from amps."""

Positions = tuple[Floats, Floats]
"""Each regulator's tap, and each shunt's scale."""


@dataclass(frozen=True, eq=False)
class Allocated:
    leg_va: Complexes
    """By leg: what it drew, referred to its rated voltage."""
    estimated: Bools
    """By shunt."""
    solved: Solved
    gauges: frozenset[str]
    source_scale: Mapping[str, float]


class Allocation:
    """Of one measured state. Its taps and capacitors stand still, where they were last put."""

    def __init__(
        self,
        circuit: Circuit,
        point: OperatingPoint,
        standing: Positions,
        flows: Mapping[str, Flow],
        metered: Bools,
    ) -> None:
        taps, scale = standing
        self._circuit, self._point, self._nodal = circuit, point, Nodal(circuit, point, taps, scale)
        self._standing = standing
        self._expected = self._leg_va = circuit.leg_va * scale[circuit.leg_shunt]
        self._loads = circuit.is_load & (circuit.load_kw > 0) & (scale > 0)
        shares = self._loads * np.where(metered, METERED_WEIGHT, 1)
        self._weights = self._expected.real * shares[circuit.leg_shunt]
        self._source_scale: dict[str, float] = {}
        self._sources = {name: circuit.source_terms({name})[1] for name in point.substations}
        self._voltages = {n: f.voltage_pu for n, f in flows.items() if f.voltage_pu and n in self._sources}
        self._v, self._unexplained = self._nodal.first_guess(), np.zeros(circuit.nodes, complex)
        self._iterate(2)
        self._start = Loading.of(circuit, point, Solved(self._v, taps, scale, {}))
        self.set_aside: dict[str, str] = {}
        self._zones, self._readings = self._sound_zones(
            {n: flow for n, flow in flows.items() if usable(flow)}
        )
        self._estimated = self._loads & (self._zones.of_shunt != NO_ZONE)

    def adopt(self, standing: Positions, unexplained: Complexes) -> None:
        """Take from OpenDSS where the controls settle, and the current that it draws beyond our loads."""
        circuit, (taps, scale) = self._circuit, standing
        capacitors = circuit.is_capacitor[circuit.leg_shunt]
        self._leg_va = np.where(capacitors, circuit.leg_va * scale[circuit.leg_shunt], self._leg_va)
        self._standing, self._unexplained = standing, unexplained
        self._nodal = Nodal(circuit, self._point, taps, scale)
        self._iterate(2)

    def fit(self) -> Allocated | None:
        """None if the model has no solution with these flows."""
        for _ in range(MOST_ROUNDS):
            moved = max(self._move_loads(), self._hold_voltages())
            self._iterate(2)
            if not (np.abs(self._v) < RUNAWAY_PU * self._circuit.network.node_base_v).all():
                return None
            if moved < CLOSE_ENOUGH:
                break
        gauges = frozenset(gauge.name for gauge in self._zones.gauges.all)
        solved = Solved(self._v, *self._standing, {})
        return Allocated(self._leg_va, self._estimated, solved, gauges, dict(self._source_scale))

    def _iterate(self, times: int) -> None:
        raised = sum((scale - 1) * self._sources[name] for name, scale in self._source_scale.items())
        offset = raised - self._unexplained
        for _ in range(times):
            self._v = self._v + self._nodal.response(self._nodal.mismatch(self._leg_va, self._v) + offset)

    def _hold_voltages(self) -> float:
        """Move each source's voltage so that its bus has what was measured. Returns the largest move."""
        circuit, largest = self._circuit, 0.0
        for name, measured_pu in self._voltages.items():
            at_bus = circuit.probe_bus == self._start.source_bus[name]
            ratio = measured_pu / float(circuit.voltage_pu(self._v)[at_bus].mean())
            self._source_scale[name] = self._source_scale.get(name, 1.0) * ratio
            largest = max(largest, abs(ratio - 1) * VOLTAGE_WEIGHT)
        return largest

    def _compare(self, zones: Zones, readings: Readings) -> tuple[Complexes, Complexes]:
        """By gauge and phase: the power as read, and as modelled."""
        gauges, v = zones.gauges, self._v
        modelled = gauges.kva(v, self._circuit.currents(self._nodal.gain, v), self._source_scale)
        loads = zones.by_cell(self._expected * self._loads[self._circuit.leg_shunt]).sum(axis=1)
        beyond = zones.with_all_beyond(loads)[zones.fed] + 1e-6
        return readings.kva(
            modelled, np.abs(v[gauges.nodes]), zones.inwards * beyond / np.abs(beyond)
        ), modelled

    @cached_property
    def _balance(self) -> Balance:
        zones, loads = self._zones, self._loads[self._circuit.leg_shunt]
        load_kva = np.abs(zones.by_cell(self._expected * loads).sum(axis=1)) / 1e3
        flow_kva = np.abs(self._compare(zones, self._readings)[0])
        return Balance(zones, zones.by_cell(self._weights + 0j).real, load_kva, flow_kva)

    def _move_loads(self) -> float:
        """Returns the change as a share of the load."""
        circuit, zones, before = self._circuit, self._zones, self._leg_va
        ours = self._estimated[circuit.leg_shunt]
        if not ours.any():
            return 0.0
        read, modelled = self._compare(zones, self._readings)
        gap_kva = (read - modelled) * zones.inwards
        level = before.real[ours].sum() / self._expected.real[ours].sum()
        change = 1e3 * self._balance.changes(
            gap_kva, zones.by_cell((before - level * self._expected) * ours) / 1e3
        )
        # A load keeps its own power factor, but for a share of what its zone's differs by.
        own_way = self._weights * np.divide(self._expected, self._expected.real, out=0j * before, where=ours)
        cells = zones.by_cell(own_way) + 1e-12
        scaled = change.real / cells.real
        turned = (change.imag - scaled * cells.imag) / cells.real
        after = before + own_way * zones.by_leg(scaled) + 1j * self._weights * zones.by_leg(turned)
        nominal = 1e3 * (circuit.load_kw / np.maximum(np.bincount(circuit.leg_shunt), 1))[circuit.leg_shunt]
        kw = np.clip(after.real, SCALES[0] * nominal, SCALES[1] * nominal)
        most_kvar = kw * (np.abs(own_way.imag) / np.maximum(self._weights, 1e-12) + MOST_KVAR_PER_KW)
        self._leg_va = np.where(ours, kw + 1j * np.clip(after.imag, -most_kvar, most_kvar), before)
        return float(np.abs(self._leg_va - before).sum() / np.abs(self._leg_va[ours]).sum())

    def _sound_zones(self, flows: dict[str, Flow]) -> tuple[Zones, Readings]:
        """Set aside one reading at a time. The zones on its two sides merge."""
        while True:
            zones = Zones(self._start, flows.keys() - self.set_aside.keys())
            readings = Readings(zones.gauges, flows)
            if not (wrong := self._wrong(zones, readings) if len(zones) else {}):
                return zones, readings
            self.set_aside |= wrong

    def _wrong(self, zones: Zones, readings: Readings) -> dict[str, str]:
        circuit, gauges, count = self._circuit, zones.gauges, len(zones)
        read, modelled = self._compare(zones, readings)
        if at_odds := readings.at_odds(modelled, np.abs(self._v[gauges.nodes])):
            return at_odds
        inner = zones.above != NO_ZONE
        gap = summed((read - modelled) * zones.inwards, zones.fed, count).real
        share = np.where(readings.has_power, POWER_ERROR, AMPS_ERROR)
        least = LEAST_AMPS * np.abs(self._v[gauges.nodes]) / 1e3
        error = totals(share * np.maximum(np.abs(read), np.abs(modelled)) + least, zones.fed, count)
        # Amps alone also leave in doubt which capacitors beyond are in.
        banks = zones.by_cell(circuit.leg_va * circuit.is_capacitor[circuit.leg_shunt]).sum(axis=1) / 1e3
        amps_alone = np.bincount(zones.fed, readings.has_power) == 0
        error += np.abs(zones.with_all_beyond(banks)) * amps_alone / 2
        expected, generation, nominal = (
            zones.by_cell(leg_va * kind[circuit.leg_shunt]).sum(axis=1).real / 1e3
            for leg_va, kind in (
                (self._expected, circuit.is_load),
                (self._expected, circuit.is_generation),
                (circuit.leg_va, self._loads),
            )
        )
        found = expected + gap - np.bincount(zones.above[inner], gap[inner], count)
        error += np.bincount(zones.above[inner], error[inner], count)
        worst = contradicted(zones, Balances(found, expected, nominal, np.abs(generation), error))
        return dict.fromkeys(zones.inlets[worst[0]], worst[1]) if worst else {}
