"""The order's content, which the terminal, the CSV and the page each lay out."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple

from ssr.adapters.order.checks import Check, Isolation, checks, isolations
from ssr.adapters.order.purposes import crew_purpose, purposes
from ssr.adapters.web.state import State, after, before, in_turn
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Plan, Unserved


class Item(NamedTuple):
    number: int
    action: Action
    purpose: str


@dataclass(frozen=True)
class Order:
    states: list[State]
    """Before any switching, then after each step."""
    isolations: list[Isolation]
    checks: list[Check]
    steps: list[list[Item]]
    crew: list[Item]


def switching_order(feeder: Feeder, plan: Plan, faults: Iterable[str]) -> Order:
    """`faults` are keys of `Feeder.block_of`."""
    faulted, numbers = sorted({name.lower() for name in faults}), count(1)
    states = in_turn([before(feeder, plan.steps[0], faulted), *(after(step, faulted) for step in plan.steps)])
    isolated = isolations(feeder, states[-1])
    steps = [
        [
            Item(next(numbers), *told)
            for told in zip(step.actions, purposes(feeder, step, *pair, isolated), strict=True)
        ]
        for step, pair in zip(plan.steps, pairwise(states), strict=True)
    ]
    crew = [
        Item(next(numbers), action, crew_purpose(feeder, action, states[-1])) for action in plan.crew_actions
    ]
    return Order(states, isolated, checks(feeder, states[0], plan.steps, isolated), steps, crew)


@dataclass(frozen=True)
class Shortfall:
    """The loads left out for one reason."""

    reason: str
    limit: str
    kw: float
    loads: list[Unserved]


def shortfalls(unserved: Iterable[Unserved]) -> list[Shortfall]:
    """Largest first."""
    groups: dict[tuple[str, str], list[Unserved]] = defaultdict(list)
    for left in sorted(unserved, key=lambda left: -left.kw):
        groups[left.reason, left.limit].append(left)
    found = [Shortfall(*why, sum(left.kw for left in loads), loads) for why, loads in groups.items()]
    return sorted(found, key=lambda shortfall: -shortfall.kw)
