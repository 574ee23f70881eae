"""The plan on offer, and what operators have said of it: approvals and rejections."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ssr.controller.outputs import Publish
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.persistent import Rejection
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Plan
from ssr.formulation.state.snapshot import Snapshot

SET_POINT_SHARE = 0.1
"""Of a unit's rating: how far a set-point may move from the approved one, which was a forecast."""


@dataclass(frozen=True)
class Cycle:
    id: str
    snapshot: Snapshot
    status: FeederStatus
    at: float
    news: int
    step: int
    around_overdue: bool
    """It leaves out the sections that have been dark for too long, to find what needs no approval."""


@dataclass(frozen=True)
class Offer:
    """The plan last published."""

    cycle: Cycle
    plan: Plan
    needs_approval: bool


@dataclass
class Approval:
    """It covers each of the plan's actions once. Later steps are planned afresh, so their order may shift."""

    plan: str
    left: list[Action]
    news: int

    def take(self, feeder: Feeder, actions: Iterable[Action]) -> Action | None:
        """Use up these actions, or else return the first that was not approved."""
        for action in actions:
            approved = next((other for other in self.left if _matches(feeder, action, other)), None)
            if approved is None:
                return action
            self.left.remove(approved)
        return None


class Approvals:
    def __init__(self, state: State) -> None:
        self._state, self._memory = state, state.memory
        self.offer: Offer | None = None
        self.given: Approval | None = None

    @property
    def awaited(self) -> Offer | None:
        offer, state = self.offer, self._state
        if offer is None or not offer.needs_approval or self.given or self._memory.mode == "off":
            return None
        return offer if (offer.cycle.news, offer.cycle.step) == (state.news, self._memory.step) else None

    def closings(self) -> frozenset[str]:
        """What the plan in an operator's hands has yet to close. Among equal plans, that one is to stay."""
        actions = self.given.left if self.given else _all_actions(self.awaited.plan) if self.awaited else ()
        return frozenset(action.device for action in actions if action.action == "close")

    def approve(self, offer: Offer) -> None:
        """It is carried out from a fresh snapshot, provided that the plan is still the same."""
        self.given = Approval(offer.cycle.id, _all_actions(offer.plan), self._state.news)
        self._state.log("approval.given", plan=offer.cycle.id)

    def end(self, reason: str) -> None:
        if self.given:
            self._state.log("approval.ended", plan=self.given.plan, reason=reason)
            self.given = None

    def withdraw(self) -> None:
        """The plan on offer is no longer to be approved."""
        self.offer = self.offer and replace(self.offer, needs_approval=False)

    def reject(self, offer: Offer) -> None:
        operations = frozenset(map(_operation, _all_actions(offer.plan)))
        self._memory.rejection = Rejection(offer.cycle.id, operations, self._circumstances(operations))
        self._state.log("plan.rejected", plan=offer.cycle.id)
        self.end("the plan was rejected")
        self.offer = None

    def follow(self) -> bool:
        """With the feeder at rest. Return whether a rejection has just lapsed."""
        rejection = self._memory.rejection
        if rejection and rejection.circumstances != self._circumstances(rejection.operations):
            self._memory.rejection = None
        return rejection is not self._memory.rejection

    def is_rejected(self, plan: Plan) -> bool:
        rejection, actions = self._memory.rejection, plan.steps[0].actions or _all_actions(plan)
        return (
            rejection is not None and bool(actions) and rejection.operations >= set(map(_operation, actions))
        )

    def covers(self, plan: Plan) -> bool:
        """Use up the approval of its first step, if there is one."""
        if self.given and (other := self.given.take(self._state.feeder, plan.steps[0].actions)):
            self.end(f"the new plan departs from it: {other.action} {other.device}")
            self.offer = None
        return self.given is not None

    def show(self, cycle: Cycle, plan: Plan, *, needs_approval: bool, acting: bool) -> None:
        """A plan that is still the same keeps its id, so that an operator has time to approve it."""
        # With nothing to do now and nothing to wait for, its later steps would never come.
        offer = Offer(
            cycle,
            plan,
            needs_approval and bool(_all_actions(plan) if plan.waiting else plan.steps[0].actions),
        )
        if acting or self.offer is None or _gist(self.offer) != _gist(offer):
            self.offer = offer
            self._state.outputs.append(Publish(cycle.id, plan))

    def _circumstances(self, operations: Iterable[str]) -> str:
        """A digest of all that a plan rests on, less what this one would itself change."""
        status, memory = self._state.status, self._memory
        own = {operation.split("\t")[0] for operation in operations}
        names = (status.closed - own, status.unknown - own, status.running.keys() - own, status.substations)
        limits = (
            status.faults,
            status.unavailable,
            status.locked.keys() - own,
            status.no_pickup,
            status.tags,
        )
        facts = [*map(sorted, (*names, *limits)), sorted(status.held), memory.mode, memory.returning]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _operation(action: Action) -> str:
    return f"{action.device}\t{action.action}\t{action.mode}\t{action.tap}"


def _all_actions(plan: Plan) -> list[Action]:
    return [action for step in plan.steps for action in step.actions]


def _gist(offer: Offer) -> object:
    cycle, plan = offer.cycle, offer.plan
    operations = set(map(_operation, _all_actions(plan))), plan.crew_actions
    outcome = plan.steps[-1].served, {(left.load, left.limit) for left in plan.unserved}
    return (
        cycle.news,
        cycle.step,
        cycle.snapshot.goal,
        offer.needs_approval,
        operations,
        outcome[: 1 if operations[0] else 2],
    )


def _matches(feeder: Feeder, action: Action, approved: Action) -> bool:
    if _operation(action) != _operation(approved):
        return False
    if action.kw is None or approved.kw is None:
        return True
    return abs(action.kw - approved.kw) <= SET_POINT_SHARE * feeder.units[action.device].spec.p_kw[1]
