"""What the loads truly draw, and what the sun gives."""

import math
import random

import numpy as np
from numpy.typing import NDArray

from ssr.adapters.simulator.model import Model, matching
from ssr.config.field_events import LoadChange
from ssr.config.scenario import Scenario
from ssr.config.site import ColdLoad, ColdLoadCurve, Site

DIGITS = 3
"""Shares are rounded, so that a change too small to matter costs no new solution."""


class Demand:
    def __init__(
        self, model: Model, cold_load: ColdLoad | None, served: NDArray[np.bool_], seed: int
    ) -> None:
        self._loads, self._seed = model.loads, seed
        self._index = {name: index for index, name in enumerate(model.loads)}
        self.scale = np.ones(len(served))
        """Each load's true size, as a multiple of the model's."""
        self._served = served
        self._since = np.full(len(served), -np.inf)
        """When each load last gained or lost its supply."""
        self._excess = np.zeros(len(served))
        curves: dict[str, ColdLoadCurve] = dict.fromkeys(model.loads, cold_load or ColdLoadCurve())
        for group in cold_load.group if cold_load else ():
            curves |= dict.fromkeys(matching(group.loads, model.loads), group)
        self._factor = np.array([curve.factor for curve in curves.values()])
        self._hold_s = np.array([_hold_min(curve) * 60 for curve in curves.values()])
        self._decay_s = np.array([(curve.decay_min or 0) * 60 for curve in curves.values()])
        self._build_up_s = np.array([(curve.build_up_min or 0) * 60 for curve in curves.values()])

    def rescale(self, loads: list[str], change: LoadChange) -> None:
        for name in loads:
            load = self._loads[name]
            scale = change.scale * self._factor_for(change.zone_spread, load.section)
            if len(load.phases) == 1:
                scale *= self._factor_for(change.phase_spread, load.section, *load.phases)
            self.scale[self._index[name]] = scale

    def _factor_for(self, spread: float, *place: int) -> float:
        """The same each time, so that load which grows keeps its pattern."""
        return 1 + spread * random.Random(f"{self._seed} {place}").uniform(-1, 1) if spread else 1.0

    def multiples(self, served: NDArray[np.bool_], now: float) -> NDArray[np.float64]:
        """Each load's demand as a multiple of nominal. To be called whenever `served` changes."""
        if (changed := served != self._served).any():
            warmth = _remaining(now - self._since, self._build_up_s)
            self._excess = np.where(changed & served, (self._factor - 1) * (1 - warmth), self._excess)
            self._since[changed] = now
            self._served = served
        cold = np.ones(len(served))
        if (on := self._excess > 0).any():
            past_hold_s = now - self._since[on] - self._hold_s[on]
            cold[on] += self._excess[on] * _remaining(past_hold_s, self._decay_s[on])
        return self.scale * cold.round(DIGITS) * served


def _hold_min(curve: ColdLoadCurve) -> float:
    return math.inf if curve.hold_min is None and curve.decay_min is None else curve.hold_min or 0.0


def _remaining(elapsed_s: NDArray[np.float64], constant_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """Exponential decay from time zero, which is instant where there is no time constant."""
    return np.where(
        elapsed_s < 0, 1.0, (constant_s > 0) * np.exp(-np.abs(elapsed_s) / np.maximum(constant_s, 1e-9))
    )


class Sunshine:
    """The solar profile, and the wait of uncontrolled generation after its supply returns."""

    def __init__(self, model: Model, site: Site, scenario: Scenario, start: float) -> None:
        self._sections = {name: model.section_of[name] for name in model.uncontrolled}
        self._times = [start + at_s for at_s, _ in scenario.solar.profile]
        self._shares = [share for _, share in scenario.solar.profile]
        self._reconnect_s = scenario.solar.reconnect_s
        if self._reconnect_s is None:
            self._reconnect_s = site.solar.reconnect_s if site.solar else 0.0
        self._back_at: dict[str, float | None] = dict.fromkeys(self._sections, -math.inf)

    def share(self, now: float) -> float | None:
        """Output as a share of rating, or None to leave it as the model has it."""
        return round(float(np.interp(now, self._times, self._shares)), DIGITS) if self._times else None

    def generating(self, live: NDArray[np.bool_], now: float) -> frozenset[str]:
        """To be called whenever `live` changes."""
        for name, section in self._sections.items():
            if not live[section]:
                self._back_at[name] = None
            elif self._back_at[name] is None:
                self._back_at[name] = now + (self._reconnect_s or 0.0)
        return frozenset(name for name, at in self._back_at.items() if at is not None and at <= now)
