"""The voltages between a switching and the regulators' last move: what they may be, and when to stop waiting.

Each move of the controls costs OpenDSS a new factorisation, and a state near collapse takes up to a hundred.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.powerflow.limits import Bounds, Violation
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.state.operating_point import OperatingPoint
from ssr.formulation.state.operating_state import State

SAG_PU, SAG_BELOW_PU = 0.80, 0.10
"""Regulators wait half a minute or more, and motors stall below this. A site with a lower limit gets less."""
MEASURED_SAG_PU, MEASURED_SAG_BELOW_PU = 0.88, 0.02
"""Where the taps are known, so is the sag. Inverters trip below this (IEEE 1547)."""

STALLED_MOVES, STALLED_PU, PROGRESS_PU = 10, 0.03, 0.005
"""Controls that leave a voltage this far out for so many moves, with no progress, will not recover it."""


class Settling:
    """Follows one solve, as its `give_up`."""

    def __init__(self, state: State, usual: Bounds | None = None, floor_pu: Floats | float = 0.0) -> None:
        """With no `usual` bounds it only looks on."""
        self._circuit, self._usual, self._floor_pu = state.circuit, usual, floor_pu
        self._live = state.live[state.circuit.probe_block]
        self._breaches: list[float] = []
        self.first_pu: Floats | None = None
        """By probe, before any control has moved."""
        self.sagged = self.stalled = False

    def __call__(self, v: Complexes) -> bool:
        voltage_pu, usual = np.where(self._live, self._circuit.voltage_pu(v), np.nan), self._usual
        if self.first_pu is None:
            self.first_pu = voltage_pu
            self.sagged = bool((voltage_pu < self._floor_pu).any())
        if usual is not None:
            outside = np.fmax(usual.low_pu - voltage_pu, voltage_pu - usual.high_pu)
            self._breaches.append(float(np.nan_to_num(outside).max(initial=0)))
            lately = self._breaches[-STALLED_MOVES:]
            self.stalled = len(lately) == STALLED_MOVES and min(lately) > max(
                STALLED_PU, lately[0] - PROGRESS_PU
            )
        return self.sagged or self.stalled

    def sag(self, now: Loading, bounds: Bounds) -> list[Violation]:
        """The voltages that are too low at once, or that the regulators above them could not bring back."""
        boost_pu = now.tree.above(now.boost_left_pu())[self._circuit.probe_bus]
        low_pu = np.maximum(self._floor_pu, bounds.low_pu - boost_pu)
        return Bounds(low_pu, bounds.high_pu + np.inf, bounds.amps + np.inf).broken_by(now)


def sag_floor(present: State, low_pu: Floats) -> Floats:
    """By probe: the least voltage before the regulators move, given the least that it may settle at."""
    automatic = {regulator.name for regulator in present.circuit.network.regulators if regulator.automatic}
    if automatic.isdisjoint(present.snapshot.taps):
        return np.minimum(SAG_PU, low_pu - SAG_BELOW_PU)
    return np.minimum(MEASURED_SAG_PU, low_pu - MEASURED_SAG_BELOW_PU)


def starting_point(state: State, after: Mapping[str, float] | None = None) -> OperatingPoint:
    """Controls start where the step before left them; else as measured; else as last solved."""
    snapshot, circuit = state.snapshot, state.circuit
    start = {**snapshot.controls, **snapshot.capacitors, **snapshot.taps, **(after or {})}
    return replace(
        state.point,
        taps={r.name: start[r.name] for r in circuit.network.regulators if r.name in start},
        capacitors={name: bool(on) for name, on in start.items() if name in circuit.feeder.shunts},
        conditions=circuit.conditions,
    )
