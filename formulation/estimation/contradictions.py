"""Readings that their neighbours contradict: a transducer that is reversed, misscaled or dead."""

from dataclasses import dataclass

import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.estimation.zones import NO_ZONE, Zones

USUAL_LEVELS = (0.2, 3.0)
"""The range of the feeder's demand as a whole, as a multiple of the model's."""
LEAST, MOST, MOST_OF_MODEL = 0.15, 4.0, 5.0
"""The range of a zone's demand as a multiple of the feeder's level, and its top whatever that level."""
SPREAD = 0.3
"""How far a zone usually is from the feeder's level."""


@dataclass(frozen=True)
class Balances:
    """By zone, in kW."""

    found: Floats
    """Its gross demand, by the readings."""
    expected: Floats
    nominal: Floats
    """The model's, where meters or earlier readings have changed what is expected."""
    generation: Floats
    """What is taken to be generated in it, which may be wrong by as much."""
    error: Floats
    """What the readings round it may be out by."""


def contradicted(zones: Zones, kw: Balances) -> tuple[int, str] | None:
    """The zone whose inlet's reading is most surely wrong, and why.

    A wrong reading makes the zone on one side too large and that on the other too small. So of the readings
    round a zone that cannot be true, it is the one without which the zones come nearest to the model.
    """
    told = kw.expected > kw.error
    level = np.clip(np.median(kw.found[told] / kw.expected[told]), *USUAL_LEVELS) if told.any() else 1.0
    slack = kw.error + kw.generation
    too_much = kw.found > min(MOST * level, MOST_OF_MODEL) * np.maximum(kw.expected, kw.nominal) + slack
    impossible = too_much | (kw.found < LEAST * level * np.minimum(kw.expected, kw.nominal) - slack)
    if not impossible.any():
        return None
    gap, usual = kw.found - level * kw.expected, SPREAD * level * kw.expected + slack + 1e-6
    above, misfit = zones.above, (gap / usual) ** 2
    merged = (gap + gap[above]) ** 2 / (usual**2 + usual[above] ** 2)
    gain = misfit + np.where(above != NO_ZONE, misfit[above] - merged, 0)
    zone = int(np.where(impossible | (impossible[above] & (above != NO_ZONE)), gain, -np.inf).argmax())
    side, where = (zone, "beyond") if impossible[zone] else (above[zone], "before")
    return zone, (
        f"its flow leaves {kw.found[side]:,.0f} kW for the zone {where} it, "
        f"where about {level * kw.expected[side]:,.0f} kW is expected"
    )
