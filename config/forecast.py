"""A solar forecast in a CSV file, as a spreadsheet saves it."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

from ssr.config.errors import InputError
from ssr.config.moments import DAY_S, Calendar, from_serial, split_clock, zone_named
from ssr.config.site import Site
from ssr.config.tables import Row, Table, read_table

Points = tuple[tuple[float, float], ...]
"""Rising times in seconds, each with the output as a share of rating."""

MOST_SHARE = 1.2
"""Cloud edges and a cold day can take a panel a little past its rating."""
MOST_PROBLEMS = 20

_ALIASES = {
    **dict.fromkeys(("ts", "timestamp", "time_stamp", "datetime", "date_time", "date_and_time"), "time"),
    **dict.fromkeys(("solar", "pv", "output", "pu", "fraction"), "share"),
}
_PER_CENT = re.compile(r"%|\bper ?cent|\bpct\b")
_POWER = re.compile(r"\b[km]?(?:w|wh|wp|va)\b")
_NO_ZONE = re.compile(r"|local(?: time)?|s|ms|unix|epoch|iso(?: ?8601)?|24 ?h|[ymdhs]+(?:[ :./-][ymdhs]+)+")
_SHARE_UNITS = ("-", "%", "pu", "p.u.", "0-1", "kw", "mw")
_TOTALS = ("total", "totals", "sum", "average", "mean")
_UNIX = re.compile(r"(\d{10})(?:[.,](\d+)|((?:\d{3}){1,3}))?")


@dataclass(frozen=True)
class SolarProfile:
    points: Points
    daily: bool
    """Whether the times are of any day, from midnight. If not they are Unix seconds."""
    zone: tzinfo | None = None
    """That of its times. None if any has no zone, and so follows this machine's."""

    @property
    def zone_taken(self) -> str:
        """For the user, since a machine set to UTC would otherwise move the sun in silence."""
        if self.zone is not None:
            return f"{self.zone}, as the file says"
        first = (datetime.now() if self.daily else datetime.fromtimestamp(self.points[0][0])).astimezone()
        offset = f"{first:%z}"
        return (
            f"{first.tzname()} (UTC{offset[:3]}:{offset[3:5]}), this machine's zone, as the file gives none"
        )

    def is_past(self, now: float) -> bool:
        return not self.daily and self.points[-1][0] < now

    def from_start(self) -> Points:
        """For an offline plan, which begins at the first row."""
        return tuple((at - self.points[0][0], share) for at, share in self.points)

    def at(self, now: float) -> Points:
        """In Unix seconds. A daily profile is laid out from yesterday to a week ahead."""
        if not self.daily:
            return self.points
        today = datetime.fromtimestamp(now, self.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        moments = (
            ((today + timedelta(days=day, seconds=at)).timestamp(), share)
            for day in range(-1, 8)
            for at, share in self.points
        )
        # On the night that the clocks go forward, two times of day are one moment.
        return tuple(sorted(dict(moments).items()))


def read_forecast(path: Path) -> SolarProfile:
    """Read the columns `time` and `share`, with all problems at once."""
    table = read_table(path, ("time", "share"), ("date",), aliases=_ALIASES, ignore_others=True, units=True)
    table = _without_trimmings(table)
    try:
        reader = _Reader(table)
    except ValueError as error:
        raise InputError(f"{path}: in its header, {error}") from None
    problems = []
    for row in table.rows:
        try:
            reader.add(row)
        except ValueError as error:
            problems.append(f"{table.where(row)}: {error}")
            if len(problems) == MOST_PROBLEMS:
                break
    if problems or not reader.points:
        raise InputError(*problems or [f"{path}: has no rows under its header"])
    zone = None if None in reader.zones else next(iter(reader.zones))
    return SolarProfile(tuple(reader.points), reader.daily, zone)


def offline_forecast(site: Site) -> Points:
    """The site's, if it has one, for a plan that begins at its first row."""
    return read_forecast(site.solar.forecast).from_start() if site.solar and site.solar.forecast else ()


def _without_trimmings(table: Table) -> Table:
    """Take a row of units under the header as part of it, and drop a row of totals at the foot."""
    rows, units = table.rows, table.units
    if rows and (share := rows[0].cells.get("share", "").strip("()[] ").lower()) in _SHARE_UNITS:
        cells = {name: cell.strip("()[] -").lower() for name, cell in rows[0].cells.items()}
        if not re.search(r"\d:\d\d|\d{4}", cells.get("time", "").partition("utc")[0]):
            rows, units = rows[1:], {**cells, "share": share, **units}
    while rows and next(iter(rows[-1].cells.values())).rstrip(":").lower() in _TOTALS:
        rows = rows[:-1]
    return replace(table, rows=rows, units=units)


class _Reader:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._calendar = Calendar(row.cells.get("date") or row.cells.get("time", "") for row in table.rows)
        zone = table.units.get("time") or table.units.get("date", "")
        self._zone = None if _NO_ZONE.fullmatch(zone) else zone_named(zone)
        unit = table.units.get("share", "")
        self._per_cent = bool(_PER_CENT.search(unit))
        if not self._per_cent and _POWER.search(unit):
            raise ValueError(f"the share is in {unit!r}: give it as a share of rating, from 0 to 1 or in %")
        self.points: list[tuple[float, float]] = []
        self.daily = False
        self.zones: dict[tzinfo | None, None] = {}

    def add(self, row: Row) -> None:
        if missing := {"time", "share"} - row.cells.keys():
            raise ValueError(f"has no {min(missing)}")
        when, zone = self._when(row.cells.get("date", ""), row.cells["time"])
        zone, daily = zone or self._zone, not isinstance(when, datetime)
        if self.points and daily != self.daily:
            raise ValueError("some times have a date and some have none")
        if daily and self.zones and zone not in self.zones:
            raise ValueError("times of day must all be in one zone")
        at = self._instant(when.replace(tzinfo=zone)) if isinstance(when, datetime) else when
        if self.points and at <= self.points[-1][0]:
            raise ValueError(f"{row.cells['time']!r} is not later than the row before")
        self.points.append((at, self._share(row.cells["share"])))
        self.daily, self.zones[zone] = daily, None

    def _instant(self, when: datetime) -> float:
        """On the night that the clocks go back, an hour comes twice."""
        if not 1970 <= when.year <= 2200:
            raise ValueError(f"the year {when.year} is out of reason")
        again = bool(self.points) and when.timestamp() <= self.points[-1][0]
        return max(when.timestamp(), when.replace(fold=int(again)).timestamp())

    def _share(self, text: str) -> float:
        share = self._table.number(text) / (100 if self._per_cent and "%" not in text else 1)
        if not 0 <= share <= MOST_SHARE:
            form = "0 to 100" if self._per_cent else "0 to 1, or a percentage with its % sign"
            raise ValueError(f"{text!r} is not a share of rating: write {form}")
        return min(share, 1.0)

    def _when(self, date: str, time: str) -> tuple[datetime | float, tzinfo | None]:
        """What the clock and the calendar show, or the seconds alone for a time of any day."""
        if unix := _UNIX.fullmatch(time):
            return datetime.fromtimestamp(float(f"{unix[1]}.{unix[2] or unix[3] or 0}"), UTC), UTC
        with suppress(ValueError):
            if len(time) > len("yyyy-mm-dd"):
                moment = datetime.fromisoformat(time)
                return moment, moment.tzinfo
        day, seconds, zone = split_clock(time)
        if seconds is None and 0 <= (share_of_day := self._serial(time)) <= 1:
            day, seconds = "", float(round(share_of_day * DAY_S))
        # A spreadsheet may add a time of midnight to a date, or leave that time out.
        day = day or split_clock(date)[0]
        if not day and seconds is not None:
            return seconds, zone
        if start := self._calendar.day(day) or from_serial(self._serial(day)):
            return start + timedelta(seconds=seconds or 0), zone
        text = f"{date} {time}".strip()
        raise ValueError(f"{text!r} is not a time: write 13:30, 2027-06-21 13:30 or Unix seconds")

    def _serial(self, text: str) -> float:
        """Below zero if it is no number."""
        with suppress(ValueError):
            return self._table.number(text)
        return -1.0
