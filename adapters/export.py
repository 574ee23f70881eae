"""Tables for a spreadsheet, and pages, as files."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from ssr.adapters.outputs import write_file

Cell = str | int | float | None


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
