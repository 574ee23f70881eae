"""What must be confirmed before the first action, and where each fault is isolated."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx as nx

from ssr.adapters.web.state import State, stops_block
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Step


class Check(NamedTuple):
    """Such as `confirm open`, for devices that share a reason."""

    verb: str
    devices: list[str]
    reason: str


class Isolation(NamedTuple):
    """The section that stays dead with its faults, once the order has been carried out."""

    faults: list[str]
    points: list[str]
    """The open switches around it, normally open ties among them."""
    sources: list[str]
    """Inside it. No switch stands between them and the fault."""

    @property
    def of(self) -> str:
        return f"the fault{'s' * (len(self.faults) > 1)} at {', '.join(self.faults)}"


def isolations(feeder: Feeder, end: State) -> list[Isolation]:
    joined = nx.empty_graph(len(feeder.blocks))
    joined.add_edges_from(switch.blocks for name, switch in feeder.switches.items() if name in end.closed)
    sections: dict[frozenset[int], list[str]] = defaultdict(list)
    for fault in sorted(end.faults):
        # A plan that failed may leave a fault live, and then nothing isolates it.
        if stops_block(feeder, fault) and (block := feeder.block_of[fault]) not in end.energised:
            sections[frozenset(nx.node_connected_component(joined, block))].append(fault)
    return [
        Isolation(
            faults,
            [n for n, s in feeder.switches.items() if (s.blocks[0] in blocks) != (s.blocks[1] in blocks)],
            [name for name in (*feeder.substations, *feeder.units) if feeder.block_of[name] in blocks],
        )
        for blocks, faults in sections.items()
    ]


def checks(feeder: Feeder, start: State, steps: Sequence[Step], isolated: Sequence[Isolation]) -> list[Check]:
    """Each isolation point that the order does not itself open, then all else that is not as in the model."""
    found: dict[tuple[str, str], list[str]] = defaultdict(list)
    named = set()
    for verb, device, reason in (*_at_isolations(feeder, start, isolated), *_abnormal(feeder, start, steps)):
        if device not in named:
            named.add(device)
            found[verb, reason].append(device)
    return [Check(f"confirm {verb}", devices, reason) for (verb, reason), devices in found.items()]


def _at_isolations(
    feeder: Feeder, start: State, isolated: Sequence[Isolation]
) -> Iterator[tuple[str, str, str]]:
    for section in isolated:
        for name in section.points:
            if name not in start.closed:
                how = "already open" if feeder.switches[name].normally_closed else "normally open"
                yield "open", name, f"{how}; isolates {section.of}"
        for name in section.sources:
            if name not in start.units:
                yield "off", name, f"it would feed {section.of}"


def _abnormal(feeder: Feeder, start: State, steps: Sequence[Step]) -> Iterator[tuple[str, str, str]]:
    live = set(start.energised.values())
    yield from (
        ("off", name, "taken to be without supply") for name in feeder.substations if name not in live
    )
    for name, switch in feeder.switches.items():
        if switch.normally_closed and name not in start.closed:
            yield "open", name, "already open"
        elif name in start.closed and not switch.normally_closed:
            yield "closed", name, "already closed"
    yield from (("open", name, "taken to be off") for name in _loads_taken_as_open(feeder, steps))
    yield from (("running", name, "") for name in sorted(start.units))


def _loads_taken_as_open(feeder: Feeder, steps: Sequence[Step]) -> list[str]:
    """Those that the order closes, or leaves off in a live block, without having opened them."""
    was_open: dict[str, bool] = {}
    for step in steps:
        for action in step.actions:
            was_open.setdefault(action.device, action.action == "close")
        live, served = set().union(*step.islands.values()), set(step.served)
        for name in feeder.switchable:
            if feeder.block_of[name] in live:
                was_open.setdefault(name, name not in served)
    return sorted(name for name in feeder.switchable if was_open.get(name))
