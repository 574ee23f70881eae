"""Dates, times of day and time zones, as people and spreadsheets write them. A bad one is a ValueError."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo, available_timezones

DAY_S = 86_400.0

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+", re.IGNORECASE)
_NUMBERED_DAY = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})")
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_OFFSET = re.compile(r"(?:z|utc|gmt)?\s*(?:([+-])(\d{1,2})(?::?([0-5]\d))?)?", re.IGNORECASE)
_SERIAL_DAY_0 = datetime(1899, 12, 30)
_SERIAL_DAYS = (25_569, 73_051)
"""From 1970 to 2100, as a spreadsheet counts."""


def zone_named(text: str) -> tzinfo:
    """`UTC`, an offset from it, or a name such as `Europe/Berlin`."""
    text = text.strip().replace("−", "-")
    if text and (offset := _OFFSET.fullmatch(text)) and int(offset[2] or 0) <= 14:
        ahead = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        return timezone(-ahead if offset[1] == "-" else ahead) if ahead else UTC
    # An abbreviation will not do: CST is Chicago's and China's, and EST is often written for EDT.
    if "/" in text:
        for name in available_timezones():
            if name.casefold() == text.casefold().replace(" ", "_"):
                return ZoneInfo(name)
    raise ValueError(f"{text!r} is not a time zone: write UTC, UTC+2, or a name such as Europe/Berlin")


def split_clock(text: str) -> tuple[str, float | None, tzinfo | None]:
    """What stands before the time of day, the time's seconds, and the zone after it."""
    if not (clock := _CLOCK.search(text)):
        return text, None, None
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    hours = hour % 12 + 12 * (clock[4].lower() == "p") if clock[4] else hour
    seconds = 3600.0 * hours + 60 * minute + second
    before, after = text[: clock.start()], text[clock.end() :]
    if seconds > DAY_S or minute > 59 or second >= 60 or (clock[4] and hour > 12) or before[-1:].isdigit():
        raise ValueError(f"{text!r} is not a time of day")
    return before.rstrip(" T,"), seconds, zone_named(after) if after else None


def from_serial(days: float) -> datetime | None:
    """A spreadsheet's count of days, which is what it saves for a date that has lost its format."""
    if not _SERIAL_DAYS[0] <= days <= _SERIAL_DAYS[1]:
        return None
    return _SERIAL_DAY_0 + timedelta(seconds=round(days * DAY_S))


class Calendar:
    """Reads the dates of one file. Countries differ on whether the day comes first, so any may settle it."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._cells = cells

    def day(self, text: str) -> datetime | None:
        """None if it does not look like a date."""
        text = _WEEKDAY.sub("", text)
        if not (parts := self._numbered(text) or _worded(text)):
            return None
        year, month, day = parts
        with suppress(ValueError):
            return datetime(year + 2000 * (year < 100), month, day)
        raise ValueError(f"{text!r} is not a date")

    def _numbered(self, text: str) -> tuple[int, int, int] | None:
        if not (found := _NUMBERED_DAY.fullmatch(text)):
            return None
        first, middle, last = int(found[1]), int(found[3]), int(found[4])
        if first > 31:
            return first, middle, last
        plain = first == middle or max(first, middle) > 12
        day_first = found[2] == "." or (first > 12 if plain else self._day_comes_first)
        if day_first is None:
            raise ValueError(f"{text!r} could have the day or the month first: write it as year-month-day")
        return (last, middle, first) if day_first else (last, first, middle)

    @cached_property
    def _day_comes_first(self) -> bool | None:
        for found in filter(None, map(_NUMBERED_DAY.search, self._cells)):
            if 12 < max(int(found[1]), int(found[3])) <= 31:
                return int(found[1]) > 12
        return None


def _worded(text: str) -> tuple[int, int, int] | None:
    """`22 Jun 2027`, `22-Jun-27`, `June 22nd, 2027` or `2027-Jun-22`."""
    words, numbers = re.findall(r"[a-z]{3,}", text.lower()), [int(n) for n in re.findall(r"\d{1,4}", text)]
    if len(words) != 1 or words[0][:3] not in _MONTHS or len(numbers) != 2:
        return None
    day, year = reversed(numbers) if numbers[0] > 31 else numbers
    return year, _MONTHS.index(words[0][:3]) + 1, day
