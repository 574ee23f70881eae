"""What measurement says of the feeder, where it differs from the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ssr.formulation.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Witnessed:
    """The solution that agrees with the last measurement."""

    closed: frozenset[str]
    substations: frozenset[str]
    v: Complexes
    taps: Floats


@dataclass(frozen=True, eq=False)
class Conditions:
    """The default is the model as it is written."""

    leg_va: Complexes | None = None
    """By leg: what it draws at a scale of 1, with the measured power factor and split between phases."""
    source_scale: Mapping[str, float] = field(default_factory=dict)
    """By substation: the multiple of the model's source voltage."""
    held: frozenset[str] = frozenset()
    """Regulators and capacitors that stay where their controls would not leave them, as on hand control."""
    gauges: frozenset[str] = frozenset()
    """The switches and substations whose flows were used."""
    estimated: frozenset[str] = frozenset()
    """The loads whose demand those flows gave."""
    witnessed: Witnessed | None = None
    """None if units ran or cold load was decaying at the time."""


AS_MODELLED = Conditions()
