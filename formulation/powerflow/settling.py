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

DOUBTFUL_PU = 0.02
"""A voltage this far too low before the controls move calls for a preview."""
PROGRESS = 0.95
"""A preview ends when two moves leave this share of the low voltages' shortfall."""
HOPELESS = {"undervoltage": 0.004, "overvoltage": 0.03, "rating": 0.05}
"""The share of a limit by which a preview must break it for the state to be rejected unsolved."""
RUNAWAY_PU, RUNAWAY_MOVES = 0.03, 8
"""Regulators that hold a voltage this far too high for so many moves are fighting each other."""


class Settling:
    """The `Watch` of one solve."""

    def __init__(
        self,
        state: State,
        usual: Bounds | None = None,
        floor_pu: Floats | float = 0.0,
        previews: bool = False,
    ) -> None:
        """With no `usual` bounds it only looks on."""
        self._circuit, self._usual, self._floor_pu = state.circuit, usual, floor_pu
        self._live, self.previews = state.live[state.circuit.probe_block], previews
        self._moves_too_high = 0
        self._shortfalls: list[float] = []
        self.first_pu: Floats | None = None
        """By probe, before any control has moved."""
        self.sagged = self.wants_preview = self.ran_away = False

    def ends(self, v: Complexes) -> bool:
        voltage_pu, usual = np.where(self._live, self._circuit.voltage_pu(v), np.nan), self._usual
        if first := self.first_pu is None:
            self.first_pu = voltage_pu
        if usual is None:
            return False
        if self.wants_preview:
            self._shortfalls.append(float(np.nansum(np.maximum(usual.low_pu - voltage_pu, 0))))
            earlier, *_, latest = [np.inf, np.inf, np.inf, *self._shortfalls][-3:]
            return latest >= PROGRESS * earlier
        if first:
            self.wants_preview = self.previews and bool((voltage_pu < usual.low_pu - DOUBTFUL_PU).any())
            self.sagged = not self.wants_preview and bool((voltage_pu < self._floor_pu).any())
        too_high = (voltage_pu > usual.high_pu + RUNAWAY_PU).any()
        self._moves_too_high = self._moves_too_high + 1 if too_high else 0
        self.ran_away = self._moves_too_high >= RUNAWAY_MOVES
        return self.wants_preview or self.sagged or self.ran_away

    def sag(self, now: Loading, bounds: Bounds) -> list[Violation]:
        """The voltages that are too low at once, or that the regulators above them could not bring back."""
        boost_pu = now.tree.above(now.boost_left_pu())[self._circuit.probe_bus]
        low_pu = np.maximum(self._floor_pu, bounds.low_pu - boost_pu)
        return Bounds(low_pu, bounds.high_pu + np.inf, bounds.amps + np.inf).broken_by(now)


def hopeless(previewed: list[Violation]) -> bool:
    return any(v.excess > HOPELESS.get(v.kind, np.inf) * v.limit for v in previewed)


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
