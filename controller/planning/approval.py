"""What an operator has approved, and whether a new plan keeps to it."""

from collections.abc import Iterable
from dataclasses import dataclass

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Plan

SET_POINT_SHARE = 0.1
"""Of a unit's rating: how far a set-point may move from the approved one, which was a forecast."""

Operation = tuple[str, str, str | None, int | None]


def operation(action: Action) -> Operation:
    return action.device, action.action, action.mode, action.tap


def all_actions(plan: Plan) -> list[Action]:
    return [action for step in plan.steps for action in step.actions]


def needs_approval(plan: Plan) -> bool:
    """With nothing to do now and nothing to wait for, its later steps would never come."""
    return bool(all_actions(plan) if plan.waiting else plan.steps[0].actions)


def same_operations(one: Plan, other: Plan) -> bool:
    same = set(map(operation, all_actions(one))) == set(map(operation, all_actions(other)))
    return same and needs_approval(one) == needs_approval(other)


@dataclass
class Approval:
    """It covers each of the plan's actions once. Later steps are planned afresh, so their order may shift."""

    plan: str
    left: list[Action]
    upsets: int

    def take(self, feeder: Feeder, actions: Iterable[Action]) -> Action | None:
        """Use up these actions, or else return the first that was not approved."""
        for action in actions:
            approved = next((other for other in self.left if _matches(feeder, action, other)), None)
            if approved is None:
                return action
            self.left.remove(approved)
        return None


def _matches(feeder: Feeder, action: Action, approved: Action) -> bool:
    if operation(action) != operation(approved):
        return False
    if action.kw is None or approved.kw is None:
        return True
    return abs(action.kw - approved.kw) <= SET_POINT_SHARE * feeder.units[action.device].spec.p_kw[1]
