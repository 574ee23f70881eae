"""A solar forecast in a CSV file, as a spreadsheet saves it."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from ssr.config.errors import InputError
from ssr.config.tables import Table, read_table

Points = tuple[tuple[float, float], ...]
"""Rising times in seconds, each with the output as a share of rating."""

DAY_S = 86_400.0
MOST_SHARE = 1.2
"""Cloud edges and a cold day can take a panel a little past its rating."""
MOST_PROBLEMS = 20

_ALIASES = {
    **dict.fromkeys(("ts", "timestamp", "datetime", "date_time", "date_and_time"), "time"),
    **dict.fromkeys(("solar", "pv", "output", "output_pu", "pu", "solar_pu", "fraction"), "share"),
}
_CLOCK = re.compile(r"(?:(?P<day>.*?)[ T,]+)?(\d{1,2}):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)
_DAY = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})")


@dataclass(frozen=True)
class SolarProfile:
    points: Points
    daily: bool
    """Whether the times are of any day, from local midnight. If not they are Unix seconds."""

    def from_start(self) -> Points:
        """For an offline plan, which begins at the first row."""
        return tuple((at - self.points[0][0], share) for at, share in self.points)

    def at(self, now: float) -> Points:
        """In Unix seconds. A daily profile is laid out from yesterday to a week ahead, in local time."""
        if not self.daily:
            return self.points
        today = datetime.fromtimestamp(now).replace(hour=0, minute=0, second=0, microsecond=0)
        moments = (
            ((today + timedelta(days=day, seconds=at)).timestamp(), share)
            for day in range(-1, 8)
            for at, share in self.points
        )
        # On the night that the clocks go forward, two times of day are one moment.
        return tuple(sorted(dict(moments).items()))


def read_forecast(path: Path) -> SolarProfile:
    """Read the columns `time` and `share`, with all problems at once."""
    table = read_table(path, ("time", "share"), ("date",), aliases=_ALIASES, ignore_others=True)
    points: list[tuple[float, float]] = []
    problems, kinds = [], set()
    for row in table.rows:
        try:
            if missing := {"time", "share"} - row.cells.keys():
                raise ValueError(f"has no {min(missing)}")
            at, daily = _time(table, f"{row.cells.get('date', '')} {row.cells['time']}".strip())
            kinds.add(daily)
            if len(kinds) > 1:
                kinds.remove(daily)
                raise ValueError("some times have a date and some have none")
            if points and at <= points[-1][0]:
                raise ValueError(f"{row.cells['time']!r} is not later than the row before")
            points.append((at, _share(table, row.cells["share"])))
        except ValueError as error:
            problems.append(f"{table.where(row)}: {error}")
    if problems or not points:
        raise InputError(*problems[:MOST_PROBLEMS] or [f"{path}: has no rows under its header"])
    return SolarProfile(tuple(points), kinds.pop())


def _share(table: Table, text: str) -> float:
    share = table.number(text)
    if not 0 <= share <= MOST_SHARE:
        raise ValueError(f"{text!r} is not a share of rating: write 0 to 1, or a percentage with its % sign")
    return min(share, 1.0)


def _time(table: Table, text: str) -> tuple[float, bool]:
    """The seconds, and whether they are a time of day. A time with no zone is local."""
    if match := _CLOCK.fullmatch(text):
        day, hour, minute, second, half = match.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        seconds = 3600.0 * hours + 60 * int(minute) + int(second or 0)
        if seconds > DAY_S or int(minute) > 59 or int(second or 0) > 59 or (half and int(hour) > 12):
            raise ValueError(f"{text!r} is not a time of day")
        if day is None:
            return seconds, True
        if _DAY.fullmatch(day):
            return (_day(table, day) + timedelta(seconds=seconds)).timestamp(), False
    if re.fullmatch(r"\d{10}([.,]\d+)?", text):
        return float(text.replace(",", ".")), False
    if _DAY.fullmatch(text):  # A spreadsheet may leave out the time at midnight.
        return _day(table, text).timestamp(), False
    try:
        return datetime.fromisoformat(text).timestamp(), False
    except ValueError:
        raise ValueError(f"{text!r} is not a time: write 13:30, 2027-06-21 13:30 or Unix seconds") from None


def _day(table: Table, text: str) -> datetime:
    first, mark, middle, last = _parts(text)
    if first > 31:
        year, month, day = first, middle, last
    else:
        year = last + 2000 * (last < 100)
        day, month = (first, middle) if mark == "." or _day_comes_first(table, text) else (middle, first)
    try:
        return datetime(year, month, day)
    except ValueError:
        raise ValueError(f"{text!r} is not a date") from None


def _day_comes_first(table: Table, text: str) -> bool:
    """Countries differ, so some date of the file must settle it."""
    first, _, middle, _ = _parts(text)
    if first == middle or max(first, middle) > 12:
        return first > 12
    cells = (row.cells.get("date") or row.cells.get("time", "") for row in table.rows)
    for found in filter(None, map(_DAY.match, cells)):
        first, _, middle, _ = _parts(found[0])
        if max(first, middle) > 12:
            return first > 12
    raise ValueError(f"{text!r} could have the day or the month first: write it as year-month-day")


def _parts(text: str) -> tuple[int, str, int, int]:
    first, mark, middle, _, last = re.split(r"([./-])", text)
    return int(first), mark, int(middle), int(last)
