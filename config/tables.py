"""CSV as spreadsheets save it: any usual separator, decimal mark and encoding, under any title."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.text import read_text

SEPARATORS = ",;\t|"
HEADER_WITHIN_ROWS = 50
MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 32 << 20, 1_000_000, 20_000
NOTE_COLUMNS = ("note", "notes", "comment", "comments", "description", "remark", "remarks")

_TRUE = {"true", "yes", "y", "x", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant"}
_FALSE = {"false", "no", "n", "0", "falsch", "faux", "falso", "onwaar", "falskt"}
_NUMBER = re.compile(r"([+-]?)([.,]*+[0-9][0-9.,]*+)([eE][+-]?[0-9]+)?(%?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's error, such as #REF!
_JUMBLE = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0’°]")
_UNIT = re.compile(
    r"(?<=\w)[\s_,/]*[(\[]([^)\]]+)[)\]]$"
    r"|(?<=\w)(?:[\s_,/]+(?:in[ _])?|\b)(%|pct|percent|pu|local|(?:utc|gmt)[+\-\d:]*)$"
)
_END = "\ufeff"  # read_text leaves none
# An apostrophe is how a spreadsheet is told that what follows is text and no formula.
_PADDING = re.compile(r"^[\s\u200b]+|^'(?=[-+=@])|(?<![\s\u200b])[\s\u200b]+$")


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
    units: Mapping[str, str]
    """By column, what its heading adds to its name, in lower case: `utc` in "Time (UTC)"."""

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
    units: bool = False,
) -> Table:
    """Read the table whose header row has every `required` column.

    Headings are matched in lower case, with `_` for spaces and punctuation, so "Power (kW)" is `power_kw`.
    `aliases` gives other headings for a column. An unknown column is refused unless `ignore_others`,
    since a misspelt one would otherwise be lost in silence; columns of notes are always passed over.
    With `units` a heading may end in one, which the caller must then honour: see `Table.units`.
    """
    text, aliases, known = read_text(path, MAX_BYTES), aliases or {}, (*required, *optional)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, the limit")
    for separator in SEPARATORS:
        records = _records(text, separator)
        for number, record in islice(records, HEADER_WITHIN_ROWS):
            if len(record or ()) > MAX_COLUMNS:
                raise InputError(f"{path}: row {number} has more than {MAX_COLUMNS:,} columns, the limit")
            named = [_split_unit(cell) if units else (cell, "") for cell in record or ()]
            headings = [_heading(name, aliases) for name, _ in named]
            if set(required) <= set(headings):
                _check_header(f"{path}: row {number}", headings, known, ignore_others)
                body = ((at, cells) for at, cells in records if cells != record)
                rows = tuple(_rows(path, body, headings, known))
                _check_code_page(path, rows)
                in_units = {name: unit for name, (_, unit) in zip(headings, named, strict=True) if unit}
                return Table(
                    path, separator, tuple(name for name in headings if name in known), rows, in_units
                )
    raise InputError(f"{path}: found no header row with the columns {', '.join(required)}")


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each row's cells; None for one with an open quotation mark, which swallows the rest of the file."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, record in enumerate(reader, 1):
            if record != [_END]:
                unclosed = bool(record) and record[-1].endswith(_END)
                yield number, None if unclosed else [_PADDING.sub("", cell) for cell in record]
    except csv.Error:
        yield number + 1, None


def _split_unit(cell: str) -> tuple[str, str]:
    found = _UNIT.search(cell[:200].casefold())
    return (cell[: found.start()], (found[1] or found[2]).strip()) if found else (cell, "")


def _heading(cell: str, aliases: Mapping[str, str]) -> str:
    name = re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")
    return aliases.get(name, name)


def _check_header(where: str, headings: list[str], known: Collection[str], ignore_others: bool) -> None:
    problems = [f"{where}: the column {name!r} appears twice" for name in known if headings.count(name) > 1]
    for name in headings:
        if name and name not in (*known, *NOTE_COLUMNS) and not ignore_others:
            advice = hint(name, known) or "; head it 'note' to have it passed over"
            problems.append(f"{where}: unknown column {name!r}{advice}")
    if problems:
        raise InputError(*problems)


def _rows(
    path: Path, records: Iterable[tuple[int, list[str] | None]], headings: list[str], known: Collection[str]
) -> Iterator[Row]:
    problems = []
    width = max(at for at, name in enumerate(headings, 1) if name)
    for number, record in records:
        where = f"{path}: row {number}"
        cells = {
            name: cell for name, cell in zip(headings, record or (), strict=False) if cell and name in known
        }
        if record is None or any("\n" in cell for cell in cells.values()):
            problems.append(f"{where}: a cell runs over lines; is a quotation mark left open?")
        elif not cells or _COMMENT.match(next(iter(cells.values()))):
            continue
        elif stray := next(filter(None, record[width:]), None):
            problems.append(f"{where}: {stray!r} is under no heading; quote a cell that holds the separator")
        else:
            yield Row(number, cells)
    if problems:
        raise InputError(*problems)


def _check_code_page(path: Path, rows: Iterable[Row]) -> None:
    """A file that is not Unicode is read as Windows-1252, which turns another alphabet into a jumble."""
    jumbled = [(row.number, cell) for row in rows for cell in row.cells.values() if _JUMBLE.search(cell)]
    if jumbled and b"\0" not in (data := path.read_bytes()) and data.decode(errors="ignore").encode() != data:
        number, cell = jumbled[0]
        raise InputError(
            f"{path}: row {number}: {cell!r} is in an unknown code page; save the file as CSV UTF-8"
        )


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
