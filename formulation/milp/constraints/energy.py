"""Stored energy, fuel and the sun."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ssr.formulation.milp.constraints.output import available_kw
from ssr.formulation.milp.decisions import grouping
from ssr.formulation.milp.variables import Family, Limit, Model
from ssr.formulation.state.demand import level, sun, sustained_sun
from ssr.formulation.state.operating_state import charge, usable_kwh
from ssr.formulation.tuning import ENERGY_HYSTERESIS


def _fading_sun(model: Model) -> cp.Expression:
    """By machine and step: the solar power that a forming unit's island will lose within the window."""
    d, snapshot = model.decisions, model.state.snapshot
    lasting = sustained_sun(snapshot, d.at_s, 60 * model.site.islands.sustain_min)
    fading = 1 - np.minimum(lasting / np.maximum(sun(snapshot, d.at_s), 1e-9), 1)
    lost = model.island_total(-d.circuit.kva.real * d.circuit.is_solar) @ np.diag(fading)
    firm = np.minimum(model.rated(lambda spec: spec.p_kw[1]) * lasting, available_kw(model))
    solar = sp.diags_array(model.rated(lambda spec: spec.kind == "solar")[:, 0])
    lost += model.following @ solar @ cp.pos(model.p - cp.multiply(firm, model.on))
    return grouping(d.formers, len(d.machines)) @ lost


def sustained_energy(model: Model) -> Family:
    """At each step, what a unit has used so far and its output held for `sustain_min` fit above its floor."""
    d, step_h = model.decisions, model.site.control.step_s / 3600
    usable = model.each([usable_kwh(machine.spec, model.state.unit(machine.name)) for machine in d.machines])
    if not len(limited := np.flatnonzero(np.isfinite(usable[:, 0]))):
        return
    efficiency = model.rated(lambda spec: spec.efficiency)[limited]
    window_h = max(model.site.islands.sustain_min / 60, step_h)
    held = drain = cp.maximum(model.p[limited] / efficiency, cp.multiply(efficiency, model.p[limited]))
    if model.state.snapshot.solar and len(d.formers):
        held = drain + _fading_sun(model)[limited] / efficiency
    lasts = (1 + ENERGY_HYSTERESIS) * window_h * held <= usable[limited]
    yield Limit("energy", model.named(limited), lasts, ENERGY_HYSTERESIS * window_h * held.value)
    # In a forecast this would favour a late pickup over an early one, and the pickup would recede for ever.
    if model.scope.checked_steps > 1:
        used = drain @ np.tri(len(d.step), k=-1).T * step_h
        yield Limit("energy", model.named(limited), used + window_h * held <= usable[limited])


def charge_room(model: Model) -> Family:
    """A battery is never charged past full, even until the next command and while it then ramps down."""
    d, step_h = model.decisions, model.site.control.step_s / 3600
    if not len(stores := np.flatnonzero(model.rated(lambda spec: spec.kind == "storage")[:, 0])):
        return
    stop_h = step_h + model.rated(lambda spec: max(-spec.p_kw[0], 0) / (spec.ramp_kw_per_min or np.inf) / 120)
    given = model.p @ np.tri(len(d.step)).T * step_h + cp.multiply(stop_h, model.p)
    empty = [(1 - charge(m.spec, model.state.unit(m.name))) * (m.spec.energy_kwh or 0) for m in d.machines]
    room = model.each(empty) / model.rated(lambda spec: spec.efficiency)
    yield Limit("full", model.named(stores), -given[stores] <= room[stores])


def reconnection(model: Model) -> Family:
    """When uncontrolled generation reconnects, it must not drive a forming unit backwards."""
    d, circuit = model.decisions, model.decisions.circuit
    if not (model.site.solar and circuit.is_generation.any() and len(d.formers)):
        return
    kw = circuit.kva.real * circuit.is_generation
    settled = (kw[:, None] * level(circuit, model.state.snapshot, d.at_s))[d.slot_shunt]
    own = np.flatnonzero(circuit.is_generation[d.slot_shunt])
    if len(own):
        islands = grouping(d.island[d.slot_route[own]], len(d.formers))
        to_come = islands @ cp.multiply(settled[own], model.status[d.slot_row[own]]) - model.island_total(kw)
        floor = cp.multiply(model.rated(lambda spec: min(spec.p_kw[0], 0)), model.on)
        yield Limit("minimum", model.named(d.formers), model.p[d.formers] + to_come >= floor[d.formers])
