"""Pickups that wait their turn: at a substation that has just come back, and behind load we interrupted."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import barred, fed_through, feeder_heads, feeds, neighbours


def room_kept(feeder: Feeder, snapshot: Snapshot) -> Snapshot:
    """While a block that we interrupted cannot yet be fed again, the feeders beside it take nothing else."""
    if not snapshot.interrupted:
        return snapshot
    live = feeds(feeder, snapshot)
    bars = barred(feeder, snapshot, live)
    waiting = [block for block in snapshot.interrupted & bars.keys() if bars[block].limit != "fault"]
    heads = fed_through(
        live, {head for name in feeder.substations for head in feeder_heads(feeder, snapshot, name)}
    )
    kept = {
        head: f"its room is kept for {feeder.blocks[block].name}, which was interrupted"
        for block in sorted(waiting)
        for _, beside in neighbours(feeder, block)
        for head in heads.get(beside, ())
    }
    return replace(snapshot, no_pickup=kept | dict(snapshot.no_pickup))


def one_feeder_only(now: State, plan: Plan) -> Snapshot | None:
    """The snapshot with all but each substation's largest new feeder put off; None if there is no other.

    What is put off is held, or ties and engines would be used to gain that one step.
    """
    feeder, snapshot, step = now.feeder, now.snapshot, plan.steps[0]
    after = feeds(feeder, replace(snapshot, closed=frozenset(step.closed)))
    fresh = now.circuit.mask(frozenset(step.served)) & now.circuit.is_load & ~now.served
    picked_up = set(now.circuit.shunt_block[fresh].tolist())
    locked: dict[str, str] = {}
    held: dict[int, str] = {}
    for substation in sorted(snapshot.one_feeder_a_step):
        heads, why = (
            sorted(feeder_heads(feeder, snapshot, substation)),
            f"{substation} takes one feeder a step",
        )
        before, gains = fed_through(now.feeds, heads), defaultdict(list)
        for block, through in fed_through(after, heads).items():
            if through and (through != before.get(block) or block in picked_up):
                gains[min(through)].append(block)
        if len(gains) > 1:
            first = max(gains, key=lambda head: sum(feeder.blocks[block].load_kw for block in gains[head]))
            waiting = {block for head in gains.keys() - {first} for block in gains[head]}
            held |= dict.fromkeys(waiting - now.feeds.keys(), why)
            closings = {switch.name for block in waiting if (switch := after[block].switch)}
            closings |= set(
                now.circuit.shunt_names[fresh & np.isin(now.circuit.shunt_block, sorted(waiting))]
            )
            locked |= dict.fromkeys(closings - snapshot.closed, why)
    if not locked and not held:
        return None
    return replace(snapshot, locked=locked | dict(snapshot.locked), held=held | dict(snapshot.held))
