"""What a model holds besides its electrical network, for a site file to refer to."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Machine:
    """A generator, PV system, battery or voltage source of the model, enabled or not."""

    bus: str
    phases: tuple[int, ...]
    """Node numbers on the bus."""
    enabled: bool
    kw: float
    kva: float
    kwh: float


@dataclass(frozen=True)
class Inventory:
    switches: tuple[str, ...]
    """The lines that the model marks as switches."""
    controls: Mapping[str, str]
    """The element on which each recloser, relay, fuse or other control acts."""
    machines: Mapping[str, Machine]
