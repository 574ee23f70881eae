"""Which blocks are live, and over which switches: (30b), (32)."""

import cvxpy as cp
import numpy as np

from ssr.formulation.arrays import Sparse
from ssr.formulation.milp.decisions import Decisions, grouping
from ssr.formulation.milp.variables import Family, Model
from ssr.formulation.state.topology import operable


def one_feed(model: Model) -> Family:
    """(32): a block has at most one source and one path, so islands are trees and never touch."""
    d = model.decisions
    contested = np.flatnonzero(np.bincount(d.routes.block) > 1)
    if len(contested):
        yield d.feeding(contested) @ model.status <= 1


def to_be_opened(d: Decisions, can_open: bool) -> list[Sparse]:
    """For each end of the closed switches: from the rows' values to 1 if that end is live by another feed."""
    snapshot = d.state.snapshot
    changing = set(d.routes.block[d.free[: len(d.routes)].any(axis=1) | ~d.routes.live].tolist())
    feeding = {feed.switch.name for feed in d.state.feeds.values() if feed.switch}
    switches = [
        switch
        for name, switch in d.feeder.switches.items()
        if name in snapshot.closed
        and operable(snapshot, name) == can_open
        and not changing.isdisjoint(switch.blocks)
        and (name in feeding or not d.state.live[switch.blocks[0]])
        and switch.blocks[0] != switch.blocks[1]
    ]
    number = {switch.name: i for i, switch in enumerate(switches)}
    via = np.full(len(d.now), -1)
    via[: len(d.routes)] = [number.get(r.switch.name, -1) if r.switch else -1 for r in d.routes.all]
    ends = np.array([switch.blocks for switch in switches], np.int64).T
    return [d.feeding(blocks) - grouping(via, len(switches)) for blocks in ends]


def fixed_switches(model: Model) -> Family:
    """(30b): a closed switch that cannot be opened makes its two blocks one."""
    for live_by_another_feed in to_be_opened(model.decisions, can_open=False):
        yield live_by_another_feed @ model.status <= 0


def kept_supplied(model: Model) -> Family:
    """A live block, and each load served in it, may change its route but not lose its supply."""
    d = model.decisions
    moving = d.may_drop & ~d.may_shed
    loads = d.slot_shunt[moving[d.slot_route] & d.slot_switched & d.slot_served & d.slot_is_load]
    if moving.any():
        yield d.feeding(d.routes.block[moving]) @ model.status == 1
    if len(loads):
        yield cp.Constant(d.serving()[loads]) @ model.status == 1
