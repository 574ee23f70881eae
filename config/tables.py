"""CSV as spreadsheets save it: any usual separator, decimal mark and encoding, under any title."""

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from config.errors import InputError
from config.text import read_text

SEPARATORS = ",;\t|"
HEADER_WITHIN_ROWS = 50
NOTE_COLUMNS = ("note", "notes", "comment", "comments", "description", "remark", "remarks")

_TRUE = {"true", "yes", "y", "x", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant"}
_FALSE = {"false", "no", "n", "0", "falsch", "faux", "falso", "onwaar", "falskt"}
_NUMBER = re.compile(r"([+-]?)([0-9.,]*[0-9][0-9.,]*)([eE][+-]?[0-9]+)?(%?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*")
# An apostrophe is how a spreadsheet is told that what follows is text and no formula.
_PADDING = re.compile(r"^[\s\u200b\ufeff]+|^'(?=[-+=@])|[\s\u200b\ufeff]+$")


@dataclass(frozen=True)
class Row:
    number: int
    """As the spreadsheet counts, from 1."""
    cells: Mapping[str, str]
    """By column, trimmed. Empty cells are left out."""


@dataclass(frozen=True)
class Table:
    path: Path
    separator: str
    columns: tuple[str, ...]
    rows: tuple[Row, ...]

    def where(self, row: Row) -> str:
        return f"{self.path}: row {row.number}"

    def number(self, text: str) -> float:
        """Read a cell as a number. Raise ValueError with the cause if it is none, or could be two."""
        match = _match_number(text)
        if match is None:
            raise ValueError(f"{text!r} is not a number")
        sign, digits, exponent, percent = match.groups()
        mark = _decimal_mark(digits, exponent) or self._decimal_mark
        if mark is None and not digits.isdigit():
            plain, decimal = re.sub("[.,]", "", digits), digits.replace(",", ".")
            raise ValueError(f"{text!r} could be {plain} or {decimal}: write {plain} or {digits}0")
        whole, _, fraction = digits.partition(mark or ".")
        if not re.fullmatch("[0-9]*", fraction) or not (
            whole.isdigit() or _GROUPED.fullmatch(whole or "1,000")
        ):
            raise ValueError(f"{text!r} is not a number")
        value = float(f"{sign}{re.sub('[.,]', '', whole) or 0}.{fraction}0{exponent or ''}")
        if not math.isfinite(value):
            raise ValueError(f"{text!r} is too large")
        return value / 100 if percent else value

    @cached_property
    def _decimal_mark(self) -> str | None:
        """What the file's other numbers show, for one such as 1,000 that does not say by itself."""
        cells = (cell for row in self.rows for cell in row.cells.values())
        numbers = filter(None, map(_match_number, cells))
        marks = {_decimal_mark(number[2], number[3]) for number in numbers} - {None}
        if not marks and self.separator == ",":
            dotted = any(
                "." in cell and _match_number(cell) for row in self.rows for cell in row.cells.values()
            )
            return "." if dotted else None
        return marks.pop() if len(marks) == 1 else None


def flag(text: str) -> bool:
    """Read a cell as yes or no. A spreadsheet writes TRUE and FALSE in its own language."""
    word = text.casefold()
    if word not in _TRUE | _FALSE:
        raise ValueError(f"{text!r} is neither yes nor no")
    return word in _TRUE


def read_table(
    path: Path,
    required: Collection[str],
    optional: Collection[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    ignore_others: bool = False,
) -> Table:
    """Read the table whose header row has every `required` column.

    Headings are matched in lower case, with `_` for spaces and punctuation, so "Power (kW)" is `power_kw`.
    `aliases` gives other headings for a column. An unknown column is refused unless `ignore_others`,
    since a misspelt one would otherwise be lost in silence; columns of notes are always passed over.
    """
    text = read_text(path)
    for separator in SEPARATORS:
        records = _records(path, text, separator)
        for number, record in records:
            headings = [_heading(cell, aliases or {}) for cell in record]
            if set(required) <= set(headings):
                known = (*required, *optional)
                _check_header(f"{path}: row {number}", headings, known, ignore_others)
                rows = tuple(_rows(path, records, headings, known, aliases or {}))
                return Table(path, separator, tuple(name for name in headings if name in known), rows)
            if number >= HEADER_WITHIN_ROWS:
                break
    raise InputError(f"{path}: found no header row with the columns {', '.join(required)}")


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, record in enumerate(reader, 1):
            yield number, [_PADDING.sub("", cell) for cell in record]
    except csv.Error as error:
        raise InputError(
            f"{path}: row {number + 1}: not CSV ({error}); is a quotation mark left open?"
        ) from None


def _heading(cell: str, aliases: Mapping[str, str]) -> str:
    name = re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")
    return aliases.get(name, name)


def _check_header(where: str, headings: list[str], known: Collection[str], ignore_others: bool) -> None:
    problems = [f"{where}: the column {name!r} appears twice" for name in known if headings.count(name) > 1]
    for name in headings:
        if name and name not in (*known, *NOTE_COLUMNS) and not ignore_others:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {near[0]!r}?" if near else "head it 'note' to have it passed over"
            problems.append(f"{where}: unknown column {name!r}; {hint}")
    if problems:
        raise InputError(*problems)


def _rows(
    path: Path,
    records: Iterable[tuple[int, list[str]]],
    headings: list[str],
    known: Collection[str],
    aliases: Mapping[str, str],
) -> Iterator[Row]:
    problems = []
    for number, record in records:
        first = next(filter(None, record), "#")
        if first.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", first):  # #REF! is no comment
            continue
        if _heading(first, aliases) in known and [_heading(cell, aliases) for cell in record] == headings:
            continue
        cells = dict(zip(headings, record, strict=False))
        stray = [cell for at, cell in enumerate(record) if cell and not "".join(headings[at : at + 1])]
        if any("\n" in cells.get(name, "") for name in known):
            problems.append(f"{path}: row {number}: a cell runs over lines; is a quotation mark left open?")
        elif len(record) > len(headings) and stray:
            problems.append(
                f"{path}: row {number}: {stray[-1]!r} is under no heading; quote cells with separators"
            )
        elif kept := {name: cell for name, cell in cells.items() if cell and name in known}:
            yield Row(number, kept)
    if problems:
        raise InputError(*problems)


def _match_number(text: str) -> re.Match[str] | None:
    """Spaces and apostrophes group digits in some countries."""
    text = re.sub(r"(?<=[0-9])[\s'’](?=[0-9]{3}(?![0-9])|%)", "", text)
    return _NUMBER.fullmatch(text.replace("−", "-"))


def _decimal_mark(digits: str, exponent: str | None) -> str | None:
    """The decimal mark that this number shows by itself."""
    marks = re.findall("[.,]", digits)
    if not marks:
        return None
    if _GROUPED.fullmatch(digits) and not exponent:
        return None if len(marks) == 1 else ".,".replace(marks[0], "")
    return str(marks[-1])
