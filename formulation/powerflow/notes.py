"""The limits on the grid that only the model breaks. They are reported, and nobody is cut off for them."""

from itertools import groupby

from ssr.formulation.arrays import Floats
from ssr.formulation.powerflow.limits import Bounds, Violation, worst_by_element
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.overloads import measured_breaches

MOST_NAMED = 3
"""Of each kind. A utility's model may break hundreds."""


def notes_on(now: Loading, scale: Floats, healthy: Loading) -> tuple[str, ...]:
    circuit, stated = now.circuit, Bounds.stated(now.circuit)
    measured = {(v.kind, v.element) for v in measured_breaches(now, scale)}
    found = [
        v
        for v in worst_by_element(stated.broken_by(now))
        if (v.kind, v.element) not in measured and now.on_grid[circuit.feeder.blocks[v.block].buses[0]]
    ]
    old = {(v.kind, v.element) for v in stated.broken_by(healthy)}
    return (
        *_told([v for v in found if (v.kind, v.element) not in old], "which the outage causes in the model"),
        *_told([v for v in found if (v.kind, v.element) in old], "a limit that the healthy model breaks too"),
    )


def _told(violations: list[Violation], why: str) -> list[str]:
    notes = []
    for _, alike in groupby(violations, key=lambda violation: violation.kind):
        worst_first = list(alike)
        notes += [f"{violation}, {why}" for violation in worst_first[:MOST_NAMED]]
        if (more := len(worst_first) - MOST_NAMED) > 0:
            notes[-1] += f" (and {more} more)"
    return notes
