"""Stored energy, fuel and the sun."""

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.milp.constraints.units import available_kw
from ssr.formulation.milp.program import ONE, ZERO, Limit, Rows
from ssr.formulation.milp.variables import Model
from ssr.formulation.state.demand import level, sun, sustained_sun
from ssr.formulation.state.operating_state import charge, usable_kwh

HYSTERESIS = 0.1
"""A pickup must last this much longer than shedding asks, so that no load is taken and dropped in turn."""


def _limited(model: Model) -> Ints:
    return np.flatnonzero([machine.spec.energy_kwh is not None for machine in model.machines])


def _over_time(columns: Ints, hours: Floats, width: int) -> Rows:
    """By machine and step t: the sum over steps s of hours[t, s] × columns[:, s]."""
    weights = sp.kron(sp.eye_array(len(columns)), sp.csr_array(hours))
    return Rows.from_matrix(weights @ Rows.of(columns).matrix(width), columns.shape)


def _fading_sun(model: Model, chosen: Ints) -> Rows:
    """By chosen machine and step: the solar power that its island will lose within the window."""
    snapshot, circuit = model.state.snapshot, model.circuit
    if not snapshot.solar:
        return Rows.of(np.full(model.on[chosen].shape, ZERO))
    lasting = sustained_sun(snapshot, model.at_s, 60 * model.site.islands.sustain_min)
    fading = 1 - np.minimum(lasting / np.maximum(sun(snapshot, model.at_s), 1e-9), 1)
    lost = model.island_total(-circuit.kva.real * circuit.is_solar) * fading
    solar = np.flatnonzero([machine.spec.kind == "solar" for machine in model.machines])
    firm = np.minimum(
        model.rated([model.machines[m].spec.p_kw[1] for m in solar]) * lasting, available_kw(model)[solar]
    )
    above = model.program.greatest(
        Rows.of(model.p[solar]) - Rows.of(model.on[solar], firm), Rows.of(np.full(firm.shape, ZERO))
    )
    lost += Rows.of(above).summed(model.machine_former[solar], len(model.formers))
    number = np.full(len(model.machines), -1)
    number[chosen] = np.arange(len(chosen))
    return lost.summed(number[model.formers], len(chosen))


def sustained_energy(model: Model) -> None:
    """At each step, what a unit has used so far and its output held for `sustain_min` fit above its floor."""
    chosen = _limited(model)
    if not len(chosen):
        return
    machines, program = [model.machines[m] for m in chosen], model.program
    efficiency = model.rated([machine.spec.efficiency for machine in machines])
    power = Rows.of(model.p[chosen])
    drain = program.greatest(power * (1 / efficiency), power * efficiency)
    step_h = model.site.control.step_s / 3600
    window_h = max(model.site.islands.sustain_min / 60, step_h)
    earlier = np.tri(len(model.step), k=-1) * step_h * (model.step > 0)
    held = (Rows.of(drain) + _fading_sun(model, chosen) * (1 / efficiency)) * window_h
    usable = model.rated([usable_kwh(machine.spec, model.state.unit(machine.name)) for machine in machines])
    short = held - Rows.of(np.full(drain.shape, ONE), usable)
    names, planned = [machine.name for machine in machines], model.step > 0
    program.limit(Limit("energy", names, short * planned), held * (HYSTERESIS * planned))
    # In a forecast this would favour a late pickup over an early one, and the pickup would recede for ever.
    if model.horizon.checked_steps > 1:
        used = _over_time(drain, earlier, len(program.low))
        program.limit(Limit("energy", names, (short + used) * planned))


def charge_room(model: Model) -> None:
    """A battery is never charged past full."""
    chosen = np.flatnonzero([machine.spec.kind == "storage" for machine in model.machines])
    if not len(chosen):
        return
    machines = [model.machines[m] for m in chosen]
    so_far = np.tri(len(model.step)) * model.site.control.step_s / 3600 * (model.step > 0)
    gained = _over_time(model.p[chosen], so_far, len(model.program.low))
    # It must also have room for what it takes in until the next command, and then while it ramps down.
    stop_h = model.site.control.step_s / 3600 + model.rated(
        [max(-m.spec.p_kw[0], 0) / (m.spec.ramp_kw_per_min or np.inf) / 120 for m in machines]
    )
    gained += Rows.of(model.p[chosen], stop_h * (model.step > 0))
    gained *= -model.rated([machine.spec.efficiency for machine in machines])
    room = model.rated(
        [(1 - charge(m.spec, model.state.unit(m.name))) * (m.spec.energy_kwh or 0) for m in machines]
    )
    rows = gained - Rows.of(np.full(gained.shape, ONE), room)
    model.program.limit(Limit("full", [machine.name for machine in machines], rows))


def reconnection(model: Model) -> None:
    """When uncontrolled generation reconnects, it must not drive a forming unit backwards."""
    circuit = model.circuit
    if not model.site.solar or not circuit.is_generation.any():
        return
    kw = circuit.kva.real * circuit.is_generation
    settled = (kw[:, None] * level(circuit, model.state.snapshot, model.at_s))[model.slot_shunt]
    eventual = Rows.of(model.powered, settled).summed(
        model.route_former[model.slot_route], len(model.formers)
    )
    machines = [model.machines[m] for m in model.formers]
    floor = model.rated([min(machine.spec.p_kw[0], 0) for machine in machines])
    then = Rows.of(model.p[model.formers]) + eventual - model.island_total(kw)
    rows = (Rows.of(model.on[model.formers], floor) - then) * (model.step > 0)
    model.program.limit(Limit("minimum", [machine.name for machine in machines], rows))
