"""Points whose words say the opposite of what the map makes of them, as when TRIP would close a breaker."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ssr.config.places import Scalar, comparable
from ssr.config.pointmap import Point, with_phases


class _Sense(NamedTuple):
    name: str
    like: frozenset[str]
    unlike: frozenset[str]


def _pair(one: str, its_words: str, other: str, the_others: str) -> tuple[_Sense, _Sense]:
    first, second = frozenset(its_words.split()), frozenset(the_others.split())
    return _Sense(one, first, second), _Sense(other, second, first)


_CLOSE, _OPEN = _pair("close", "close closed reclose shut 52a", "open", "open opened trip tripped 52b")
_START, _STOP = _pair("start", "start started run running", "stop", "stop stopped shutdown trip tripped")
_LIVE, _DEAD = _pair("live", "live energised energized", "dead", "dead lost deenergised deenergized")
_LOCAL, _REMOTE = _pair("local", "local", "remote", "remote supervisory")
_CLOSED = _CLOSE._replace(name="closed")

_SENSES: Mapping[str, Mapping[Scalar, _Sense]] = {
    "action": {"close": _CLOSE, "open": _OPEN, "start": _START, "stop": _STOP},
    **{field: {True: _CLOSED, False: _OPEN} for field in with_phases("closed")},
    "open": {True: _OPEN, False: _CLOSED},
    "running": {True: _START._replace(name="running"), False: _STOP._replace(name="stopped")},
    "live": {True: _LIVE, False: _DEAD},
    "local": {True: _LOCAL, False: _REMOTE},
}
_NEGATIONS = frozenset({"not", "no", "non", "de", "off", "reset", "block", "inhibit", "disabled"})
_WORD = re.compile(r"52[abAB]|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def contradictions(points: Sequence[Point]) -> Iterator[str]:
    """Values that can have no other reading. Such a map is refused."""
    for point in points:
        for raw, ours in point.values:
            if (sense := _SENSES.get(point.field, {}).get(ours)) and _opposes(str(raw), sense):
                yield (
                    f"{point.where}: {point.device}: values makes {raw} mean {sense.name}, "
                    "which is the opposite of the word: correct the table, or the word in the gateway"
                )


def suspicions(points: Sequence[Point]) -> Iterator[str]:
    """What is probably the wrong way round. A name, or ON and OFF, cannot prove it."""
    for point in points:
        table = {comparable(raw): ours for raw, ours in point.values}
        unmapped = None if table or point.command else not point.invert
        when_set = table.get(1, table.get("on", unmapped))
        sense = None if when_set is None else _SENSES.get(point.field, {}).get(when_set)
        name = _own_name(point)
        if sense and _opposes(name, sense):
            yield f"{point.where}: {point.device}: setting {name} means {sense.name}: check which is right"
        elif sense and sense in (_OPEN, _STOP) and "off" in table and not _words(name) & sense.like:
            yield f"{point.where}: {point.device}: ON means {sense.name}: check which is right"


def _own_name(point: Point) -> str:
    """The last part of its address that is not a mere holder, such as `value`."""
    parts = re.split(r"[/.\[\]{}=]", f"{point.topic}/{point.path}")
    holders = ("", "v", "val", "value", "stval", "ctlval", "set")
    return next((part for part in reversed(parts) if part.lower() not in holders), "")


def _words(text: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(text)}


def _opposes(text: str, sense: _Sense) -> bool:
    words = _words(text)
    return bool(words & sense.unlike) and not words & (sense.like | _NEGATIONS)
