"""The shortest horizon that restores a case as well as the site's, found by planning it again."""

from collections.abc import Iterator

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan, Step
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import roll
from ssr.formulation.state.snapshot import Snapshot

SLACK = 0.01
"""The share of the restored energy by which a plan may fall behind another, and still be as good."""


class _FellBehindError(Exception):
    """Ends a trial early: most of a study's time would go on finishing those that have already lost."""


def _worth(feeder: Feeder, step: Step) -> float:
    """Served load, weighted by priority as the planner weighs it."""
    indexes = [feeder.shunts[name] for name in step.served]
    return float(sum(feeder.weights[index] * feeder.network.shunts[index].kva.real for index in indexes))


class Pace:
    """A plan's worth at each step, for another to keep up with. Load that never lost supply is no credit."""

    def __init__(self, worths: list[float], spared: float) -> None:
        self._worths = worths
        self._slack = SLACK * abs(sum(worths) - spared * len(worths)) + 1e-3

    def lost(self, worths: list[float]) -> bool:
        """Whether the first steps of another plan have served too little energy."""
        ours = self._worths + self._worths[-1:] * len(worths)
        return sum(ours[: len(worths)]) - sum(worths) > self._slack

    def kept(self, worths: list[float]) -> bool:
        """Whether a whole plan never falls behind, and ends with as much."""
        held = worths + worths[-1:] * len(self._worths)
        behind = any(self.lost(held[:count]) for count in range(1, len(held)))
        return not behind and worths[-1] >= self._worths[-1] - 1e-3


def _shorter(longest: int) -> Iterator[int]:
    horizon = 1
    while horizon < longest:
        yield horizon
        horizon += max(1, horizon // 2)


def _keeps_up(planner: Planner, start: Snapshot, horizon: int, pace: Pace) -> bool:
    worths: list[float] = []

    def watch(step: Step) -> None:
        worths.append(_worth(planner.feeder, step))
        if pace.lost(worths):
            raise _FellBehindError

    try:
        roll(planner, start, horizon=horizon, on_step=watch)
    except _FellBehindError:
        return False
    return pace.kept(worths)


def enough_horizon(planner: Planner, start: Snapshot, plan: Plan, spared: float) -> int:
    """`plan` has the site's horizon, and `spared` is the worth of the load that kept its supply."""
    if len(plan.steps) == 1:
        return 1
    feeder = planner.feeder
    horizon, worths = feeder.site.control.horizon, [_worth(feeder, step) for step in plan.steps]
    pace = Pace(worths, spared)
    for short in _shorter(horizon):
        if _keeps_up(planner, start, short, pace):
            return short
    if len(plan.steps) <= horizon:
        return horizon
    # Every step of the horizon counted, and it could not see the end: a longer one may do better.
    longer = min(len(plan.steps), 2 * horizon + 2)
    farther = [_worth(feeder, step) for step in roll(planner, start, horizon=longer).steps]
    return horizon if Pace(farther, spared).kept(worths) else longer
