"""What the planner asks of a nonlinear power flow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ssr.formulation.arrays import Bools, Complexes, Floats
from ssr.formulation.feeder.conditions import AS_MODELLED, Conditions


class Watch(Protocol):
    """Follows a solve, and may end it before the controls have settled."""

    @property
    def wants_preview(self) -> bool:
        """Whether the solve that it has ended is to give a quick, rough view of where they would."""

    def ends(self, v: Complexes) -> bool:
        """Shown the voltages before each move of the controls."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    closed: frozenset[str]
    """The switches that conduct; never one with a dead end."""
    live: Bools
    """By block."""
    substations: frozenset[str]
    forming: Mapping[str, float]
    """The voltage set-point, per unit, of each forming unit: a stiff balanced source."""
    following: Mapping[str, complex]
    """The output, kW + j kvar, of each following unit: constant power, equal on each phase."""
    scale: Floats
    """By shunt: the multiple of its nominal power. Zero when it is off or dead.

    A capacitor that is not switchable has 1 while live, and is left to the model and its control.
    """
    taps: Mapping[str, float]
    """Measured or chosen taps. An automatic regulator starts here, or else at its healthy tap."""
    capacitors: Mapping[str, bool] = field(default_factory=dict)
    """Where those that are not switchable start, if not as when healthy."""
    conditions: Conditions = AS_MODELLED
    standing: bool = False
    """Whether it has stood long enough for reversible regulators to have changed mode."""
    watch: Watch | None = None


@dataclass(frozen=True, eq=False)
class Solved:
    v: Complexes
    """By node; zero where dead."""
    taps: Floats
    """By regulator, after the controls have settled."""
    scale: Floats
    """The operating point's, with capacitors as their controls left them."""
    forming_kva: Mapping[str, Complexes]
    """The output of each forming unit, by phase."""
    hunting: bool = False
    """The controls did not settle, or were not waited for, and this is a state that they go through."""


class PowerFlow(Protocol):
    def solve(self, point: OperatingPoint) -> Solved | None:
        """Return None if it does not converge. The result never depends on earlier calls."""
