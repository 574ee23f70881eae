"""The point map: where a gateway keeps each field of each device, and how it spells the value."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ssr.config.errors import InputError
from ssr.config.gateway import CodecName, PointRow, is_topic
from ssr.config.hints import hint
from ssr.config.places import Place, Scalar, comparable, literal, parse_place
from ssr.config.schema import choice
from ssr.config.site import Site
from ssr.config.tables import Row, Table, flag, read_table

COMMAND = "command."
UNKNOWN = "unknown"
NONE = "none"
"""A relay that shows no target: it gives no cause, or no direction."""

BY_PHASE = {
    whole: tuple(f"{whole}_{phase}" for phase in "abc")
    for whole in ("closed", "amps", "kw", "kvar", "voltage_pu")
}
WHOLE = {part: whole for whole, parts in BY_PHASE.items() for part in parts}

METER = ("powered", "kw", "kvar")
OUTAGE = ("faulted", "tagged")
SET_POINTS = ("mode", "kw", "kvar", "voltage_pu", "tap")
ENVELOPE = ("id", "step", "ts", "expires")
"""The fields of a command that ride along with the others and move nothing by themselves."""
VERBS = ("open", "close", "start", "dispatch", "stop", "tap")

TARGETS: Mapping[str, tuple[str, ...]] = {
    "trip_cause": (
        "manual",
        "under_frequency",
        "load_shed",
        "differential",
        "overcurrent",
        "loss_of_voltage",
    ),
    "fault_direction": ("forward", "reverse"),
}
"""What a relay shows of its last trip. The causes are in the order in which they outrank one another."""


def with_phases(*wholes: str) -> tuple[str, ...]:
    return tuple(name for whole in wholes for name in (whole, *BY_PHASE[whole]))


POSITIONS = (*with_phases("closed"), "open")
FLAGS = (
    *POSITIONS,
    *("fault_seen", "lockout", "local", "hot_line", "load_shed", "running", "available", "live", "powered"),
    *OUTAGE,
)
NUMBERS = (*with_phases("amps", "kw", "kvar", "voltage_pu"), "soc", "tap")
WORDS = ("mode", *TARGETS)
FIELDS = (*FLAGS, *NUMBERS, *WORDS, *(COMMAND + name for name in ("action", *SET_POINTS, *ENVELOPE)))

_TRUTH: Mapping[str, Scalar] = {"true": True, "false": False, UNKNOWN: UNKNOWN}


def _themselves(*words: str) -> Mapping[str, Scalar]:
    return {word: word for word in words}


_MEANINGS: Mapping[str, Mapping[str, Scalar]] = {
    **dict.fromkeys(FLAGS, _TRUTH),
    **{field: {"closed": True, "open": False, **_TRUTH} for field in with_phases("closed")},
    "running": {"running": True, "stopped": False, **_TRUTH},
    "live": {"live": True, "dead": False, **_TRUTH},
    "local": {"local": True, "remote": False, **_TRUTH},
    "mode": _themselves("forming", "following", "stopped"),
    **{field: _themselves(*words, NONE, UNKNOWN) for field, words in TARGETS.items()},
    "command.mode": _themselves("forming", "following"),
    "command.action": _themselves(*VERBS),
}
"""The words that may stand right of `=` in a field's value table."""

DOUBLE_POINT = "0=unknown|1=open|2=closed|3=unknown"
"""As IEC 60870-5 and DNP3 number it: in transit, off, on, invalid."""

MAX_POINTS = 100_000
MAX_CELL = 4096
MAX_PROBLEMS = 100
UNCHECKED = "the rest of the point map was not checked"

_REQUIRED = ("device", "field", "topic")
_ENTRY = re.compile(r'\s*+("[^"]*+"|[^=|;,"]++)\s*+=([^=|;,]++)(?:[|;,]|$)')
_TABLE = re.compile(f"(?:{_ENTRY.pattern})*+")


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    where: str
    """The file and row, for messages."""
    device: str
    field: str
    """Without the prefix of a command."""
    command: bool
    topic: str
    """For Sparkplug, `group/node` or `group/node/device`."""
    path: str
    """As written. For Sparkplug, the metric's name."""
    place: Place
    scale: float
    """Our value is the gateway's times this."""
    invert: bool
    values: tuple[tuple[Scalar, Scalar], ...]
    """Pairs of the gateway's value and ours."""
    time: Place | None
    quality: Place | None

    @property
    def address(self) -> str:
        return f"{self.topic} {self.path}".strip()

    def spell(self, meaning: Scalar) -> Scalar | None:
        """The gateway's value for one of our words, or None if the table leaves it out."""
        if not self.values:
            return meaning != self.invert if isinstance(meaning, bool) else meaning
        return next((raw for raw, ours in self.values if ours == meaning), None)


def read_points(site: Site) -> tuple[Point, ...]:
    """The file's rows and then the site file's. Every bad row is reported at once."""
    gateway = site.gateway
    points: list[Point] = []
    problems: list[str] = []
    inline = [(f"{site.origin}: gateway.point[{number}]", row) for number, row in enumerate(gateway.point, 1)]
    for where, row in chain(_file_rows(gateway.points, problems) if gateway.points else (), inline):
        if len(problems) >= MAX_PROBLEMS:
            break
        if not row.topic and not row.path:
            continue
        try:
            points.append(_point(where, row, gateway.codec))
        except ValueError as error:
            problems.append(f"{where}: {row.device:.200}: {error}")
    if len(problems) >= MAX_PROBLEMS:
        problems[MAX_PROBLEMS:] = [UNCHECKED]
    if problems:
        raise InputError(*problems)
    return tuple(points)


def _file_rows(path: Path, problems: list[str]) -> Iterator[tuple[str, PointRow]]:
    optional = [name for name in PointRow.model_fields if name not in _REQUIRED]
    table = read_table(path, _REQUIRED, optional, aliases={"metric": "path"})
    if len(table.rows) > MAX_POINTS:
        raise InputError(f"{path}: has {len(table.rows)} rows, over the limit of {MAX_POINTS}")
    for row in table.rows:
        try:
            yield table.where(row), _typed(table, row)
        except ValueError as error:
            problems.append(f"{table.where(row)}: {error}")


def _typed(table: Table, row: Row) -> PointRow:
    cells: dict[str, object] = dict(row.cells)
    for column in ("device", "field"):
        if column not in cells:
            raise ValueError(f"{column} is empty")
    for column, read in (("scale", table.number), ("invert", flag)):
        if column in cells:
            try:
                cells[column] = read(row.cells[column])
            except ValueError as error:
                raise ValueError(f"{column}: {error}") from None
    return PointRow.model_validate(cells)


def _point(where: str, row: PointRow, codec: CodecName) -> Point:
    for column, cell in row:
        if isinstance(cell, str) and len(cell) > MAX_CELL:
            raise ValueError(f"{column} has {len(cell)} characters, over the limit of {MAX_CELL}")
    if row.field not in FIELDS:
        if (field := choice(row.field, FIELDS)) is None:
            raise ValueError(f"unknown field {row.field!r}{hint(row.field, FIELDS)}")
        row = row.model_copy(update={"field": field})
    if not is_topic(row.topic):
        raise ValueError(f"topic {row.topic!r} must be one MQTT topic: printable text without '+' or '#'")
    _check_conversion(row)
    if codec == "sparkplug":
        _check_sparkplug(row)
    return Point(
        where,
        row.device,
        row.field.removeprefix(COMMAND),
        row.field.startswith(COMMAND),
        row.topic,
        row.path,
        () if codec == "sparkplug" else parse_place(row.path),
        row.scale,
        row.invert,
        _value_table(row.field, row.values),
        parse_place(row.time) if row.time else None,
        parse_place(row.quality) if row.quality else None,
    )


def _check_conversion(row: PointRow) -> None:
    """A conversion that would be passed over is refused: whoever wrote it counts on it."""
    if not 1e-12 <= abs(row.scale) <= 1e12:
        raise ValueError(f"scale cannot be {row.scale:g}")
    if row.scale != 1 and (row.field in _MEANINGS or row.field == "command.id"):
        raise ValueError(f"{row.field} is not a number, so it takes no scale")
    if row.invert and row.field not in FLAGS:
        raise ValueError(f"{row.field} cannot be inverted: use a negative scale, or values")
    if row.invert and row.values:
        raise ValueError("give invert or values, not both")
    if row.values and row.field not in _MEANINGS:
        raise ValueError(f"{row.field} takes no values")
    if (row.time or row.quality) and (row.field.startswith(COMMAND) or not row.path):
        raise ValueError(
            "time and quality are places beside a status value, so they need a status with a path"
        )


def _check_sparkplug(row: PointRow) -> None:
    levels = row.topic.split("/")
    if len(levels) not in (2, 3) or not all(levels) or levels[0] == "spBv1.0":
        raise ValueError(f"topic {row.topic!r} must be group/node or group/node/device")
    if not row.path:
        raise ValueError("path must give the metric's name")
    if row.time or row.quality:
        raise ValueError("Sparkplug carries its own time and quality: leave those columns empty")


def _value_table(field: str, text: str) -> tuple[tuple[Scalar, Scalar], ...]:
    if field in with_phases("closed") and text.lower() == "double":
        text = DOUBLE_POINT
    if not _TABLE.fullmatch(text):
        raise ValueError(
            f"values {text!r} must be pairs of the gateway's value and ours, as in 0=open|1=closed"
        )
    table: dict[object, tuple[Scalar, Scalar]] = {}
    for raw, typed in _ENTRY.findall(text):
        if (word := choice(typed, _MEANINGS[field])) is None:
            raise ValueError(f"values: {typed.strip()!r} is not one of {', '.join(_MEANINGS[field])}")
        if comparable(raw) in table:
            raise ValueError(f"values: {raw.strip()} is given twice")
        table[comparable(raw)] = (literal(raw), _MEANINGS[field][word])
    return tuple(table.values())
