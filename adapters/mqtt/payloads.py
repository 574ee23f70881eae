"""What every JSON payload must pass before it is read, and the spellings of time."""

import codecs
import re
from datetime import datetime
from typing import Any

from pydantic_core import from_json

from ssr.adapters.mqtt.codec import Drop, Reason

MAX_JSON_BYTES = 256 * 1024
MAX_GATEWAY_BYTES = 4 * 1024 * 1024
"""A foreign gateway may put every point of a substation in one message."""
MAX_DEPTH = 32
MAX_DETAIL = 200
IS_NULL = "is null"
"""Ends the detail of a drop for a field that the sender left empty, which is no fault of the site's."""

_LATEST_S = 10**11
"""As seconds this is the year 5138, and as milliseconds 1973: so a time's size tells its unit."""
_NUMERAL = re.compile(r"\d{1,20}(\.\d{1,20})?([eE]\+?\d{1,2})?", re.ASCII)
_ISO_8601 = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d):((?:[0-5]\d|60)(?:[.,]\d+)?)"
    r" ?(?:Z|UTC|GMT|([+-]\d\d(?::?\d\d)?)(?: [A-Z]{3,5})?)",
    re.ASCII,
)


class Refused(ValueError):
    """A message, or one value in it, cannot be used."""

    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason

    def at(self, where: str) -> Drop:
        return drop(self.reason, f"{where[: MAX_DETAIL // 2]}: {self}")


def drop(reason: Reason, detail: str) -> Drop:
    return Drop(reason, detail[:MAX_DETAIL])


def check_size(payload: bytes, limit: int) -> None:
    if len(payload) > limit:
        raise Refused("too_large", f"{len(payload)} bytes, over the limit of {limit}")


def parse_json(payload: bytes, limit: int = MAX_JSON_BYTES) -> Any:
    """NaN is let through, though it is not JSON: a failed transducer must cost only its own field."""
    check_size(payload, limit)
    too_deep = f"nested more than {MAX_DEPTH} deep"
    try:
        document = from_json(payload.removeprefix(codecs.BOM_UTF8), allow_inf_nan=True, cache_strings="keys")
    except ValueError as error:
        if "recursion limit" in str(error):
            raise Refused("too_deep", too_deep) from None
        raise Refused("malformed", f"not JSON ({error})") from None
    if payload.count(b"{") + payload.count(b"[") > MAX_DEPTH and _depth(document) > MAX_DEPTH:
        raise Refused("too_deep", too_deep)
    return document


def _depth(document: Any) -> int:
    depth, level = 0, [document]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return depth


def unix_seconds(value: object) -> float:
    """Read a Unix time in any unit down to nanoseconds, or ISO 8601 with an offset from UTC."""
    if isinstance(value, str):
        value = value.strip()
        if _NUMERAL.fullmatch(value):
            value = int(value) if value.isdigit() else float(value)
        elif (seconds := _iso_seconds(value)) is not None:
            return seconds
    if isinstance(value, int | float) and not isinstance(value, bool) and value >= 0:
        for per_second in (1, 10**3, 10**6, 10**9):
            if value < _LATEST_S * per_second:
                return value / per_second
    raise Refused("invalid", "the time is neither a Unix time nor ISO 8601 with an offset from UTC")


def _iso_seconds(text: str) -> float | None:
    """A time with no offset could be any zone's, so it is not read."""
    if (match := _ISO_8601.fullmatch(text.upper())) is None:
        return None
    day, minute, seconds, offset = match.groups()
    try:
        start = datetime.fromisoformat(f"{day}T{minute}{offset or 'Z'}").timestamp()
    except (ValueError, OverflowError):
        return None
    # The seconds are added apart because `datetime` refuses a leap second.
    return start + float(seconds.replace(",", "."))
