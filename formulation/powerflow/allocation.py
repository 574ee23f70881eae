"""Load allocation: move the loads of each zone until the model's flows agree with the readings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssr.formulation.arrays import Bools, Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit, summed, totals
from ssr.formulation.powerflow.contradictions import Balances, contradicted
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.nodal import Nodal
from ssr.formulation.powerflow.readings import Readings, usable
from ssr.formulation.powerflow.zones import NO_ZONE, Balance, Zones
from ssr.formulation.state.operating_point import OperatingPoint, Solved
from ssr.formulation.state.snapshot import Flow

MOST_ROUNDS, CLOSE_ENOUGH = 20, 1e-3
METERED_WEIGHT = 0.1
"""A load whose meter is read takes this much of the change that its size would give it."""
SCALES = (0.01, 10.0)
"""The range of a load's demand, as a multiple of its nominal power."""
POWER_ERROR, AMPS_ERROR = 0.03, 0.1
"""The share of a flow by which its kW may be out, when it is reported and when it is found from amps."""


@dataclass(frozen=True, eq=False)
class Allocated:
    leg_va: Complexes
    """By leg: what it drew, referred to its rated voltage."""
    estimated: Bools
    """By shunt."""
    solved: Solved
    gauges: frozenset[str]
    source_scale: Mapping[str, float]
    set_aside: Mapping[str, str]


class Allocation:
    """Of one measured state, with its taps and capacitors standing still."""

    def __init__(
        self, circuit: Circuit, point: OperatingPoint, taps: Floats, scale: Floats, metered: Bools
    ) -> None:
        self._circuit, self._nodal = circuit, Nodal(circuit, point, taps, scale)
        self._expected = self._leg_va = circuit.leg_va * scale[circuit.leg_shunt]
        self._loads = circuit.is_load & (circuit.load_kw > 0) & point.live[circuit.shunt_block] & (scale > 0)
        self._weights = (
            self._expected.real * (self._loads * np.where(metered, METERED_WEIGHT, 1))[circuit.leg_shunt]
        )
        self._source_scale: dict[str, float] = {}
        self._sources = {name: circuit.source_terms({name})[1] for name in point.substations}
        self._v, self._unexplained = self._nodal.first_guess(), np.zeros(circuit.nodes, complex)
        self._iterate(3)
        self._standing = Solved(self._v, taps, scale, {})
        self._start = Loading.of(circuit, point, self._standing)

    def to(self, flows: Mapping[str, Flow], unexplained: Complexes) -> Allocated | None:
        """`unexplained` is what OpenDSS draws beyond our loads. None if there is no solution."""
        self._unexplained = unexplained
        zones, set_aside = self._sound_zones({name: flow for name, flow in flows.items() if usable(flow)})
        voltages = {n: f.voltage_pu for n, f in flows.items() if f.voltage_pu and n in self._sources}
        estimated = self._loads & (zones.of_shunt != NO_ZONE)
        readings = Readings(zones.gauges, flows, self._circuit.network.node_phase)
        balance = None
        for _ in range(MOST_ROUNDS):
            moved = self._hold_voltages(voltages)
            if len(zones):
                read, modelled = self._compare(zones, readings)
                balance = balance or self._balance(zones, np.abs(read))
                moved = max(
                    moved, self._move_loads(zones, balance, (read - modelled) * zones.inwards, estimated)
                )
            self._iterate(2)
            if not np.isfinite(self._v).all():
                return None
            if moved < CLOSE_ENOUGH:
                break
        gauges = frozenset(gauge.name for gauge in zones.gauges.all)
        return Allocated(
            self._leg_va, estimated, replace(self._standing, v=self._v), gauges, self._source_scale, set_aside
        )

    def _iterate(self, times: int) -> None:
        raised = sum((scale - 1) * self._sources[name] for name, scale in self._source_scale.items())
        offset = raised - self._unexplained
        for _ in range(times):
            self._v = self._v + self._nodal.response(self._nodal.mismatch(self._leg_va, self._v) + offset)

    def _hold_voltages(self, voltages: Mapping[str, float]) -> float:
        """Move each source's voltage so that its bus has what was measured. Returns the largest move."""
        circuit, largest = self._circuit, 0.0
        for name, measured_pu in voltages.items():
            at_bus = circuit.probe_bus == self._start.source_bus[name]
            ratio = measured_pu / float(circuit.voltage_pu(self._v)[at_bus].mean())
            self._source_scale[name] = self._source_scale.get(name, 1.0) * ratio
            largest = max(largest, 10 * abs(ratio - 1))
        self._iterate(bool(voltages))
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

    def _balance(self, zones: Zones, flow_kva: Floats) -> Balance:
        load_kva = (
            np.abs(zones.by_cell(self._expected * self._loads[self._circuit.leg_shunt]).sum(axis=1)) / 1e3
        )
        return Balance(zones, zones.by_cell(self._weights + 0j).real, load_kva, flow_kva)

    def _move_loads(self, zones: Zones, balance: Balance, gap_kva: Complexes, estimated: Bools) -> float:
        """Returns the change as a share of the load."""
        circuit, before = self._circuit, self._leg_va
        ours = estimated[circuit.leg_shunt]
        if not ours.any():
            return 0.0
        level = before.real[ours].sum() / self._expected.real[ours].sum()
        change = 1e3 * balance.changes(gap_kva, zones.by_cell((before - level * self._expected) * ours) / 1e3)
        # A load keeps its own power factor, but for a share of what its zone's differs by.
        own_way = self._weights * np.divide(self._expected, self._expected.real, out=0j * before, where=ours)
        cells = zones.by_cell(own_way) + 1e-12
        scaled = change.real / cells.real
        turned = (change.imag - scaled * cells.imag) / cells.real
        after = before + own_way * zones.by_leg(scaled + 0j) + 1j * self._weights * zones.by_leg(turned)
        nominal = np.abs(circuit.leg_va)
        kw = np.clip(after.real, SCALES[0] * circuit.leg_va.real, SCALES[1] * nominal)
        most_kvar = 2 * np.maximum(kw, nominal)
        self._leg_va = np.where(ours, kw + 1j * np.clip(after.imag, -most_kvar, most_kvar), before)
        return float(np.abs(self._leg_va - before).sum() / np.abs(self._leg_va[ours]).sum())

    def _sound_zones(self, flows: dict[str, Flow]) -> tuple[Zones, dict[str, str]]:
        """Set aside one reading at a time. The zones on its two sides merge."""
        set_aside: dict[str, str] = {}
        while True:
            zones = Zones(self._start, flows.keys() - set_aside.keys())
            wrong = (
                self._wrong(zones, Readings(zones.gauges, flows, self._circuit.network.node_phase))
                if len(zones)
                else {}
            )
            if not wrong:
                return zones, set_aside
            set_aside |= wrong

    def _wrong(self, zones: Zones, readings: Readings) -> dict[str, str]:
        circuit, gauges, count = self._circuit, zones.gauges, len(zones)
        read, modelled = self._compare(zones, readings)
        if at_odds := readings.at_odds(modelled, np.abs(self._v[gauges.nodes])):
            return at_odds
        inner = zones.above != NO_ZONE
        gap = summed((read - modelled) * zones.inwards, zones.fed, count).real
        size = np.maximum(np.abs(read), np.abs(modelled))
        error = totals(size * np.where(readings.has_power, POWER_ERROR, AMPS_ERROR), zones.fed, count)
        expected, generation = (
            zones.by_cell(self._expected * kind[circuit.leg_shunt]).sum(axis=1).real / 1e3
            for kind in (circuit.is_load, circuit.is_generation)
        )
        found = expected + gap - np.bincount(zones.above[inner], gap[inner], count)
        error += np.bincount(zones.above[inner], error[inner], count)
        worst = contradicted(zones, Balances(found, expected, np.abs(generation), error))
        return dict.fromkeys(zones.inlets[worst[0]], worst[1]) if worst else {}
