"""Plans one case, and finds what binds and what horizon it needs."""

from collections import Counter
from dataclasses import replace
from math import fsum

from ssr.adapters.study.cases import Case, Outcome, failure
from ssr.adapters.study.horizon import enough_horizon
from ssr.formulation.plan import Unserved
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import opening_state, roll
from ssr.formulation.state.topology import energised


def _binding(unserved: list[Unserved]) -> tuple[str, str]:
    """The limit that keeps the most load out, and its commonest reason."""
    limits, reasons = Counter[str](), Counter[str]()
    for left in unserved:
        limits.update({left.limit: left.kw})
    limit = max(limits, key=limits.__getitem__, default="")
    for left in unserved:
        if left.limit == limit:
            reasons.update({left.reason: left.kw})
    return limit, max(reasons, key=reasons.__getitem__, default="")


def assess(planner: Planner, case: Case, solar: tuple[tuple[float, float], ...] = ()) -> Outcome:
    feeder = planner.feeder
    start = replace(opening_state(feeder, case.faults, "normal", case.load_scale), solar=solar)
    if not case.substation:
        start = replace(start, live_substations=frozenset())
    plan = roll(planner, start)
    if plan.status == "failed":
        return failure(plan.reason or "the solver failed")
    faulted_blocks = {feeder.block_of[name] for name in case.faults}
    faulted = [left for left in plan.unserved if feeder.block_of[left.load] in faulted_blocks]
    stranded = [left for left in plan.unserved if feeder.block_of[left.load] not in faulted_blocks]
    live = energised(feeder, start).keys() - faulted_blocks
    kept = [index for block in live for index in feeder.blocks[block].shunts]
    spared = sum(feeder.weights[index] * feeder.network.shunts[index].kva.real for index in kept)
    limit, reason = _binding(stranded or faulted)
    last, moved = plan.steps[-1], {block for step in plan.steps for block in step.interrupted}
    ties = [
        name for name in last.closed if name in feeder.switches and not feeder.switches[name].normally_closed
    ]
    weakest = min(last.protection, key=lambda reach: reach.ratio, default=None)
    return Outcome(
        status=plan.status,
        interrupted_kw=fsum(block.load_kw for index, block in enumerate(feeder.blocks) if index not in live),
        faulted_kw=fsum(left.kw for left in faulted),
        stranded_kw=fsum(left.kw for left in stranded),
        limit=limit,
        reason=reason or plan.reason,
        steps=sum(bool(step.actions) for step in plan.steps),
        actions=sum(len(step.actions) for step in plan.steps),
        horizon=enough_horizon(planner, start, plan, spared),
        ties=" ".join(ties),
        transferred_kw=fsum(feeder.blocks[block].load_kw for block in moved),
        crew_kw=max((plan.crew_restored_kw or 0.0) - last.restored_kw, 0.0),
        crew_actions="; ".join(f"{action.action} {action.device}" for action in plan.crew_actions),
        relay=weakest.relay if weakest else "",
        relay_margin=round(weakest.ratio, 3) if weakest else None,
        notes=plan.notes,
    )
