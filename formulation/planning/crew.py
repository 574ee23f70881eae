"""The hand switching that would restore more."""

from dataclasses import replace

from ssr.formulation.plan import Action, Plan, Unserved
from ssr.formulation.planning.switching_order import actions_between
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import feeds


def with_crew(plan: Plan, before: State, after: State) -> Plan:
    """`before` is where the plan ends, and `after` where it could if the manual switches were ours too."""
    feeder, circuit = after.feeder, after.circuit
    # Only an opening beside a live block keeps anything apart.
    moves = [
        action
        for action in actions_between(before, after)
        if (switch := feeder.switches.get(action.device)) and after.live[list(switch.blocks)].any()
    ]
    by_hand = [action for action in moves if feeder.switches[action.device].manual]
    gained = after.served & ~before.served & circuit.is_load
    if not by_hand or not gained.any():
        return plan
    # A closing by hand can itself energise a section, so the remote openings that bound it must come first.
    lit = feeds(feeder, replace(before.snapshot, closed=_carried_out(before.snapshot.closed, by_hand)))
    bounding = [
        a for a in moves if a.action == "open" and not lit.keys().isdisjoint(feeder.switches[a.device].blocks)
    ]
    actions = tuple(action for action in moves if action in by_hand or action in bounding)
    reason = "it waits for a crew to " + ", ".join(
        f"{action.action} {action.device}" for action in by_hand[:4]
    )
    names = set(circuit.shunt_names[gained])
    unserved = tuple(
        Unserved(left.load, left.kw, reason, "manual", by_hand[0].device) if left.load in names else left
        for left in plan.unserved
    )
    restored_kw = float(circuit.load_kw[after.served].sum())
    return replace(plan, crew_actions=actions, crew_restored_kw=restored_kw, unserved=unserved)


def _carried_out(closed: frozenset[str], actions: list[Action]) -> frozenset[str]:
    return closed.symmetric_difference(action.device for action in actions)
