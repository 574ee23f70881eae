"""The order for the terminal."""

import textwrap
from collections.abc import Iterable, Iterator
from itertools import groupby

from ssr.adapters.order.sheet import Item, Order, shortfalls, switching_order
from ssr.adapters.phrases import action_text, printable
from ssr.adapters.timeline.words import some, span
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan, Step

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


def _numbered(label: str, text: str) -> list[str]:
    return _wrapped(f"{label:>5}. ", text)


def _item_lines(feeder: Feeder, items: Iterable[Item]) -> Iterator[str]:
    """One line for each switch and unit. Loads that are switched together share theirs."""
    for (verb, of_loads, _), group in groupby(
        items, lambda item: (item.action.action, item.action.device in feeder.switchable, item.action.stage)
    ):
        run = list(group)
        if of_loads and len(run) > 1:
            devices = ", ".join(item.action.device for item in run)
            yield from _numbered(f"{run[0].number}-{run[-1].number}", f"{verb} {devices}")
            continue
        for number, action, purpose in run:
            yield from _numbered(str(number), action_text(action.to_json()) + f": {purpose}" * bool(purpose))


def _heading_lines(order: Order) -> Iterator[str]:
    for section in order.isolations:
        if section.points:
            yield from _wrapped("Isolation points ", f"for {section.of}: {', '.join(section.points)}")
    if order.checks:
        yield "Before switching (every other switch is in its normal position; if not, stop):"
    for number, (verb, devices, reason) in enumerate(order.checks, 1):
        yield from _numbered(f"C{number}", f"{verb} {', '.join(devices)}" + f": {reason}" * bool(reason))


def _result_lines(step: Step) -> Iterator[str]:
    if step.interrupted_loads:
        loads = some(step.interrupted_loads, MOST_NAMES)
        yield from _wrapped("       interrupts: ", f"{step.interrupted_kw:,.0f} kW that has supply: {loads}")
    if step.generators:
        units = ", ".join(f"{name} {output.kw:,.0f} kW" for name, output in step.generators.items())
        yield from _wrapped("       output: ", units)
    for reach in step.protection:
        yield from _wrapped("       protection: ", str(reach))


def _step_lines(feeder: Feeder, plan: Plan, order: Order) -> Iterator[str]:
    for acts, group in groupby(enumerate(plan.steps, 1), lambda pair: bool(pair[1].actions)):
        steps = list(group)
        if not acts:
            first, last = steps[0][0], steps[-1][0]
            which = f"Step {first}" if first == last else f"Steps {first} to {last}"
            yield f"{which}: no action, {steps[-1][1].restored_kw:,.0f} kW served"
            continue
        for index, step in steps:
            when = (
                f"; not before {span((index - 1) * plan.step_s)}"
                if index > 1
                else "; confirm each action before the next"
            )
            yield f"Step {index}: {step.restored_kw:,.0f} kW served" + (
                when if step.verified else " (forecast): do not carry out"
            )
            yield from _item_lines(feeder, order.steps[index - 1])
            yield from _result_lines(step)
    if order.crew:
        yield f"With a crew: {plan.crew_restored_kw:,.0f} kW can be served, by a new plan after these"
        yield from _item_lines(feeder, order.crew)


def order_lines(feeder: Feeder, plan: Plan, faults: Iterable[str]) -> Iterator[str]:
    order, total_kw = switching_order(feeder, plan, faults), sum(block.load_kw for block in feeder.blocks)
    yield from _heading_lines(order)
    yield from _step_lines(feeder, plan, order)
    yield ""
    yield (
        f"Served {plan.steps[-1].restored_kw:,.0f} of {total_kw:,.0f} kW; {plan.restored_kwh:,.1f} kWh in "
        f"{len(plan.steps)} step{'s' * (len(plan.steps) > 1)} of {plan.step_s:g} s. "
        f"Status {plan.status}, planned in {plan.timing.total_s:.2f} s."
    )
    for note in filter(None, (plan.reason, *plan.notes)):
        yield from _wrapped("Note: ", note)
    for shortfall in shortfalls(plan.unserved):
        yield from _wrapped("Left out: ", f"{shortfall.kw:,.0f} kW, {shortfall.reason}")
        yield from _wrapped("          ", some([left.load for left in shortfall.loads], MOST_NAMES))
