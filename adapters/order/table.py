"""The order for a spreadsheet."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ssr.adapters.export import Cell, write_csv
from ssr.adapters.order.sheet import Item, switching_order
from ssr.adapters.phrases import action_text
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan

COLUMNS = (
    *("number", "step", "time_s", "action", "device", "mode", "kw", "kvar", "voltage_pu", "tap"),
    *("restored_kw", "check", "instruction"),
)


def write_order(path: Path, feeder: Feeder, plan: Plan, faults: Iterable[str]) -> None:
    """One row for each action, which programs rely on. So the first's instruction has what to confirm."""
    order = switching_order(feeder, plan, faults)
    first = "".join(
        f"{verb} {', '.join(devices)}{f' ({reason})' * bool(reason)}; then "
        for verb, devices, reason in order.checks
    )

    def row(item: Item, place: Sequence[Cell], restored_kw: float | None, check: str) -> Sequence[Cell]:
        action = item.action
        words = (
            first * (item.number == 1)
            + action_text(action.to_json())
            + f": {item.purpose}" * bool(item.purpose)
        )
        setting = (action.mode, action.kw, action.kvar, action.voltage_pu, action.tap)
        warning = "forecast only, do not carry out: " * (check == "forecast")
        return (
            item.number,
            *place,
            action.action,
            action.device,
            *setting,
            restored_kw,
            check,
            warning + words,
        )

    def rows() -> Iterator[Sequence[Cell]]:
        for index, (step, items) in enumerate(zip(plan.steps, order.steps, strict=True)):
            check = "verified" if step.verified else "forecast"
            yield from (
                row(item, (index + 1, index * plan.step_s), step.restored_kw, check) for item in items
            )
        yield from (row(item, (None, None), plan.crew_restored_kw, "crew") for item in order.crew)

    write_csv(path, COLUMNS, rows())
