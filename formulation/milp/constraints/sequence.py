"""What must be live before what: (29)–(31), (33b), (33c)."""

import cvxpy as cp
import numpy as np

from ssr.formulation.milp.routes import NO_PARENT
from ssr.formulation.milp.variables import Family, Model


def sequence(model: Model) -> Family:
    """(30a), (33b), (33c): a route is live only behind a live parent; by the paper's rule, a step behind."""
    d, routes = model.decisions, model.decisions.routes
    fed = np.flatnonzero((routes.parent != NO_PARENT) & (~routes.live | d.may_drop))
    if len(fed):
        lag = np.array([routes.all[k].lag for k in fed])
        yield model.status[fed] <= model.earlier(routes.parent[fed], lag)


def supplied_loads(model: Model) -> Family:
    """(31a): a switchable load or capacitor draws only on a live route."""
    d = model.decisions
    if (own := d.slot_switched).any():
        yield model.status[d.slot_row[own]] <= model.status[d.slot_route[own]]


def supplied_followers(model: Model) -> Family:
    """(29a): a following unit is started only on a live route."""
    d = model.decisions
    if len(d.followers):
        lag = np.array([m.lag * (not d.state.unit(m.name).mode) for m in d.machines])[d.followers]
        yield model.status[d.machine_row[d.followers]] <= model.earlier(d.machine_route[d.followers], lag)


def no_reversal(model: Model) -> Family:
    """(29b), (30c), (31c): within a plan each thing changes at most once."""
    d = model.decisions
    if len(d.step) > 1:
        away_from_now = model.each(np.where(d.now, -1, 1))[:, 1:]
        yield cp.multiply(away_from_now, model.status[:, 1:] - model.status[:, :-1]) >= 0


def dead_break(model: Model) -> Family:
    """A dead-break switch is closed while its supply side is still dead, or not at all."""
    d, routes = model.decisions, model.decisions.routes
    opened = [
        bool(r.switch and r.switch.dead_break and r.switch.name not in d.state.snapshot.closed)
        for r in routes.all
    ]
    behind = np.flatnonzero(np.array(opened, bool) & ~routes.live[routes.parent])
    if len(behind) and len(d.step) > 1:
        closing = model.status[behind][:, 1:] - model.status[behind][:, :-1]
        yield closing <= 1 - model.status[routes.parent[behind]][:, :-1]
