"""What the diagram shows at one moment, whether planned or measured."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ssr.adapters.timeline.words import CAUSES
from ssr.controller.operator.status import UnitView, View
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Stage, Step
from ssr.formulation.state.snapshot import Snapshot, UnitState
from ssr.formulation.state.topology import energised


@dataclass(frozen=True)
class State:
    energised: Mapping[int, str]
    """The source of each block known to be live."""
    closed: Collection[str]
    """Remote switches and switchable loads."""
    units: Mapping[str, UnitView]
    faults: Collection[str]
    served_kw: float
    operated: Collection[str] = ()
    """The devices to draw the eye to: just operated, or about to be."""
    changed: Collection[int] = ()
    """The blocks whose supply those devices change."""
    unknown: Collection[str] = ()
    locked: Mapping[str, str] = field(default_factory=dict)
    held: Mapping[int, str] = field(default_factory=dict)
    tripped: Mapping[str, str] = field(default_factory=dict)
    """The devices that opened without a command, each with its cause."""
    fused: Mapping[str, str] = field(default_factory=dict)
    """The faults that a fuse has cleared, each with that fuse. They are not in `faults`."""
    why_dark: Mapping[int, tuple[int, str]] = field(default_factory=dict)
    """By block: the number of its reason in the status, and the reason."""


def _sources(step: Step) -> dict[int, str]:
    return {block: source for source, blocks in step.islands.items() for block in blocks}


def _changed(was: Mapping[int, str], now: Mapping[int, str]) -> set[int]:
    return {block for block, _ in was.items() ^ now.items()}


def in_turn(states: Sequence[State]) -> list[State]:
    """The same states, each marked with what has changed since the one before."""
    later = (
        replace(now, changed={*now.changed, *_changed(was.energised, now.energised)})
        for was, now in pairwise(states)
    )
    return [states[0], *later]


def about_to(state: State, step: Step) -> State:
    """The state, marked with what the step will change."""
    devices = {action.device for action in step.actions}
    return replace(
        state, operated=devices, changed={*step.interrupted, *_changed(state.energised, _sources(step))}
    )


def after(step: Step, faults: Collection[str]) -> State:
    return State(
        energised=_sources(step),
        closed=frozenset(step.closed + step.served),
        units={name: UnitView(out.mode, out.kw, out.kvar, out.soc) for name, out in step.generators.items()},
        faults=faults,
        served_kw=step.restored_kw,
        operated={action.device for action in step.actions},
        changed=step.interrupted,
    )


def before(feeder: Feeder, first: Step, faults: Collection[str]) -> State:
    """The state that a plan starts from: its first step, undone."""
    closed = {*first.closed, *feeder.switchable.intersection(first.served)}
    modes = {name: out.mode for name, out in first.generators.items()}
    # A switchable load that the step leaves alone was closed if it ends up served.
    for action in reversed(first.actions):
        if action.action == "close":
            closed.discard(action.device)
        elif action.action == "open":
            closed.add(action.device)
        elif action.action == "start":
            modes.pop(action.device, None)
        elif action.action == "stop":
            modes[action.device] = "forming" if action.stage is Stage.STOP_FORMING else "following"
    grid = frozenset(feeder.substations).intersection(first.islands)
    units = {name: UnitState(mode) for name, mode in modes.items()}
    live = energised(feeder, Snapshot(frozenset(closed), grid, units=units))
    shunts = (feeder.network.shunts[index] for block in live for index in feeder.blocks[block].shunts)
    drawing = (s for s in shunts if (s.name in closed if s.name in feeder.switchable else s.closed))
    served_kw = sum(shunt.kva.real for shunt in drawing if shunt.kind == "load")
    running = {name: UnitView(mode, None, None, None) for name, mode in modes.items()}
    return State(live, closed, running, faults, served_kw)


def measured(feeder: Feeder, view: View, operated: Iterable[str]) -> State:
    held = {feeder.block_of[name]: f"held: {why}" for name, why in view.holds.items()}
    held |= {feeder.block_of[name]: f"tagged at {name}" for name in view.tags if stops_block(feeder, name)}
    groups = reversed(list(enumerate(view.unserved, 1)))
    return State(
        energised=view.energised,
        closed=view.closed,
        units=view.units,
        faults=view.faults.keys() - view.fused.keys(),
        served_kw=view.served_kw,
        operated=set(operated),
        unknown=view.unknown,
        locked=view.locked,
        held=held,
        tripped={each.device: CAUSES[each.cause] for each in view.openings if each.device not in view.closed},
        fused=view.fused,
        why_dark={feeder.block_of[name]: (n, group.reason) for n, group in groups for name in group.blocks},
    )


def stops_block(feeder: Feeder, element: str) -> bool:
    """A failed unit or switchable load is only taken off; anything else keeps its whole block dead."""
    return element not in feeder.units and element not in feeder.switchable
