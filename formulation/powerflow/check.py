"""The nonlinear check: solve a state, and hold it against every limit."""

from dataclasses import dataclass, replace

import numpy as np

from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.powerflow.limits import (
    IDLE_SHARE,
    NETWORK_KINDS,
    NetworkLimits,
    Violation,
    negative_sequence,
    step_limits,
)
from ssr.formulation.state.operating_point import PowerFlow, Solved
from ssr.formulation.state.operating_state import State, charge, drain_kw, usable_kwh
from ssr.formulation.state.topology import barred

KW_TOLERANCE = 0.02
"""Set-points are rounded to less than this."""


@dataclass(frozen=True, eq=False)
class Checked:
    state: State
    solved: Solved | None
    voltage_pu: Floats
    amps: Floats
    output: dict[str, Complexes]
    """Of each running unit, by phase."""
    broken: list[Violation]
    worse: list[Violation]
    """Those limits that the present state keeps, or breaks by less. Any one of them fails the check."""

    @property
    def passed(self) -> bool:
        return self.solved is not None and not self.worse

    def kw(self, unit: str) -> float:
        return float(self.output[unit].sum().real) if unit in self.output else 0.0


class Checker:
    """Checks the states of one cycle against the present one."""

    def __init__(self, limits: NetworkLimits, flow: PowerFlow, present: State) -> None:
        self._limits, self._flow = limits, flow
        self._bias: dict[str, Complexes] = {}
        self._solved: dict[object, Solved | None] = {}
        modelled = self._measure(present)
        if present.feeder.site.demand.telemetry and modelled.solved:
            present = _scaled_to_measurement(modelled)
            modelled = self._measure(present)
        # What the model still misses of a unit's measured output is carried into every later state.
        for name in present.forming if modelled.solved else ():
            measured, model = np.array(present.unit(name).kva, complex), modelled.output[name]
            if len(measured) == len(model):
                self._bias[name] = measured - model
            elif len(measured):
                self._bias[name] = np.full(len(model), (measured.sum() - model.sum()) / len(model))
        now = self._measure(present)
        self.present = replace(now, broken=now.broken + _unit_limits(now, now) if now.solved else [])

    def _solve(self, state: State) -> Solved | None:
        point, circuit = state.point, state.circuit
        if not state.feeds:
            return Solved(np.zeros(circuit.nodes, complex), circuit.healthy_taps, point.scale, {})
        settings = (tuple(mapping.items()) for mapping in (point.forming, point.following, point.taps))
        key = (point.closed, point.substations, point.scale.tobytes(), *settings)
        if key not in self._solved:
            self._solved[key] = self._flow.solve(point)
        return self._solved[key]

    def _measure(self, state: State) -> Checked:
        circuit, solved = state.circuit, self._solve(state)
        if solved is None:
            nothing = np.full(len(circuit.probe_block), np.nan)
            return Checked(state, None, nothing, np.zeros_like(circuit.rating_a), {}, [], [])
        voltage_pu = np.where(state.live[circuit.probe_block], circuit.voltage_pu(solved.v), np.nan)
        gain = circuit.gain(circuit.conducting(state.point.closed, state.live), solved.taps)
        amps = np.abs(circuit.currents(gain, solved.v))
        output = {name: solved.forming_kva[name] + self._bias.get(name, 0) for name in state.forming}
        for name, kva in state.following.items():
            phases = len(state.feeder.units[name].nodes)
            output[name] = np.full(phases, kva / phases)
        bounds = self._limits.bounds(state)
        return Checked(state, solved, voltage_pu, amps, output, bounds.broken(circuit, voltage_pu, amps), [])

    def check(self, state: State, before: Checked | None) -> Checked:
        """`before` is the step before, or None for a state that may be reached at leisure."""
        now, present = self._measure(state), self.present
        if now.solved is None:
            return now
        worse = []
        if now.broken:
            excused = self._limits.bounds(state).no_worse_than(
                state.circuit, present.voltage_pu, present.amps
            )
            worse = excused.broken(state.circuit, now.voltage_pu, now.amps)
        worse += _unsound(state, present.state)
        if now.solved.hunting and not (present.solved and present.solved.hunting):
            worse.append(Violation("hunting", "", 1, 0))
        units = _unit_limits(now, before)
        standing = {(v.kind, v.element): v.excess for v in present.broken}
        worse += [v for v in units if v.excess > 1.001 * standing.get((v.kind, v.element), 0)]
        return replace(now, broken=now.broken + units, worse=worse)

    def aftermath(self, checked: Checked, before: Checked) -> Checked:
        """Check what a passed step leaves to happen by itself. Return the first failure, or `checked`."""
        state, snapshot = checked.state, checked.state.snapshot
        starting = {
            n: replace(u, ready_in_s=None) for n, u in snapshot.units.items() if u.ready_in_s is not None
        }
        if any(before.state.unit(name).mode is None for name in starting):
            started = self.check(
                state.moved_to(replace(snapshot, units={**snapshot.units, **starting})), checked
            )
            if not started.passed:
                return started
        circuit = state.circuit
        if (
            state.served & circuit.is_generation & (state.point.scale == 0)
        ).any() and state.feeder.site.solar:
            generators = set(circuit.shunt_names[circuit.is_generation])
            back_s = {name: s for name, s in snapshot.back_s.items() if name not in generators}
            later = self.check(State(circuit, replace(snapshot, back_s=back_s)), None)
            # The next cycle restores a unit's minimum; only what cannot wait for it counts.
            worse = [
                v for v in later.worse if v.kind in NETWORK_KINDS or (v.kind == "minimum" and v.value < 0)
            ]
            if later.solved is None or worse:
                return replace(later, worse=worse)
        return checked


def _unsound(state: State, present: State) -> list[Violation]:
    """A barred block made live, or a loop or a pair of sources that was not there."""
    feeder = state.feeder
    blocks = [block for block in barred(feeder, present.snapshot, present.feeds) if state.live[block]]
    blocks += [feeder.switches[name].blocks[0] for name in sorted(_loops(state) - _loops(present))]
    blocks += [
        feeder.units[name].block
        for name in sorted(state.following.keys() - present.following.keys())
        if state.unit(name).mode == "forming"
    ]
    return [Violation("topology", feeder.blocks[block].name, 1, 0, block) for block in blocks]


def _loops(state: State) -> frozenset[str]:
    return (
        state.point.closed
        - {feed.switch.name for feed in state.feeds.values() if feed.switch}
        - {name for name in state.point.closed if len(set(state.feeder.switches[name].blocks)) == 1}
    )


def _scaled_to_measurement(modelled: Checked) -> State:
    """Spread what each island's source really gives, beyond the model, over the loads that it serves."""
    state, circuit = modelled.state, modelled.state.circuit
    demand = dict(state.snapshot.demand)
    for name in state.forming:
        loads = state.served & circuit.is_load & state.fed_by([name])[circuit.shunt_block]
        load_kw = float(circuit.load_kw[loads] @ state.point.scale[loads])
        if state.unit(name).kva and load_kw > 0:
            missing_kw = sum(state.unit(name).kva, 0j).real - modelled.kw(name)
            ratio = min(max(1 + missing_kw / load_kw, 0.5), 2.0)
            demand |= {load: demand.get(load, 1.0) * ratio for load in circuit.shunt_names[loads]}
    return State(circuit, replace(state.snapshot, demand=demand))


def _unit_limits(now: Checked, before: Checked | None) -> list[Violation]:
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
