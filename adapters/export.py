"""Tables for a spreadsheet: the switching order, and the CSV writer that the study shares."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from ssr.adapters.outputs import write_file
from ssr.formulation.plan import Plan

Cell = str | int | float | None

ORDER_COLUMNS = (
    "number",
    "step",
    "time_s",
    "action",
    "device",
    "mode",
    "kw",
    "kvar",
    "voltage_pu",
    "tap",
    "restored_kw",
    "check",
)


def _inert(cell: Cell) -> Cell:
    """A spreadsheet runs text that starts like a formula; after an apostrophe it stays text."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return round(cell, 4) if isinstance(cell, float) else cell


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Text is always quoted, so a semicolon in a name cannot start a cell where that is the separator."""
    table = io.StringIO(newline="")
    csv.writer(table).writerow(columns)
    csv.writer(table, quoting=csv.QUOTE_NONNUMERIC).writerows([_inert(cell) for cell in row] for row in rows)
    text = table.getvalue()
    # Without the byte-order mark Excel reads UTF-8 in the local code page; plain ASCII needs none.
    write_file(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="backslashreplace"))


def write_page(path: Path, html: str) -> None:
    write_file(path, html.encode(errors="backslashreplace"))


def write_switching_order(plan: Plan, path: Path) -> None:
    """One row for each action, in the order in which they are to be carried out."""
    rows: list[Sequence[Cell]] = []
    for index, step in enumerate(plan.steps):
        check = "verified" if step.verified else "forecast"
        for action in step.actions:
            place = (len(rows) + 1, index + 1, index * plan.step_s)
            setting = (action.mode, action.kw, action.kvar, action.voltage_pu, action.tap)
            rows.append((*place, action.action, action.device, *setting, step.restored_kw, check))
    write_csv(path, ORDER_COLUMNS, rows)
