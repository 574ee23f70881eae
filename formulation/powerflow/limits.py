"""The limits that a solved state must keep."""

from dataclasses import dataclass

import numpy as np

from ssr.config.site import Generator
from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.operating_state import State

ALPHA = np.exp(2j * np.pi / 3)

VOLTAGE_TOLERANCE_PU = 1e-4
CURRENT_TOLERANCE = 1e-3
"""The precision of two solutions of one state, allowed where one is held to be no worse than the other."""

REGULATED_TOLERANCE_PU = 0.001
TAP_TOLERANCE_PU = 0.007
"""An automatic regulator stops anywhere in its band, so the normal configuration may differ by a tap."""

IDLE_SHARE = 0.01
"""Below this share of its rating a unit carries only charging current, whose unbalance does no harm."""

NETWORK_KINDS = ("undervoltage", "overvoltage", "rating")
SHED_KINDS = ("undervoltage", "rating", "capacity", "reactive", "kva", "unbalance", "energy")
"""The limits that shedding load can clear."""


@dataclass(frozen=True, slots=True)
class Violation:
    kind: str
    element: str
    value: float
    limit: float
    block: int = -1
    index: int = -1
    """The probe or conductor, for a limit of the network."""

    @property
    def excess(self) -> float:
        return abs(self.value - self.limit)

    def __str__(self) -> str:
        if self.kind == "topology":
            return f"a loop, two sources or a barred section at {self.element}"
        if self.kind == "hunting":
            return "the model's regulator or capacitor controls never settle"
        unit = _UNITS.get(self.kind, " kW")
        return f"{self.kind} at {self.element}: {self.value:.4g}{unit} against {self.limit:.4g}{unit}"


_UNITS = {
    "undervoltage": " pu",
    "overvoltage": " pu",
    "rating": " A",
    "reactive": " kvar",
    "kva": " kVA",
    "unbalance": "",
    "energy": " kWh",
}


@dataclass(frozen=True, eq=False)
class Bounds:
    low_pu: Floats
    high_pu: Floats
    amps: Floats

    def no_worse_than(
        self, circuit: Circuit, voltage_pu: Floats, amps: Floats, regulated_pu: float = REGULATED_TOLERANCE_PU
    ) -> "Bounds":
        """Widened wherever this state already breaks them. Dead probes are NaN, and widen nothing."""
        automatic = any(regulator.automatic for regulator in circuit.network.regulators)
        slack = regulated_pu if automatic else VOLTAGE_TOLERANCE_PU
        return Bounds(
            np.where(voltage_pu < self.low_pu, voltage_pu - slack, self.low_pu),
            np.where(voltage_pu > self.high_pu, voltage_pu + slack, self.high_pu),
            np.where(amps > self.amps, amps * (1 + CURRENT_TOLERANCE), self.amps),
        )

    def broken(self, circuit: Circuit, voltage_pu: Floats, amps: Floats) -> list[Violation]:
        network = circuit.network
        found = []
        for kind, bound, over in (
            ("undervoltage", self.low_pu, voltage_pu < self.low_pu),
            ("overvoltage", self.high_pu, voltage_pu > self.high_pu),
        ):
            for i in np.flatnonzero(over).tolist():
                bus = f"bus.{network.buses[network.node_bus[network.probes.plus[i]]]}"
                block = int(circuit.probe_block[i])
                found.append(Violation(kind, bus, float(voltage_pu[i]), float(bound[i]), block, i))
        for i in np.flatnonzero(amps > self.amps).tolist():
            branch = circuit.conductor_branch[i]
            name, block = network.branches[branch].name, int(circuit.branch_block[branch])
            found.append(Violation("rating", name, float(amps[i]), float(self.amps[i]), block, i))
        return found


class NetworkLimits:
    """(19) and (20), with a limit that the healthy feeder already breaks held to no worse than healthy."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        low, high = circuit.feeder.site.limits.voltage_pu
        probes = len(circuit.probe_block)
        self._stated = Bounds(np.full(probes, low), np.full(probes, high), circuit.rating_a)
        v = circuit.network.healthy_v
        voltage_pu = circuit.voltage_pu(v)
        self._healthy_pu = np.where(voltage_pu > 0.3, voltage_pu, np.nan)
        self._healthy_a = np.abs(
            circuit.currents(circuit.gain(circuit.branch_closed, circuit.healthy_taps), v)
        )
        self._transferred = self._stated.no_worse_than(circuit, self._healthy_pu, self._healthy_a)
        self._normal = self._stated.no_worse_than(
            circuit, self._healthy_pu, self._healthy_a, TAP_TOLERANCE_PU
        )

    def bounds(self, state: State) -> Bounds:
        """The healthy voltage excuses only blocks on the grid: it says nothing of what an island can hold."""
        on_grid = state.fed_by(state.feeder.substations)
        tied = any(f.switch and not f.switch.normally_closed for b, f in state.feeds.items() if on_grid[b])
        # A plan that chooses its dispatch or its cold load would spend the tap's tolerance on more load.
        chosen = tied or bool(state.following) or (state.point.scale[self._circuit.is_load] > 1).any()
        excused, widened = on_grid[self._circuit.probe_block], self._transferred if chosen else self._normal
        return Bounds(
            np.where(excused, widened.low_pu, self._stated.low_pu),
            np.where(excused, widened.high_pu, self._stated.high_pu),
            widened.amps,
        )

    def broken_when_healthy(self) -> list[Violation]:
        return self._stated.broken(self._circuit, self._healthy_pu, self._healthy_a)


def broken_when_healthy(feeder: Feeder) -> list[Violation]:
    """The worst breach of each kind at each element."""
    found = NetworkLimits(Circuit(feeder)).broken_when_healthy()
    worst = {(v.kind, v.element): v for v in sorted(found, key=lambda v: v.excess)}
    return sorted(worst.values(), key=lambda v: (v.kind, -v.excess / v.limit))


def negative_sequence(phase_kva: Complexes) -> complex:
    """(24): Sa + α²Sb + αSc."""
    return complex(phase_kva @ [1, ALPHA**2, ALPHA]) if len(phase_kva) == 3 else 0j


def step_limits(spec: Generator, step_s: float) -> tuple[float, float]:
    """(21), (28): how far the output may rise and fall in one step."""
    span = spec.p_kw[1] - min(spec.p_kw[0], 0)
    ramp = min(span, spec.ramp_kw_per_min * step_s / 60) if spec.ramp_kw_per_min else span
    return (min(ramp, spec.max_load_step * spec.p_kw[1]) if spec.max_load_step < 1 else ramp), ramp
