"""What each action of a switching order is for, and what must be so before the first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx as nx

from ssr.adapters.web.state import State, stops_block
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Stage, Step


class Condition(NamedTuple):
    text: str
    elements: list[str]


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


def conditions(feeder: Feeder, start: State, steps: Sequence[Step]) -> list[Condition]:
    """How the start differs from the model's normal configuration."""
    normal = {name: switch.normally_closed for name, switch in feeder.switches.items()}
    live = set(start.energised.values())
    found = [
        Condition("Without supply", [name for name in feeder.substations if name not in live]),
        Condition(
            "Already open", [name for name, closed in normal.items() if closed and name not in start.closed]
        ),
        Condition(
            "Already closed", [name for name, closed in normal.items() if not closed and name in start.closed]
        ),
        Condition("Loads and capacitors already off", _loads_taken_as_open(feeder, steps)),
        Condition("Running", sorted(start.units)),
    ]
    return [condition for condition in found if condition.elements]


def purposes(feeder: Feeder, actions: tuple[Action, ...], was: State, now: State) -> Iterator[str]:
    """One phrase for each of a step's actions, given the states before and after the step."""
    closings = {action.device for action in actions if action.stage is Stage.ENERGISE}
    sections = nx.empty_graph(len(feeder.blocks))
    sections.add_edges_from(
        switch.blocks
        for name, switch in feeder.switches.items()
        if name in now.closed and name not in closings
    )
    for action in actions:
        if action.device in feeder.switchable:
            yield _of_shunt(feeder, action, was, now)
        elif action.stage is Stage.ENERGISE:
            yield _of_closing(feeder, action.device, sections, now)
        elif action.stage is Stage.CLOSE_DEAD:
            yield "both sides are still dead"
        elif action.stage is Stage.OPEN:
            yield _of_opening(feeder, action.device, was)
        elif action.stage is Stage.START_FORMING:
            yield _energises(feeder, feeder.units[action.device].block, _kept(feeder, was, now))
        else:
            yield ""


def _kept(feeder: Feeder, was: State, now: State) -> nx.Graph:
    """The blocks as they are joined after a step's openings and before its closings."""
    graph = nx.empty_graph(len(feeder.blocks))
    graph.add_edges_from(s.blocks for n, s in feeder.switches.items() if n in was.closed and n in now.closed)
    return graph


def _energises(feeder: Feeder, block: int, sections: nx.Graph) -> str:
    more = len(nx.node_connected_component(sections, block)) - 1
    beyond = f" and {more:,} more block{'s' * (more > 1)}" if more else ""
    return f"energises {feeder.blocks[block].name}{beyond}"


def _of_closing(feeder: Feeder, switch: str, sections: nx.Graph, now: State) -> str:
    near, far = feeder.switches[switch].blocks
    if not (source := now.energised.get(near)):
        return ""
    if nx.has_path(sections, feeder.block_of[source], far):
        far = near
    return f"{_energises(feeder, far, sections)} from {source}"


def _of_opening(feeder: Feeder, switch: str, was: State) -> str:
    ends = feeder.switches[switch].blocks
    faults = [name for name in was.faults if stops_block(feeder, name) and feeder.block_of[name] in ends]
    if faults:
        return f"isolates the fault at {', '.join(faults)}"
    return "parts a live section" if any(end in was.energised for end in ends) else "parts a dead section"


def _of_shunt(feeder: Feeder, action: Action, was: State, now: State) -> str:
    shunt, block = feeder.network.shunts[feeder.shunts[action.device]], feeder.block_of[action.device]
    size = f"{shunt.kva.real:,.0f} kW" if shunt.kind == "load" else f"{-shunt.kva.imag:,.0f} kvar"
    if action.action == "close":
        return f"picks up {size}" if block in now.energised else f"connects {size}, still dead"
    return f"drops {size}" if block in was.energised else f"takes {size} off a dead section"
