"""The restoration problem: every constraint family and the objective, as one CVXPY problem."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp import objective
from ssr.formulation.milp.constraints import (
    energy,
    load_steps,
    network,
    output,
    precedence,
    radiality,
    sequence,
    unbalance,
)
from ssr.formulation.milp.variables import Limit, Model, Solution, variable
from ssr.formulation.tuning import OPERATION

SWITCHING = (
    radiality.one_feed,
    radiality.fixed_switches,
    radiality.kept_supplied,
    sequence.sequence,
    sequence.supplied_loads,
    sequence.supplied_followers,
    sequence.no_reversal,
    sequence.dead_break,
    precedence.precedence,
)
UNITS = (
    output.balance,
    output.output,
    output.minimum,
    output.reserve,
    load_steps.load_step,
    load_steps.ramp,
    load_steps.overload,
    load_steps.easing,
    unbalance.apparent_power,
    unbalance.unbalance,
    energy.sustained_energy,
    energy.charge_room,
    energy.reconnection,
)
NETWORK = (network.voltage, network.capacity, network.back_off)

TOLERANCE = 1e-6
PREFERENCE = 20
"""The operations that it is worth to clear a breach for which no load may be given up."""


class Problem:
    def __init__(
        self,
        model: Model,
        tangents: Sequence[network.Tangent] = (),
        cuts: Sequence[network.Cut] = (),
        spare_kva: Mapping[int, float] | None = None,
    ) -> None:
        self.model, self._spare_kva = model, spare_kva or {}
        found = [part for family in UNITS if model.names for part in family(model)]
        found += [part for family in NETWORK for part in family(model, tangents, cuts)]
        self.limits = [part for part in found if isinstance(part, Limit)]
        self._others = [part for part in found if not isinstance(part, Limit)]
        self.rest = model.solution()
        self._over = [np.maximum(limit.constraint.expr.value, 0) for limit in self.limits]
        """By limit: how far doing nothing is beyond its constraint."""
        self.gain = objective.gains(model.decisions)
        self.unresolved: list[tuple[str, cp.Variable]] = []
        """By kind of limit: 1 while a breach that is there at rest lasts, and then 0."""

    @property
    def trivial(self) -> bool:
        """Whether doing nothing is plainly best: no supply to give, limit to clear or dispatch to better."""
        d = self.model.decisions
        dark = d.free[d.slot_row[~d.circuit.is_capacitor[d.slot_shunt]]].any() or d.may_drop.any()
        breached = any(
            (over > limit.margin + TOLERANCE).any()
            for limit, over in zip(self.limits, self._over, strict=True)
        )
        scarce = any(machine.spec.energy_kwh is not None for machine in d.machines) and len(d.followers)
        return not (dark or breached or scarce or d.state.following)

    @cached_property
    def cvxpy(self) -> cp.Problem:
        """Doing nothing is always feasible: a limit that it breaks is held to no worse, at a price."""
        model = self.model
        constraints = [*(part for family in SWITCHING for part in family(model)), *self._others]
        effort = objective.effort(model, self._spare_kva)
        for limit, over in zip(self.limits, self._over, strict=True):
            broken = (over > limit.margin + TOLERANCE) & (limit.if_broken != "hold")
            if broken.any():
                pressing = limit.if_broken == "clear" and limit.kind != "overvoltage"
                most = np.where(broken & (limit.if_broken == "prefer"), np.inf, 1)
                unresolved = variable(
                    ~broken, most, 1, integer=broken & bool(model.scope.shedding) & pressing
                )
                self.unresolved.append((limit.kind, unresolved))
                price = 2 * (1 + self.gain.sum()) / OPERATION if pressing else PREFERENCE / broken.sum()
                effort.append(price * cp.sum(unresolved[broken]))
                constraints.append(limit.constraint.expr <= cp.multiply(over, unresolved))
            else:
                constraints.append(limit.constraint.expr <= over if over.any() else limit.constraint)
        restored = objective.restored_energy(model, self.gain)
        return cp.Problem(cp.Minimize(OPERATION * cp.sum(effort) - restored), constraints)

    def cleared(self) -> set[str]:
        """The kinds of limit whose every breach the loaded solution means to clear."""
        left = {kind for kind, u in self.unresolved if (u.value > u.bounds[0] + TOLERANCE).any()}
        return {kind for kind, _ in self.unresolved} - left

    def breaches(
        self, solution: Solution, kinds: Sequence[str], anew: bool
    ) -> Iterator[tuple[Limit, Floats]]:
        """Limits of these kinds, in order, with how far each row breaks them; or, `anew`, worsens them."""
        self.model.load(solution)
        for kind in kinds:
            for limit, over in zip(self.limits, self._over, strict=True):
                if limit.kind == kind:
                    yield limit, limit.constraint.expr.value - (over if anew else limit.margin)
