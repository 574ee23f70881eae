"""What a problem takes in: little at first, and more only where the best plan so far shows the need."""

from dataclasses import replace

import numpy as np

from ssr.formulation.milp.decisions import Scope
from ssr.formulation.milp.readout import WHOLE
from ssr.formulation.planning.candidates import Candidate
from ssr.formulation.planning.lessons import Lessons
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.switchgear import pinned
from ssr.formulation.state.topology import barred, far_end, upstream
from ssr.formulation.tuning import FEW_BLOCKS, FEW_LOADS, LONGEST_SEQUENCE, WIDE_COLUMNS


def first_scope(state: State, horizon: int, whole: bool) -> Scope:
    site = state.feeder.site
    if not (site.generator or site.control.one_block_per_step or site.cold_load or site.solar):
        return Scope(columns=WIDE_COLUMNS)  # Nothing links one step to the next, so the first does it all.
    if whole:
        return Scope(horizon, horizon, horizon, columns=WIDE_COLUMNS)
    if any(spec.start_s or state.unit(spec.name).ready_in_s is not None for spec in site.generator):
        return Scope(max(horizon, 2), terminal=True)
    steps = horizon if site.control.one_block_per_step or site.cold_load else min(horizon, 2)
    # A unit's minimum holds from its second step, so that must be in view.
    return Scope(max(steps, 1 + any(spec.p_kw[0] > 0 for spec in site.generator)), terminal=True)


def wider(scope: Scope, best: Candidate, lessons: Lessons, horizon: int, transfers: bool) -> Scope | None:
    """The next scope worth trying, once this one has given all that it can."""
    d = best.solution.decisions
    movable = scope.movable | _movable(d.state, lessons) if transfers else scope.movable
    if scope.movable and len(movable) > FEW_BLOCKS:
        movable = scope.movable
    if best.unrelieved:
        sources = frozenset(source for _, source in best.unrelieved.values())
        relief = Scope(columns=WIDE_COLUMNS, movable=movable, shedding=sources)
        return relief if not scope.shedding or movable != scope.movable else None
    if scope.shedding:
        return replace(scope, movable=movable) if movable != scope.movable and best.worth < 0 else None
    if best.stalled and scope.terminal:
        steps = max(scope.steps, min(int(d.routes.earliest.max()) + 1, LONGEST_SEQUENCE))
        return replace(scope, steps=steps, whole_steps=steps, terminal=False)
    total = best.solution.served[d.circuit.is_load].sum(axis=0)
    if scope.terminal and scope.steps < horizon and total[-2] < total[-1] - 1 + WHOLE:
        return replace(scope, steps=horizon)
    dark = d.circuit.is_load & (best.solution.served[:, -1] < WHOLE)
    if dark[d.slot_shunt].any():
        if not d.routes.complete and scope.columns < WIDE_COLUMNS and (lessons.breaches or not best.acts):
            return replace(scope, columns=WIDE_COLUMNS)
        if movable != scope.movable:
            return replace(scope, movable=movable, columns=WIDE_COLUMNS)
    if d.routes.back_feeds_left and not scope.back_feeds:
        stranded = set(d.circuit.shunt_block[dark].tolist()) - barred(d.feeder, d.state.snapshot, {}).keys()
        return replace(scope, back_feeds=True) if stranded else None
    return None


def _movable(state: State, lessons: Lessons) -> frozenset[int]:
    """The live blocks that may be transferred: those of the feeders on which a limit has bound."""
    found = set()
    for breaches in lessons.breaches:
        for block in {v.block for v in breaches.violations if breaches.if_broken != "prefer"}:
            feeds = breaches.state.feeds
            found |= {
                block,
                *(b for b in upstream(feeds, block) if feeds[b].switch and state.feeder.blocks[b].load_kw),
            }
    for block, feed in state.feeds.items():
        if feed.switch and far_end(feed.switch, block) in found:
            found.add(block)
    return frozenset(found.intersection(state.feeds) - pinned(state.feeder, state.snapshot))


def worth_a_second_look(best: Candidate) -> bool:
    """Whether a few large loads are in question, and one that an island could have reached waits."""
    d, steps = best.solution.decisions, slice(best.solution.decisions.scope.checked_steps)
    islanded = d.slot_is_load & (d.island[d.slot_route] >= 0)
    waiting = d.free[d.slot_row, steps] & (best.solution.served[d.slot_shunt, steps] < 0.5)
    few = len(np.unique(d.slot_shunt[islanded])) <= FEW_LOADS
    return few and not d.scope.shedding and bool(waiting[islanded].any())
