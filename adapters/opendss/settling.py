"""OpenDSS's snapshot solution, one move of the controls at a time, so that it can be helped or ended."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ssr.adapters.opendss.script import Engine

_CONTINUOUS = (1, 2)
"""Constant power and constant impedance: the load models that have no step at `vminpu` or `vmaxpu`."""
_NEAR_PU = (0.002, 0.008, 0.03)
"""How near its step a load must be to be suspected, at each try."""
_MOVED_PU = 0.1
_PREVIEW_TOLERANCE_PU = 2e-3

Outcome = Literal["settled", "unsettled", "diverged"]


def settle(engine: Engine, give_up: Callable[[], bool] = lambda: False) -> Outcome:
    """Solve from a cold start. `give_up` is asked before each move of the controls."""
    solution, steps = engine.Solution, _Steps(engine)
    engine.YMatrix.SolutionInitialized(False)
    solution.InitSnap()
    try:
        for round_ in range(1, solution.MaxControlIterations()):
            solution.ControlIterations(round_)
            if not steps.converges():
                return "diverged"
            if give_up():
                return "unsettled"
            solution.CheckControls()
            if solution.ControlActionsDone():
                # Rounding across micro-ohm switches defeats a tighter tolerance, so iterate on instead.
                solution.SolveNoControl()
                solution.SolveNoControl()
                return "settled"
        return "unsettled" if steps.converges() else "diverged"
    finally:
        steps.restore()


def preview(engine: Engine, enough: Callable[[], bool]) -> Outcome:
    """Go on from the last solution at a loose tolerance, for a rough view of where the controls settle."""
    solution, tolerance = engine.Solution, engine.Solution.Convergence()
    solution.Convergence(_PREVIEW_TOLERANCE_PU)
    for round_ in range(1, solution.MaxControlIterations()):
        solution.ControlIterations(round_)
        solution.SolveNoControl()
        if not solution.Converged() or enough():
            break
        solution.CheckControls()
        if solution.ControlActionsDone():
            break
    solution.Convergence(tolerance)
    return "unsettled" if solution.Converged() else "diverged"


class _Steps:
    """Most load models jump in power at `vminpu` and `vmaxpu`, and the iteration can circle that for ever.

    A real load has no such jump. So one that sits there is kept on the curve that it has inside its band.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._bands: dict[int, tuple[float, float]] = {}

    def converges(self) -> bool:
        solution = self._engine.Solution
        solution.SolveNoControl()
        for near_pu in _NEAR_PU:
            if not solution.Converged() and self._widen(near_pu):
                solution.SolveNoControl()
        return bool(solution.Converged())

    def _widen(self, near_pu: float) -> bool:
        widened = False
        for load in self._engine.Loads:
            if load.Model() in _CONTINUOUS:
                continue
            low, high, pu = load.Vminpu(), load.Vmaxpu(), self._leg_pu()
            at_low, at_high = ((np.abs(pu - edge) < near_pu).any() for edge in (low, high))
            if at_low or at_high:
                self._bands.setdefault(load.Idx(), (low, high))
                self._set_band(low - _MOVED_PU * at_low, high + _MOVED_PU * at_high)
                widened = True
        return widened

    def _leg_pu(self) -> NDArray[np.float64]:
        """Of the active load."""
        load, v = self._engine.Loads, np.array(self._engine.CktElement.Voltages()).view(complex)
        across = v - np.roll(v, 1) if load.IsDelta() else v[:-1] - v[-1]
        rated_v = load.kV() * 1e3 / (1 if load.IsDelta() or load.Phases() == 1 else np.sqrt(3))
        return np.asarray(np.abs(across) / rated_v)

    def _set_band(self, low: float, high: float) -> None:
        load = self._engine.Loads
        load.Vminpu(low)
        load.Vmaxpu(high)
        # Setting its power makes OpenDSS work out the voltages at the band's edges again.
        kvar = load.kvar()
        load.kW(load.kW())
        load.kvar(kvar)

    def restore(self) -> None:
        for number, band in self._bands.items():
            self._engine.Loads.Idx(number)
            self._set_band(*band)
