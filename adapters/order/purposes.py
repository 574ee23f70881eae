"""What each action of a switching order is for."""

from collections.abc import Iterator, Sequence

import networkx as nx

from ssr.adapters.order.checks import Isolation
from ssr.adapters.web.state import State, stops_block
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Stage, Step

_LIVE_CLOSINGS = (Stage.TRANSFER, Stage.ENERGISE)
_DEAD_BREAK = "dead-break: only with no current through it"


def purposes(
    feeder: Feeder, step: Step, was: State, now: State, isolated: Sequence[Isolation]
) -> Iterator[str]:
    """One phrase for each of a step's actions, given the states before and after the step."""
    closings = {action.device for action in step.actions if action.stage in _LIVE_CLOSINGS}
    sections = nx.empty_graph(len(feeder.blocks))
    sections.add_edges_from(
        switch.blocks
        for name, switch in feeder.switches.items()
        if name in now.closed and name not in closings
    )
    for action in step.actions:
        if action.device in feeder.switchable:
            yield _of_shunt(feeder, action, was, now)
        elif action.stage in _LIVE_CLOSINGS:
            yield _of_closing(feeder, action.device, sections, now)
        elif action.stage is Stage.CLOSE_DEAD:
            yield "both sides are still dead"
        elif action.stage is Stage.OPEN:
            yield _of_opening(feeder, action.device, step, was, isolated)
        elif action.stage is Stage.OPEN_DEAD_BREAK:
            yield f"{_DEAD_BREAK}; {_of_opening(feeder, action.device, step, was, isolated)}"
        elif action.stage is Stage.CLOSE_DEAD_BREAK:
            yield _DEAD_BREAK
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


def _of_opening(feeder: Feeder, switch: str, step: Step, was: State, isolated: Sequence[Isolation]) -> str:
    ends = feeder.switches[switch].blocks
    if sections := [section.of for section in isolated if switch in section.points]:
        return f"isolates {' and '.join(sections)}"
    if not set(ends).isdisjoint(step.interrupted):
        return "interrupts live load, until a closing below"
    return "parts a live section" if any(end in was.energised for end in ends) else "parts a dead section"


def crew_purpose(feeder: Feeder, action: Action, was: State) -> str:
    switch = feeder.switches[action.device]
    how, ends = "by hand" if switch.manual else "by remote control", switch.blocks
    faults = [name for name in was.faults if stops_block(feeder, name) and feeder.block_of[name] in ends]
    dead = [feeder.blocks[end].name for end in ends if end not in was.energised]
    if action.action == "open" and faults:
        return f"{how}; isolates the fault at {', '.join(faults)}"
    if action.action == "close" and len(dead) == 1:
        return f"{how}; energises {dead[0]}"
    return how + "; it may be live" * (len(dead) < 2)


def _of_shunt(feeder: Feeder, action: Action, was: State, now: State) -> str:
    shunt, block = feeder.network.shunts[feeder.shunts[action.device]], feeder.block_of[action.device]
    size = f"{shunt.kva.real:,.0f} kW" if shunt.kind == "load" else f"{-shunt.kva.imag:,.0f} kvar"
    if action.action == "close":
        return f"picks up {size}" if block in now.energised else f"connects {size}, still dead"
    return f"drops {size}" if block in was.energised else f"takes {size} off a dead section"
