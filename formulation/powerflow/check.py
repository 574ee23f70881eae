"""The nonlinear check: solve a state, and hold it against every limit."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssr.formulation.arrays import Bools
from ssr.formulation.powerflow.allowances import WORSE_PU, Allowances
from ssr.formulation.powerflow.checked import Checked as Checked
from ssr.formulation.powerflow.limits import NETWORK_KINDS, SHED_KINDS, Bounds, NetworkLimits, Violation
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.margin import margin
from ssr.formulation.powerflow.notes import notes_on
from ssr.formulation.powerflow.overloads import measured_breaches, overload_key
from ssr.formulation.powerflow.protection import Reach, by_relay
from ssr.formulation.powerflow.settling import Settling, hopeless, sag_floor
from ssr.formulation.powerflow.solutions import Solutions
from ssr.formulation.powerflow.unit_limits import unit_limits
from ssr.formulation.state.operating_point import PowerFlow
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import barred

UNDERVOLTAGE_BEFORE_SHEDDING_PU = 0.001
"""No customer of an island is cut off for a shortfall smaller than the model's own error."""


class Checker:
    """Checks the states of one cycle against the present one."""

    def __init__(self, limits: NetworkLimits, flow: PowerFlow, present: State) -> None:
        self._limits, self._solutions = limits, Solutions(flow, present)
        now = self._solutions.present
        self._allowances = Allowances(limits, now.state, now.loading, self._solutions.loading)
        self.present = replace(now, broken=self._standing(now) + unit_limits(now, now))

    def check(self, state: State, before: Checked | None) -> Checked:
        """`before` is the step before, or None for a state that may be reached at leisure."""
        present = self.present
        start = before.controls if before and before is not present else None
        now, settling = self._solutions.solve(state, start, self._watch(state, previews=True))
        if settling.wants_preview:
            if hopeless(worse := self._network_limits(now)):
                return replace(now, broken=worse, worse=worse)
            now, settling = self._solutions.solve(state, start, self._watch(state, previews=False))
        if now.solved is None or now.loading is None:
            return now
        broken = self._standing(now)
        if settling.sagged:
            return replace(now, broken=broken, worse=settling.sag(now.loading, self._usual))
        worse = self._network_limits(now) + _unsound(state, present.state)
        hunted = present.solved is not None and present.solved.hunting
        if now.solved.hunting and not worse and (settling.ran_away or not hunted):
            worse.append(Violation("hunting", "", 1, 0))
        units = unit_limits(now, before)
        standing = {(v.kind, v.element): v.excess for v in present.broken}
        worse += [v for v in units if v.excess > 1.001 * standing.get((v.kind, v.element), 0)]
        return replace(now, broken=broken + units, worse=worse)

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

    @cached_property
    def _overloads(self) -> list[Violation]:
        """The measured overloads and undervoltages of the present state that have lasted."""
        present, feeder = self.present, self.present.state.feeder
        lasting = present.state.snapshot.relieve
        if not lasting or present.solved is None or present.loading is None:
            return []
        found = measured_breaches(present.loading, present.solved.scale, beyond_error=False)
        return [violation for violation in found if overload_key(feeder, violation) in lasting]

    def must_relieve(self, checked: Checked) -> list[Violation]:
        """The limits for which load may be shed that are broken now, and still are in `checked`."""
        present = self.present.state
        standing = {(v.kind, v.element) for v in self.present.broken}
        found = [
            v
            for v in checked.broken
            if v.kind in SHED_KINDS
            and (v.kind, v.element) in standing
            and present.source_of(v.block) in present.forming
            and (v.kind != "undervoltage" or v.excess > UNDERVOLTAGE_BEFORE_SHEDDING_PU)
        ]
        for v in self._overloads:
            if v.kind == "rating" and checked.amps[v.index] > v.limit:
                found.append(replace(v, value=float(checked.amps[v.index])))
            elif v.kind == "undervoltage" and checked.voltage_pu[v.index] < v.limit:
                found.append(replace(v, value=float(checked.voltage_pu[v.index])))
        return found

    def notes(self, checked: Checked) -> tuple[str, ...]:
        """The limits on the grid that only the model breaks in this state."""
        if checked.solved is None or checked.loading is None or self._limits.stated.hold(checked.loading):
            return ()
        return notes_on(checked.loading, checked.solved.scale, self._allowances.healthy)

    def protection(self, checked: Checked) -> tuple[Reach, ...]:
        """The margins of the relays over what is not fed its normal way."""
        now, protection = checked.loading, self._limits.protection
        if not protection.relays or checked.solved is None or now is None:
            return ()
        moved = self._allowances.moved(now)
        return by_relay(protection.reaches(checked.state.point, checked.solved, now, moved))

    @cached_property
    def _usual(self) -> Bounds:
        """Voltage limits that ask nothing to be better than it is now, or than the healthy model has it."""
        usual = self._limits.stated
        for voltage_pu in (self._limits.model.voltage_pu, self.present.voltage_pu):
            usual = usual.eased(voltage_pu, usual.amps, WORSE_PU, WORSE_PU, 0)
        return usual

    def _watch(self, state: State, *, previews: bool) -> Settling:
        first_pu = self._solutions.present_settling.first_pu
        low_pu = self._usual.low_pu if first_pu is None else np.fmin(self._usual.low_pu, first_pu)
        return Settling(state, self._usual, sag_floor(self.present.state, low_pu), previews)

    def _standing(self, checked: Checked) -> list[Violation]:
        now = checked.loading
        return self._allowances.standing(now).broken_by(now) if now else []

    def _network_limits(self, checked: Checked) -> list[Violation]:
        state, solved, now = checked.state, checked.solved, checked.loading
        allowances, protection = self._allowances, self._limits.protection
        if solved is None or now is None:
            return []
        if self._limits.stated.hold(now) and not protection.relays and not state.circuit.conditions.estimated:
            return []
        fresh = allowances.newly_fed(now)
        loaded = now.tree.supplying(fresh | self._switched_on(state, now))
        moved, transferring = allowances.moved(now), allowances.transferring(now)
        room = margin(state.point, solved, now, loaded & transferring, moved)
        found = allowances.for_step(now, loaded | transferring, room).broken_by(now)
        found = _causes(found, now, loaded & transferring)
        if protection.relays:
            before = [allowances.healthy, *filter(None, [self.present.loading])]
            found += protection.trips(now, loaded, room.amps if room else None, *before)
            found += protection.blind(state.point, solved, now, fresh)
        return found

    def _switched_on(self, state: State, now: Loading) -> Bools:
        """By bus: whether a load there is served that is not at present."""
        loads = state.circuit.is_load & state.served & ~self.present.state.served
        return now.at_buses(state.circuit.shunt_bus[loads].tolist())


def _causes(found: list[Violation], now: Loading, carrying: Bools) -> list[Violation]:
    """Leave out an overload that is only a load drawing more current at a voltage that is itself too low.

    Below its band a load's current falls with the voltage, so a tangent there would ask for more load.
    """
    circuit, tree = now.circuit, now.tree
    low = now.at_buses(int(circuit.probe_bus[v.index]) for v in found if v.kind == "undervoltage")
    symptom = tree.by_conductor(tree.supplying(low) & ~carrying & ~now.primary)
    return [v for v in found if v.kind != "rating" or not symptom[v.index]]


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
