"""Loads that wait for others: (33d)."""

import numpy as np

from ssr.formulation.milp.variables import Family, Model, variable


def precedence(model: Model) -> Family:
    """(33d): a load waits for those that come first, but only for those that the plan does restore."""
    d, served = model.decisions, model.state.served
    for rule in () if model.scope.shedding else d.feeder.precedence:
        first = [shunt for shunt in rule[0] if not served[shunt]]
        then = [shunt for shunt in rule[1] if not served[shunt] and shunt not in rule[0]]
        if first and then:
            come, follow = (d.serving()[shunts] @ model.status for shunts in (first, then))
            waiting = variable(np.zeros((1, len(d.step))), 1, 0)
            yield come[:, -1:] @ np.ones(waiting.shape) - come <= np.ones((len(first), 1)) @ waiting
            yield follow <= 1 - np.ones((len(then), 1)) @ waiting
