"""A plan as a switching order for the terminal."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

from ssr.adapters.phrases import action_text, printable
from ssr.adapters.web.report import shortfalls
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan, Stage, Step

WIDTH = 100
MOST_NAMES = 12
"""Of the loads left out for one reason. The JSON has them all."""


def _wrapped(first: str, text: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_on_hyphens=False,
    )


def _orders(feeder: Feeder, step: Step) -> Iterator[str]:
    """One line for each switch and unit. Loads that are switched together share theirs."""
    for (verb, of_loads, stage), group in groupby(
        step.actions, lambda action: (action.action, action.device in feeder.switchable, action.stage)
    ):
        if of_loads:
            yield f"{verb} {', '.join(action.device for action in group)}"
        else:
            note = " (still dead)" if stage == Stage.CLOSE_DEAD else ""
            yield from (action_text(action.to_json()) + note for action in group)


def order_lines(feeder: Feeder, plan: Plan) -> Iterator[str]:
    number = 0
    total_kw = sum(block.load_kw for block in feeder.blocks)
    for acts, group in groupby(enumerate(plan.steps, 1), lambda pair: bool(pair[1].actions)):
        steps = list(group)
        if not acts:
            first, last = steps[0][0], steps[-1][0]
            span = f"Step {first}" if first == last else f"Steps {first} to {last}"
            yield f"{span}: no action, {steps[-1][1].restored_kw:,.0f} kW served"
            continue
        for index, step in steps:
            yield f"Step {index}: {step.restored_kw:,.0f} kW served" + (
                "" if step.verified else " (forecast)"
            )
            for order in _orders(feeder, step):
                number += 1
                yield from _wrapped(f"{number:5}. ", order)
            if step.generators:
                units = ", ".join(f"{name} {output.kw:,.0f} kW" for name, output in step.generators.items())
                yield from _wrapped("       output: ", units)
    yield ""
    yield (
        f"Served {plan.steps[-1].restored_kw:,.0f} of {total_kw:,.0f} kW; {plan.restored_kwh:,.1f} kWh in "
        f"{len(plan.steps)} step{'s' * (len(plan.steps) > 1)} of {plan.step_s:g} s. "
        f"Status {plan.status}, planned in {plan.timing.total_s:.2f} s."
    )
    if plan.reason:
        yield from _wrapped("Note: ", plan.reason)
    for shortfall in shortfalls(plan.unserved):
        names = [left.load for left in shortfall.loads]
        more = f" and {len(names) - MOST_NAMES:,} more" if len(names) > MOST_NAMES else ""
        yield from _wrapped("Left out: ", f"{shortfall.kw:,.0f} kW, {shortfall.reason}")
        yield from _wrapped("          ", ", ".join(names[:MOST_NAMES]) + more)
