"""A plan as one page that fetches nothing."""

import time
from collections.abc import Iterable

from ssr.adapters.order.sheet import shortfalls, switching_order
from ssr.adapters.web.charts import load_chart, unit_charts
from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.rendering import render
from ssr.adapters.web.voltage import voltage_chart
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan


def render_plan(feeder: Feeder, plan: Plan, faults: Iterable[str]) -> str:
    """`faults` are keys of `Feeder.block_of`. Step 0 on the page is the state before any switching."""
    diagram, order = Diagram(feeder), switching_order(feeder, plan, faults)
    states = order.states
    total_kw = sum(block.load_kw for block in feeder.blocks)
    outputs = {name: [step.generators.get(name) for step in plan.steps] for name in feeder.units}
    return render(
        "plan.html",
        site=plan.site,
        plan=plan,
        faults=states[0].faults,
        diagram=diagram,
        states=states,
        frames=[diagram.frame(state) for state in states],
        total_kw=total_kw,
        made=time.time(),
        order=order,
        shortfalls=shortfalls(plan.unserved),
        load=load_chart([state.served_kw for state in states], total_kw),
        units=[unit_charts(feeder, name, [None, *steps]) for name, steps in outputs.items() if any(steps)],
        voltage=voltage_chart(feeder, [None, *(step.voltage_pu for step in plan.steps)]),
    )
