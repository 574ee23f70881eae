"""A plan as one page that fetches nothing."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from ssr.adapters.web.charts import load_chart, unit_charts
from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.purposes import conditions, purposes
from ssr.adapters.web.rendering import render
from ssr.adapters.web.state import after, before, in_turn
from ssr.adapters.web.voltage import voltage_chart
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan, Unserved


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


def render_plan(feeder: Feeder, plan: Plan, faults: Iterable[str]) -> str:
    """`faults` are keys of `Feeder.block_of`. Step 0 on the page is the state before any switching."""
    faulted = sorted({name.lower() for name in faults})
    diagram = Diagram(feeder)
    states = in_turn([before(feeder, plan.steps[0], faulted), *(after(step, faulted) for step in plan.steps)])
    total_kw = sum(block.load_kw for block in feeder.blocks)
    outputs = {name: [step.generators.get(name) for step in plan.steps] for name in feeder.units}
    return render(
        "plan.html",
        site=plan.site,
        plan=plan,
        faults=faulted,
        diagram=diagram,
        states=states,
        frames=[diagram.frame(state) for state in states],
        total_kw=total_kw,
        made=time.time(),
        conditions=conditions(feeder, states[0], plan.steps),
        purposes=[
            list(purposes(feeder, step.actions, *pair))
            for step, pair in zip(plan.steps, pairwise(states), strict=True)
        ],
        shortfalls=shortfalls(plan.unserved),
        load=load_chart([state.served_kw for state in states], total_kw),
        units=[unit_charts(feeder, name, [None, *steps]) for name, steps in outputs.items() if any(steps)],
        voltage=voltage_chart(feeder, [None, *(step.voltage_pu for step in plan.steps)]),
    )
