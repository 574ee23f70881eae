"""Opening and shedding, as the last resort against a limit that is already broken."""

from ssr.formulation.milp.routes import Routes
from ssr.formulation.milp.variables import Horizon
from ssr.formulation.planning.search import Found, Search
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.planning.switching_order import actions_between
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.powerflow.limits import SHED_KINDS

UNDERVOLTAGE_BEFORE_SHEDDING_PU = 0.001
"""No customer is cut off for a shortfall smaller than the model's own error."""


def relieve(checker: Checker, found: Found, watch: Stopwatch) -> tuple[Found, tuple[str, ...]] | None:
    """A step that sheds load, with the limits that it clears, if `found` leaves any broken."""
    present = checker.present
    after = found.checks[0] if found.checks else present
    standing = {(v.kind, v.element) for v in present.broken}
    broken = {
        (v.kind, v.element): v
        for v in sorted(after.broken, key=lambda v: v.excess)
        if v.kind in SHED_KINDS
        and (v.kind, v.element) in standing
        and present.state.source_of(v.block) in present.state.forming
        and (v.kind != "undervoltage" or v.excess > UNDERVOLTAGE_BEFORE_SHEDDING_PU)
    }
    sources = {present.state.source_of(v.block) for v in broken.values()}
    failing = _running_out(found)
    sources |= {present.state.source_of(present.state.feeder.units[name].block) for name in failing}
    sources &= present.state.forming.keys()  # On the grid, nobody is cut off on the model's word.
    if not sources:
        return None
    routes = Routes(present.state, 1, paths=0)
    shed = Search(checker, routes, Horizon(1, 1, terminal=False, shedding=frozenset(sources)), watch).run()
    if not shed.checks or not actions_between(present.state, shed.checks[0].state):
        return None
    left = {(v.kind, v.element) for v in shed.checks[0].broken}
    cleared = [str(v) for key, v in reversed(broken.items()) if key not in left][:3]
    cleared += [
        f"energy at {name}: too little for the sun that is forecast"
        for name in failing
        if ("energy", name) not in broken
    ]
    return (shed, tuple(cleared)) if cleared else None


def _running_out(found: Found) -> list[str]:
    """The running units whose energy the plan's first step cannot sustain, given the fading sun."""
    model = found.model
    values = model.program.completed(found.values)
    running = model.state.forming | model.state.following
    return sorted(
        {
            name
            for limit, _ in model.program.kept
            if limit.kind == "energy"
            for name, excess in zip(limit.elements, limit.rows.at(values)[:, 1], strict=True)
            if excess > 0.05 and name in running
        }
    )
