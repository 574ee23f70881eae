"""Plans one case, and finds what binds and what horizon it needs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from adapters.study.cases import Case, Outcome, failure
from formulation.feeder import Feeder
from formulation.plan import Plan, Step, Unserved
from formulation.planner import Planner
from formulation.rolling import opening_state, roll
from formulation.snapshot import Snapshot
from formulation.topology import energised

_AS_GOOD = 0.995
"""A horizon is enough if it ends with the same load, and restores this share of the energy on the way."""


def _worth(feeder: Feeder, step: Step) -> float:
    """Served load, weighted by priority as the planner weighs it."""
    indexes = [feeder.shunts[name] for name in step.served]
    return float(sum(feeder.weights[index] * feeder.network.shunts[index].kva.real for index in indexes))


def _as_good(plan: list[float], best: list[float], spared: float) -> bool:
    """Each is the worth at every step. Load that never lost its supply is no credit to either."""
    length = max(len(plan), len(best))
    gain, most = (sum(steps) + steps[-1] * (length - len(steps)) - spared * length for steps in (plan, best))
    return plan[-1] >= best[-1] - 1e-3 and gain >= most - (1 - _AS_GOOD) * abs(most) - 1e-3


def _shorter(longest: int) -> Iterator[int]:
    horizon = 1
    while horizon < longest:
        yield horizon
        horizon += max(1, horizon // 3)


def _enough(feeder: Feeder, planner: Planner, start: Snapshot, plan: Plan, spared: float) -> int:
    def worths(rolled: Plan) -> list[float]:
        return [_worth(feeder, step) for step in rolled.steps]

    horizon, best = feeder.site.control.horizon, worths(plan)
    if len(plan.steps) > horizon:
        # The site's horizon could not see the end of this restoration, so a longer one may do better.
        longer = min(len(plan.steps), 2 * horizon)
        farther = worths(roll(planner, start, horizon=longer))
        if not _as_good(best, farther, spared):
            horizon, best = longer, farther
    tried = ((short, roll(planner, start, horizon=short)) for short in _shorter(horizon))
    return next((short for short, other in tried if _as_good(worths(other), best, spared)), horizon)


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


def assess(feeder: Feeder, planner: Planner, case: Case) -> Outcome:
    start = opening_state(feeder, case.faults, "normal")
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
    return Outcome(
        status=plan.status,
        interrupted_kw=sum(block.load_kw for index, block in enumerate(feeder.blocks) if index not in live),
        faulted_kw=sum(left.kw for left in faulted),
        stranded_kw=sum(left.kw for left in stranded),
        limit=limit,
        reason=reason or plan.reason,
        steps=sum(bool(step.actions) for step in plan.steps),
        actions=sum(len(step.actions) for step in plan.steps),
        horizon=_enough(feeder, planner, start, plan, spared),
    )
