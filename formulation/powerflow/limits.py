"""The limits that a solved state must keep."""

from dataclasses import dataclass

import numpy as np

from ssr.config.site import Generator
from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.protection import Protection
from ssr.formulation.powerflow.violation import Violation as Violation

ALPHA = np.exp(2j * np.pi / 3)

KW_TOLERANCE = 0.02
"""Set-points are rounded to less than this."""

IDLE_SHARE = 0.01
"""Below this share of its rating a unit carries only charging current, whose unbalance does no harm."""

CURRENT_KINDS = ("rating", "pickup")
NETWORK_KINDS = ("undervoltage", "overvoltage", *CURRENT_KINDS)
"""The limits on one probe or conductor."""
SHED_KINDS = ("undervoltage", "rating", "capacity", "reactive", "kva", "unbalance", "energy")
"""The limits that shedding load can clear."""


@dataclass(frozen=True, eq=False)
class Bounds:
    low_pu: Floats
    high_pu: Floats
    amps: Floats

    @classmethod
    def stated(cls, circuit: Circuit) -> "Bounds":
        """(19) and (20)."""
        low, high = circuit.feeder.site.limits.voltage_pu
        probes = len(circuit.probe_block)
        return cls(np.full(probes, low), np.full(probes, high), circuit.rating_a)

    def eased(
        self,
        voltage_pu: Floats,
        amps: Floats,
        lower_pu: Floats | float,
        higher_pu: Floats | float,
        share: Floats | float,
    ) -> "Bounds":
        """Moved to just beyond these values, wherever they break them. NaN moves nothing."""
        return Bounds(
            np.where(voltage_pu < self.low_pu, voltage_pu - lower_pu, self.low_pu),
            np.where(voltage_pu > self.high_pu, voltage_pu + higher_pu, self.high_pu),
            np.where(amps > self.amps, amps * (1 + share), self.amps),
        )

    def hold(self, now: Loading) -> bool:
        outside = (now.voltage_pu < self.low_pu) | (now.voltage_pu > self.high_pu)
        return not (outside.any() or (now.amps > self.amps).any())

    def broken_by(self, now: Loading) -> list[Violation]:
        circuit, network, found = now.circuit, now.circuit.network, []
        for kind, bound, over in (
            ("undervoltage", self.low_pu, now.voltage_pu < self.low_pu),
            ("overvoltage", self.high_pu, now.voltage_pu > self.high_pu),
        ):
            at = np.flatnonzero(over)
            columns = (circuit.probe_bus[at], now.voltage_pu[at], bound[at], circuit.probe_block[at], at)
            for bus, *figures in zip(*(column.tolist() for column in columns), strict=True):
                found.append(Violation(kind, f"bus.{network.buses[bus]}", *figures))
        for i in np.flatnonzero(now.amps > self.amps).tolist():
            branch = circuit.conductor_branch[i]
            name, block = network.branches[branch].name, int(circuit.branch_block[branch])
            found.append(Violation("rating", name, float(now.amps[i]), float(self.amps[i]), block, i))
        return found


def worst_by_element(violations: list[Violation]) -> list[Violation]:
    """The worst breach of each kind at each element, by kind and the worst first."""
    worst = {(v.kind, v.element): v for v in sorted(violations, key=lambda v: v.excess / v.limit)}
    return sorted(worst.values(), key=lambda v: (v.kind, -v.excess / v.limit))


class NetworkLimits:
    """What the checks of every cycle share."""

    def __init__(self, circuit: Circuit) -> None:
        self.stated = Bounds.stated(circuit)
        self.model = Loading.of_model(circuit)
        self.protection = Protection(circuit, self.model)


def broken_when_healthy(feeder: Feeder) -> list[Violation]:
    circuit = Circuit(feeder)
    return worst_by_element(Bounds.stated(circuit).broken_by(Loading.of_model(circuit)))


def negative_sequence(phase_kva: Complexes) -> complex:
    """(24): Sa + α²Sb + αSc."""
    return complex(phase_kva @ [1, ALPHA**2, ALPHA]) if len(phase_kva) == 3 else 0j


def step_limits(spec: Generator, step_s: float) -> tuple[float, float]:
    """(21), (28): how far the output may rise and fall in one step."""
    span = spec.p_kw[1] - min(spec.p_kw[0], 0)
    ramp = min(span, spec.ramp_kw_per_min * step_s / 60) if spec.ramp_kw_per_min else span
    return (min(ramp, spec.max_load_step * spec.p_kw[1]) if spec.max_load_step < 1 else ramp), ramp
