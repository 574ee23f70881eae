"""The harm that one operation does: the field just before it, against the field just after."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from ssr.adapters.simulator.model import loops, trace
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Mode


class Harm(NamedTuple):
    kind: str
    element: str
    text: str


@dataclass(frozen=True, slots=True)
class Before:
    live: frozenset[int]
    served: frozenset[str]
    faults: frozenset[str]

    @classmethod
    def of(cls, truth: Truth) -> Self:
        return cls(frozenset(truth.islands), frozenset(truth.served), frozenset(truth.live_faults()))


def harm_done(truth: Truth, device: str, before: Before) -> Iterator[Harm]:
    """By operating a device. `truth` is as it left things, before any protection has acted."""
    model, lit, served = truth.model, truth.islands.keys() - before.live, set(truth.served)
    energised = f"energised by {device}"
    yield from (Harm("fault", name, energised) for name in truth.live_faults() if name not in before.faults)
    for name in sorted(truth.tags):
        apart = name in truth.units or name in model.breakers or name in model.remote_taps
        if truth.section_of(name) in lit and not apart:
            yield Harm("tagged", name, energised)
    for name, (kind, sections) in truth.clearances.items():
        if lit & sections:
            yield Harm(kind, name, f"what it keeps dead was {energised}")
    if device in model.dead_break and served != before.served:
        yield Harm("dead_break", device, "moved with current through it")
    carrying: dict[str, None] = {}
    for section in sorted({model.loads[name].section for name in served - before.served}):
        island = truth.islands[section]
        carrying |= dict.fromkeys((island.sources[0], *island.path_to(section)))
    for name in carrying:
        for limit, barred in (
            ("hot_line", name in truth.hot_lines),
            ("open_pole", name in truth.open_poles),
            ("shed", name in model.substations and truth.is_shedding(name)),
        ):
            if barred:
                yield Harm(limit, name, f"was given more load by {device}")


def wrong_start(truth: Truth, unit: str, mode: Mode | None) -> Harm | None:
    live, machine = truth.is_live(unit), truth.units[unit]
    if mode == "forming" and live:
        return Harm("forming_on_live_bus", unit, "told to form on a live bus")
    if mode == "forming" and not machine.spec.black_start:
        return Harm("cannot_form", unit, "told to form, but it cannot black-start")
    if mode == "following" and (not live or machine.mode):
        return Harm("following_on_dead_bus", unit, "told to follow with no source to follow")
    return None


class Topology:
    """The states that no radial network should be in. A mesh that the model has normally is not one."""

    def __init__(self, truth: Truth) -> None:
        model = truth.model
        healthy = trace(model, model.normally_closed, model.substations).values()
        self._meshes = [set(island.sources) for island in healthy]

    def unsafe(self, truth: Truth) -> Iterator[tuple[Harm, list[str]]]:
        """Each with the sources that it puts out of step."""
        for tie in loops(truth.model, truth.closed, truth.islands):
            yield Harm("loop", tie, "closes a loop"), []
        for island in truth.each_island():
            first, *others = island.sources
            if others and not self._is_meshed(*island.sources):
                yield Harm("sources_joined", others[-1], f"joined to {first}"), island.sources
        for name in truth.model.substations:
            if name in truth.lost and truth.is_live(name):
                sources = truth.islands[truth.section_of(name)].sources
                if not self._is_meshed(name, *sources):
                    yield Harm("backfeed", name, f"the lost grid is fed backwards from {sources[0]}"), sources

    def _is_meshed(self, *sources: str) -> bool:
        return any(mesh.issuperset(sources) for mesh in self._meshes)
