"""The one-line diagram: what is drawn once, and the frame that gives it a state."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx

from ssr.adapters.web.layout import Point, geographic, point
from ssr.adapters.web.schematic import schematic
from ssr.adapters.web.state import State, stops_block
from ssr.controller.state.laterals import Laterals
from ssr.formulation.feeder.feeder import Feeder

_COLOURS = 8
_UNIT_LETTERS = {"engine": "G", "storage": "ES", "solar": "PV"}


class Look(NamedTuple):
    """How one thing is drawn, and the same in words."""

    style: str
    text: str
    island: str = ""


class Fault(NamedTuple):
    name: str
    spots: list[Point]
    """One for each layout."""
    kind: str = "fault"
    """Or `fuse`, for one that has blown."""


class Frame(NamedTuple):
    """The looks are in the order of the feeder's blocks and switches, and of `Diagram.sources`."""

    blocks: list[Look]
    switches: list[Look]
    sources: list[Look]
    faults: list[Fault]


@dataclass(frozen=True)
class Source:
    name: str
    symbol: str
    bus: int


@dataclass(frozen=True)
class Island:
    source: str
    letter: str
    style: str
    blocks: int
    served_kw: float


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _sources(feeder: Feeder) -> list[Source]:
    grid = [Source(s.name, "~", s.bus) for s in feeder.network.sources if s.name in feeder.substations]
    return grid + [Source(name, _UNIT_LETTERS[u.spec.kind], u.bus) for name, u in feeder.units.items()]


def packed(frames: Iterable[Frame]) -> dict[str, Any]:
    """Frames for the page's script. Few things change from step to step, so each look is given once."""
    looks: dict[Look, int] = {}
    numbered = [
        [*([looks.setdefault(look, len(looks)) for look in kind] for kind in frame[:3]), frame.faults]
        for frame in frames
    ]
    return {"looks": list(looks), "frames": numbered}


class Diagram:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.layouts = [layout for layout in (geographic(feeder), schematic(feeder)) if layout]
        self.sources = _sources(feeder)
        self.stalks = [layout.stalks(source.bus for source in self.sources) for layout in self.layouts]
        # A source keeps its letter and colour from step to step, and from page to page.
        units = sorted(feeder.units, key=lambda name: not feeder.units[name].spec.black_start)
        names = enumerate([*feeder.substations, *units])
        self._marks = {name: (_letters(index), f"s{index % _COLOURS}") for index, name in names}
        self._bus_of = {f"bus.{name}": bus for bus, name in enumerate(feeder.network.buses)}
        self._bus_of |= {shunt.name: shunt.bus for shunt in feeder.network.shunts}
        self._bus_of |= {source.name: source.bus for source in self.sources}
        self._fuses = {fuse.name: feeder.network.branches[fuse.branch].name for fuse in feeder.network.fuses}
        self._laterals = Laterals(feeder)
        self._remote_kw: dict[int, dict[str, float]] = defaultdict(dict)
        for name in feeder.switchable:
            if (shunt := feeder.network.shunts[feeder.shunts[name]]).kind == "load":
                self._remote_kw[feeder.block_of[name]][name] = shunt.kva.real

    def index(self) -> dict[str, Any]:
        """What the page's script needs to label, and to find, things by name."""
        bus_of = {branch.name: branch.buses[-1] for branch in self.feeder.network.branches} | self._bus_of
        names: dict[tuple[int, Point], list[str]] = defaultdict(list)
        for name, block in self.feeder.block_of.items():
            bus = bus_of.get(name, self.feeder.blocks[block].buses[0])
            names[block, point(self.layouts[0].buses[bus])].append(name)
        return {
            "blocks": [block.name for block in self.feeder.blocks],
            "places": [(*place, there) for place, there in names.items()],
            "switches": list(self.feeder.switches),
            "sources": [source.name for source in self.sources],
            "anchors": [layout.anchors for layout in self.layouts],
        }

    def frame(self, state: State) -> Frame:
        return Frame(
            self._blocks(state),
            [self._switch(name, state) for name in self.feeder.switches],
            [self._source(source.name, state) for source in self.sources],
            [
                *(Fault(name, self._spots(name)) for name in sorted({*state.faults, *state.fused})),
                *(
                    Fault(name, self._spots(self._fuses[name]), "fuse")
                    for name in sorted(set(state.fused.values()))
                ),
            ],
        )

    def islands(self, state: State) -> list[Island]:
        fed: dict[str, list[float]] = {name: [] for name in self._marks}
        for block, source in state.energised.items():
            fed[source].append(self._served_kw(block, state))
        return [Island(name, *self._marks[name], len(kw), sum(kw)) for name, kw in fed.items() if kw]

    def _served_kw(self, block: int, state: State) -> float:
        """Of a live block."""
        feeder = self.feeder
        off_kw = {name: kw for name, kw in self._remote_kw.get(block, {}).items() if name not in state.closed}
        for element, fuse in state.fused.items():
            if feeder.block_of[element] == block:
                loads = self._laterals.loads_behind(fuse)
                off_kw |= {name: feeder.network.shunts[feeder.shunts[name]].kva.real for name in loads}
        return max(feeder.blocks[block].load_kw - sum(off_kw.values()), 0.0)

    def _spots(self, name: str) -> list[Point]:
        if name in self._bus_of:
            return [point(layout.buses[self._bus_of[name]]) for layout in self.layouts]
        block = self.feeder.block_of[name]
        return [layout.branches.get(name, layout.anchors[block]) for layout in self.layouts]

    def _maybe_live(self, state: State) -> set[int]:
        """The blocks that a source may reach through doubt. They must never be drawn as dead."""
        if not state.unknown:
            return set()
        feeder = self.feeder
        doubted = [feeder.block_of[source.name] for source in self.sources if source.name in state.unknown]
        graph = nx.star_graph([-1, *{*state.energised, *doubted}])
        graph.add_edges_from(
            s.blocks for name, s in feeder.switches.items() if name in state.closed or name in state.unknown
        )
        return set(nx.node_connected_component(graph, -1))

    def _blocks(self, state: State) -> list[Look]:
        faulted = {self.feeder.block_of[name] for name in state.faults if stops_block(self.feeder, name)}
        maybe_live = self._maybe_live(state)
        looks = []
        for index, block in enumerate(self.feeder.blocks):
            style, text, letter, load = "dead", "dead", "", f"{block.load_kw:,.0f} kW"
            if source := state.energised.get(index):
                letter, colour = self._marks[source]
                style, text = f"live {colour}", f"live from {source}"
                load = f"{self._served_kw(index, state):,.0f} of {load} served"
            elif index in maybe_live:
                style, text = "doubt", "not known: may be live"
            if index in faulted:
                style, text = f"{style} faulted", f"faulted, {text}"
            elif index in state.held:
                style, text = f"{style} held", f"{text}, {state.held[index]}"
            text = f"{text}; {load}"
            if index in state.why_dark:
                number, reason = state.why_dark[index]
                style, text, letter = f"{style} unserved", f"{text}. {reason}", str(number)
            looks.append(Look(style + " changed" * (index in state.changed), text, letter))
        return looks

    def _switch(self, name: str, state: State) -> Look:
        position = "unknown" if name in state.unknown else "closed" if name in state.closed else "open"
        switch, style = self.feeder.switches[name], position
        text = f"{position}, normally {'closed' if switch.normally_closed else 'open'}"
        text += "; worked by hand" * switch.manual + "; moves only with no current" * switch.dead_break
        if name in state.tripped:
            style, text = f"{style} tripped", f"{text}; opened without a command: {state.tripped[name]}"
        return _qualified(Look(style + " manual" * switch.manual, text), name, state)

    def _source(self, name: str, state: State) -> Look:
        unit = state.units.get(name)
        feeding = state.energised.get(self.feeder.block_of[name])
        letter, colour = self._marks[feeding or name]
        if name in state.unknown:
            look = Look("unknown", "unknown")
        elif name in self.feeder.substations:
            look = Look(f"forming {colour}", "live", letter) if feeding == name else Look("stopped", "off")
        elif unit and unit.mode:
            output = "" if unit.kw is None else f", {unit.kw:,.0f} kW"
            charge = "" if unit.soc is None else f", {unit.soc:.0%} left"
            look = Look(f"{unit.mode} {colour}", unit.mode + output + charge, letter)
        else:
            look = Look("stopped", "stopped" if self.feeder.units[name].spec.available else "unavailable")
        return _qualified(look, name, state)


def _qualified(look: Look, name: str, state: State) -> Look:
    if name in state.locked and name not in state.unknown:
        look = look._replace(style=f"{look.style} locked", text=f"{look.text}; {state.locked[name]}")
    return look._replace(style=f"{look.style} operated") if name in state.operated else look
