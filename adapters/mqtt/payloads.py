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

# As seconds this is the year 5138, and as milliseconds 1973: no clock in service is near either.
_MILLISECONDS_FROM = 1e11
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d):(\d\d(?:\.\d+)?)([Zz]|[+-]\d\d:\d\d)", re.ASCII)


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
    check_size(payload, limit)
    too_deep = f"nested more than {MAX_DEPTH} deep"
    try:
        document = from_json(payload.removeprefix(codecs.BOM_UTF8), allow_inf_nan=False, cache_strings="keys")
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
    """Read Unix seconds, Unix milliseconds or RFC 3339. A time with no offset could be any zone's."""
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and 0 <= value < _MILLISECONDS_FROM * 1e3
    ):
        return value / 1e3 if value >= _MILLISECONDS_FROM else float(value)
    if isinstance(value, str) and (match := _RFC_3339.fullmatch(value)) and float(match[3]) < 61:
        day, minute, seconds, offset = match.groups()
        try:
            # The seconds are added apart because `datetime` refuses a leap second.
            return datetime.fromisoformat(f"{day}T{minute}{offset.upper()}").timestamp() + float(seconds)
        except ValueError:
            pass
    raise Refused("invalid", "the time is not Unix seconds, milliseconds or RFC 3339 with an offset")
