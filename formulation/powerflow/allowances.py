"""How far a limit that is already broken may stay broken.

A planning model has peak loads, guessed service transformers and default ratings, so it breaks limits that
the feeder may not. Such a limit bars a step only if load from elsewhere is added through it, or the step
makes it markedly worse.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.feeder.tree import Tree
from ssr.formulation.powerflow.limits import Bounds, NetworkLimits
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.margin import Margin
from ssr.formulation.powerflow.overloads import measured_breaches
from ssr.formulation.state.operating_point import Solved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import normal_closed

WORSE_SHARE, WORSE_PU = 0.05, 0.01
"""What a step may add to a broken limit that its pickups do not flow through."""

SAME_SHARE, SAME_PU = 1e-3, 1e-4
"""The precision of two solutions of one state."""
SAME_REGULATED_PU = 0.001


class Allowances:
    """Of one cycle. The states that it compares with are solved only when a limit is broken."""

    def __init__(
        self,
        limits: NetworkLimits,
        state: State,
        present: Loading | None,
        solve: Callable[[State], Loading | None],
    ) -> None:
        self._limits, self._state, self._present, self._solve = limits, state, present, solve
        regulated = any(regulator.automatic for regulator in state.circuit.network.regulators)
        self._same_pu = SAME_REGULATED_PU if regulated else SAME_PU

    @cached_property
    def _normal(self) -> State:
        feeder, now = self._state.feeder, self._state.snapshot
        normal = Snapshot(
            normal_closed(feeder, now),
            frozenset(feeder.substations),
            taps={name: tap for name, tap in now.taps.items() if name not in feeder.remote_taps},
            demand=now.demand,
            solar=now.solar,
            capacitors=now.capacitors,
        )
        return State(self._state.circuit, normal)

    @cached_property
    def healthy(self) -> Loading:
        """The feeder in its normal configuration, at the demand that is expected now."""
        feeder, now = self._state.feeder, self._state.snapshot
        seen, normal = self._state.circuit.conditions.witnessed, self._normal
        if seen and seen.closed == normal.snapshot.closed and seen.substations == feeder.substations.keys():
            return Loading.of(normal.circuit, normal.point, Solved(seen.v, seen.taps, normal.point.scale, {}))
        changed = now.demand or normal.snapshot.closed != normal_closed(feeder, replace(now, normal=None))
        solved = self._solve(normal) if changed and feeder.substations else None
        return solved or self._limits.model

    @cached_property
    def _model_only(self) -> tuple[Floats, Floats]:
        """The healthy voltages and currents, less the breaches that measurement bears out."""
        voltage_pu, amps = self.healthy.voltage_pu.copy(), self.healthy.amps.copy()
        for breach in measured_breaches(self.healthy, self._normal.point.scale):
            (amps if breach.kind == "rating" else voltage_pu)[breach.index] = np.nan
        return voltage_pu, amps

    @cached_property
    def _outage_alone(self) -> Loading | None:
        """The present state without its transfers, so that a run of steps shares one allowance."""
        state = self._state
        ties = state.point.closed - self._normal.snapshot.closed
        if not ties:
            return self._present
        return self._solve(State(state.circuit, replace(state.snapshot, closed=state.snapshot.closed - ties)))

    @property
    def _normal_tree(self) -> Tree:
        return (self._limits.model if self._state.snapshot.normal is None else self.healthy).tree

    def moved(self, now: Loading) -> Bools:
        """By bus: whether its supply comes by another way than it normally does."""
        return now.tree.above(now.tree.rerouted(self._normal_tree)) > 0

    def transferring(self, now: Loading) -> Bools:
        """By bus: whether anything is fed through it that normally is not."""
        return now.tree.detours(self._normal_tree)

    def newly_fed(self, now: Loading) -> Bools:
        """By bus: whether it is dead in the present state, or has its supply by another way."""
        if self._present is None:
            live = self._state.live[self._state.feeder.bus_block]
            return np.asarray(now.tree.live & (~live | self.moved(now)))
        return now.tree.above(now.tree.rerouted(self._present.tree)) > 0

    def standing(self, now: Loading) -> Bounds:
        """The stated limits, eased where the healthy feeder breaks them."""
        if self._limits.stated.hold(now):
            return self._limits.stated
        return self._eased(self._limits.stated, now, *self._model_only, self.transferring(now))

    def for_step(self, now: Loading, loaded: Bools, margin: Margin | None) -> Bounds:
        """The bounds on a step that adds load through the buses in `loaded`."""
        bounds, present = self.standing(now), self._present
        if margin:
            bounds = Bounds(bounds.low_pu + margin.voltage_pu, bounds.high_pu, bounds.amps - margin.amps)
        if present is None or bounds.hold(now):
            return bounds
        bounds = bounds.eased(present.voltage_pu, present.amps, self._same_pu, self._same_pu, SAME_SHARE)
        if bounds.hold(now) or (alone := self._outage_alone) is None:
            return bounds
        milder_pu = np.where(
            np.abs(alone.voltage_pu - 1) < np.abs(present.voltage_pu - 1),
            alone.voltage_pu,
            present.voltage_pu,
        )
        milder_pu[np.isnan(alone.voltage_pu)] = np.nan
        eased = self._eased(self._limits.stated, now, milder_pu, np.minimum(alone.amps, present.amps), loaded)
        stated = self._limits.stated
        return Bounds(
            np.where(eased.low_pu < stated.low_pu, np.minimum(eased.low_pu, bounds.low_pu), bounds.low_pu),
            np.maximum(eased.high_pu, bounds.high_pu),
            np.where(eased.amps > stated.amps, np.maximum(eased.amps, bounds.amps), bounds.amps),
        )

    def _eased(
        self, bounds: Bounds, now: Loading, voltage_pu: Floats, amps: Floats, through: Bools
    ) -> Bounds:
        """A voltage on the grid says nothing of what an island can hold, so it eases nothing there."""
        probe_bus = now.circuit.probe_bus
        return bounds.eased(
            np.where(now.on_grid[probe_bus], voltage_pu, np.nan),
            amps,
            np.where(through[probe_bus], self._same_pu, WORSE_PU),
            WORSE_PU,
            np.where(now.tree.by_conductor(through), SAME_SHARE, WORSE_SHARE),
        )
