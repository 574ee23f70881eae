"""How each shunt's power varies in time: estimates, cold load, the sun and reconnection."""

from collections.abc import Mapping

import numpy as np

from ssr.config.site import ColdLoadCurve
from ssr.formulation.arrays import Floats
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.state.snapshot import Snapshot


def by_shunt(circuit: Circuit, values: Mapping[str, float], default: float) -> Floats:
    index = circuit.feeder.shunts
    array = np.full(len(circuit.kva), default)
    array[[index[name] for name in values]] = list(values.values())
    return array


def sun(snapshot: Snapshot, at_s: Floats) -> Floats:
    """Solar output as a share of rating. Beyond its ends the forecast keeps its first and last values."""
    if not snapshot.solar:
        return np.ones_like(at_s)
    times, shares = zip(*snapshot.solar, strict=True)
    return np.asarray(np.interp(at_s, times, shares))


def sustained_sun(snapshot: Snapshot, at_s: Floats, window_s: float) -> Floats:
    """The lowest mean output over any span that begins at each time and ends within the window."""
    samples = sun(snapshot, at_s[:, None] + np.linspace(0, window_s, 25))
    return np.asarray((np.cumsum(samples, axis=1) / np.arange(1, 26)).min(axis=1))


def level(circuit: Circuit, snapshot: Snapshot, at_s: Floats) -> Floats:
    """By shunt and time: the multiple of nominal power once its supply has long been back."""
    estimate = by_shunt(circuit, snapshot.demand, 1.0)[:, None]
    return np.asarray(estimate * np.where(circuit.is_solar[:, None], sun(snapshot, at_s), 1.0))


def cold_load(curve: ColdLoadCurve, dark_s: Floats, back_s: Floats) -> Floats:
    """The multiple of normal demand, `back_s` after an outage of `dark_s`."""
    excess = np.full_like(dark_s, curve.factor - 1)
    if curve.build_up_min:
        excess *= -np.expm1(-dark_s / (60 * curve.build_up_min))
    if curve.hold_min is None and curve.decay_min is None:
        return np.asarray(1 + excess * np.isfinite(back_s))
    late_s = np.maximum(back_s - 60 * (curve.hold_min or 0), 0)
    left = np.exp(-late_s / (60 * curve.decay_min)) if curve.decay_min else late_s == 0
    return np.asarray(1 + excess * left)


def recovery(circuit: Circuit, snapshot: Snapshot, back_s: Floats) -> Floats:
    """By shunt and time: what multiplies its level, given how long its supply has been back."""
    feeder = circuit.feeder
    factor = np.ones_like(back_s)
    if cold := feeder.site.cold_load:
        dark_s = by_shunt(circuit, snapshot.dark_s, np.inf)[:, None]
        curves: tuple[ColdLoadCurve, ...] = (cold, *cold.group)
        for group, curve in enumerate(curves, -1):
            chosen = circuit.is_load & (feeder.cold_group == group)
            factor[chosen] = cold_load(curve, dark_s[chosen], back_s[chosen])
    if solar := feeder.site.solar:
        factor[circuit.is_generation] = back_s[circuit.is_generation] >= solar.reconnect_s
    return factor


def served_scale(circuit: Circuit, snapshot: Snapshot, at_s: Floats) -> Floats:
    """By shunt and time: the multiple of nominal power of one that has its supply now and keeps it."""
    back_s = by_shunt(circuit, snapshot.back_s, np.inf)[:, None] + at_s
    return level(circuit, snapshot, at_s) * recovery(circuit, snapshot, back_s)
