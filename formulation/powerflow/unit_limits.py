"""The limits of each running unit, in a solved state and from one step to the next."""

import numpy as np

from ssr.formulation.powerflow.checked import Checked
from ssr.formulation.powerflow.limits import (
    IDLE_SHARE,
    KW_TOLERANCE,
    Violation,
    negative_sequence,
    step_limits,
)
from ssr.formulation.state.operating_state import charge, drain_kw, usable_kwh


def unit_limits(now: Checked, before: Checked | None) -> list[Violation]:
    site, found = now.state.feeder.site, []
    for name, phases in now.output.items():
        unit = now.state.feeder.units[name]
        spec, kva = unit.spec, complex(phases.sum())
        settled = before is None or name in before.output
        hours = max(site.islands.sustain_min / 60, site.control.step_s / 3600)
        ranges = [
            ("capacity", kva.real, -np.inf, spec.p_kw[1]),
            ("minimum", kva.real, spec.p_kw[0] if settled else min(spec.p_kw[0], 0), np.inf),
            ("kva", abs(kva), -np.inf, spec.kva or np.inf),
            ("energy", drain_kw(spec, kva.real) * hours, -np.inf, usable_kwh(spec, now.state.unit(name))),
        ]
        if spec.kind == "storage":
            room_kwh = (1 - charge(spec, now.state.unit(name))) * (spec.energy_kwh or 0)
            ranges.append(
                ("full", kva.real, -room_kwh / spec.efficiency * 3600 / site.control.step_s, np.inf)
            )
        if abs(kva) > IDLE_SHARE * spec.p_kw[1]:
            ranges.append(("reactive", kva.imag, *spec.q_kvar))
            unbalance = abs(negative_sequence(phases)) / abs(kva)
            if spec.max_unbalance < min(unbalance, 1):
                found.append(Violation("unbalance", name, unbalance, spec.max_unbalance, unit.block))
        if before is not None:
            rise, fall = step_limits(spec, site.control.step_s)
            # Shedding takes load off at once, whatever the ramp; and no ramp holds the sun up.
            free = (
                spec.kind == "solar"
                or (before.state.served & ~now.state.served & now.state.circuit.is_load).any()
            )
            ranges.append(("ramp", kva.real - before.kw(name), -np.inf if free else -fall, rise))
            if name in now.state.forming and (coming := _dispatched_kw(now, before, name)) > 0:
                ranges.append(
                    ("overload", kva.real + coming, -np.inf, max(spec.short_time_kw, before.kw(name)))
                )
        if name in now.state.forming and site.islands.reserve:
            spare_kw, load_kw = _reserve(now, name)
            ranges.append(("reserve", spare_kw, site.islands.reserve * load_kw, np.inf))
        found += [
            Violation(kind, name, value, low if value < low else high, unit.block)
            for kind, value, low, high in ranges
            if not low - KW_TOLERANCE <= value <= high + KW_TOLERANCE
        ]
    return found


def _dispatched_kw(now: Checked, before: Checked, source: str) -> float:
    """How much more an island's followers give at the end of the step than at its start."""
    state = now.state
    mine = [name for name in state.following if state.source_of(state.feeder.units[name].block) == source]
    return sum(now.kw(name) - before.kw(name) for name in mine)


def _reserve(now: Checked, source: str) -> tuple[float, float]:
    """An island's spare capacity and its load. Solar cannot be called on, so it adds no spare."""
    units = now.state.feeder.units
    members = [name for name in now.output if now.state.source_of(units[name].block) == source]
    spare = sum(units[n].spec.p_kw[1] - now.kw(n) for n in members if units[n].spec.kind != "solar")
    return spare, sum(now.kw(name) for name in members)
