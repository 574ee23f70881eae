"""Reported flows, in whatever form they come, as power on each phase."""

from collections.abc import Mapping

import numpy as np

from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.powerflow.gauges import Gauges, gauge_at
from ssr.formulation.state.snapshot import Flow

SOURCE_PU = (0.8, 1.2)
POWER_PER_VA = (0.6, 1.25)
"""The range of reported power, as a multiple of what the reported amps give at the modelled voltage."""
LEAST_AMPS = 1.0
"""Below this a transducer reads mostly its own error."""


def usable(flow: Flow) -> bool:
    """Reactive power alone says too little."""
    return bool(flow.amps or flow.kw)


def impossible(circuit: Circuit, flows: Mapping[str, Flow]) -> dict[str, str]:
    """The readings that cannot be true of their device, whatever the others say, each with the reason."""
    feeder = circuit.feeder
    reasons = {
        name: _impossible(flow, len(gauge_at(circuit, name).nodes))
        for name, flow in flows.items()
        if name in feeder.switches or name in feeder.substations
    }
    return {name: reason for name, reason in reasons.items() if reason}


def _impossible(flow: Flow, phases: int) -> str | None:
    for name, values in (("amps", flow.amps), ("kw", flow.kw), ("kvar", flow.kvar)):
        if not all(abs(value) < 1e9 for value in values) or (name == "amps" and min(values, default=0) < 0):
            return f"its {name} cannot be true"
        if len(values) not in (0, 1, 3, phases):
            return f"it reports {name} for {len(values)} phases, and has {phases}"
    if flow.voltage_pu is not None and not SOURCE_PU[0] <= flow.voltage_pu <= SOURCE_PU[1]:
        return f"it reports {flow.voltage_pu:.3g} pu, at which no substation stays in service"
    return None


class Readings:
    """What is not reported is filled in from the model: the split between phases, or the power factor."""

    def __init__(self, gauges: Gauges, flows: Mapping[str, Flow]) -> None:
        self._gauges = gauges
        self._count = gauges.total(np.ones(len(gauges.owner)))
        self._amps, self._kw, self._kvar = (self._by_phase(flows, key) for key in ("amps", "kw", "kvar"))
        self.has_power = ~np.isnan(self._kw[0])

    def _by_phase(self, flows: Mapping[str, Flow], key: str) -> tuple[Floats, Floats]:
        """Each phase's figure or NaN, and 1 where that is one figure for the whole gauge."""
        figures: list[float] = []
        whole: list[bool] = []
        for gauge in self._gauges.all:
            values, count = getattr(flows[gauge.name], key) or (np.nan,), len(gauge.phases)
            whole += [len(values) < count] * count
            if len(values) == 3:
                values = [values[phase - 1] for phase in gauge.phases]
            figures += values * (count // len(values))
        return np.array(figures), np.array(whole, float)

    def kva(self, modelled: Complexes, volts: Floats, load_way: Complexes) -> Complexes:
        """`load_way` is the unit phasor along which more load beyond each gauge would move its flow."""
        has_kvar = ~np.isnan(self._kvar[0])
        # One figure for amps adds nothing to a reading of both kinds of power.
        spare = self.has_power & has_kvar & (self._amps[1] > 0)
        apparent = np.where(spare, np.nan, self._apparent(modelled, volts))
        like = np.where(np.isnan(apparent), modelled, _moved_to_magnitude(modelled, load_way, apparent))
        kw = self._shared(self._kw, like.real, like)
        implied = np.sqrt(np.maximum(apparent**2 - kw**2, 0)) * np.where(like.imag < 0, -1, 1)
        same_factor = like.imag + (kw - like.real) * load_way.imag / load_way.real
        kvar = np.where(self.has_power & ~has_kvar & ~np.isnan(apparent), implied, same_factor)
        return np.asarray(kw + 1j * self._shared(self._kvar, kvar, like))

    def at_odds(self, modelled: Complexes, volts: Floats) -> dict[str, str]:
        """The gauges whose power and amps cannot both be true.

        Phases that flow opposite ways cancel in a total, so only figures by phase can be too small.
        """
        gauges = self._gauges
        apparent, floor = (
            gauges.total(self._apparent(modelled, volts)),
            gauges.total(LEAST_AMPS * volts / 1e3),
        )
        kw, kvar = (self._shared(read, 0 * volts, modelled) for read in (self._kw, self._kvar))
        power = gauges.total(np.hypot(kw, kvar))
        together = gauges.total(np.abs(modelled)) < 1.1 * np.hypot(
            *map(gauges.total, (modelled.real, modelled.imag))
        )
        whole = ~np.isnan(self._kvar[0]) & (together | (self._kw[1] + self._kvar[1] == 0))
        wrong = (power > POWER_PER_VA[1] * apparent + floor) | (
            whole & (power < POWER_PER_VA[0] * apparent - floor)
        )
        return {
            gauges.all[
                gauges.owner[at]
            ].name: f"its amps give {apparent[at]:,.0f} kVA, and its power {power[at]:,.0f}"
            for at in np.flatnonzero(wrong & self.has_power).tolist()
        }

    def _apparent(self, modelled: Complexes, volts: Floats) -> Floats:
        """One figure for every phase is taken as their mean."""
        amps, whole = self._amps
        model_a = np.abs(modelled) / np.maximum(volts, 1) + 1e-9
        return np.asarray(
            np.where(whole, amps * model_a * self._count / self._gauges.total(model_a), amps) * volts / 1e3
        )

    def _shared(self, read: tuple[Floats, Floats], like: Floats, size: Complexes) -> Floats:
        """A total is shared by moving each phase in proportion to its size."""
        (figures, whole), total = read, self._gauges.total
        weight = np.abs(size) + 1e-9
        shared = like + (figures - total(like)) * weight / total(weight)
        return np.where(np.isnan(figures), like, np.where(whole, shared, figures))


def _moved_to_magnitude(start: Complexes, way: Complexes, magnitude: Floats) -> Complexes:
    """Along `way`, by the shorter move. So amps alone keep the model's direction of flow."""
    along, across = (start / way).real, (start / way).imag
    reached = np.sqrt(np.maximum(magnitude**2 - across**2, 0)) * np.where(along < 0, -1, 1)
    return np.asarray((reached + 1j * across) * way)
