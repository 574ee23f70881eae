"""Each line's current limit, from the ratings that the model really states.

Where no `emergamps` is given, OpenDSS makes one up: 600 A for a line or a line code, and 1.5 times `normamps`
for a wire. The limit is then `normamps`. A line's own ratings come before its code's or its geometry's, and a
geometry's before its first wire's.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ssr.adapters.opendss.script import Engine

_CONDUCTORS = ("wiredata", "cndata", "tsdata")


@dataclass(frozen=True, slots=True)
class _Rating:
    normal_a: float
    emergency_a: float
    """These two as OpenDSS holds them, stated or not."""
    limit_a: float | None
    """None if neither was stated."""


def settle_ratings(engine: Engine) -> set[str]:
    """Make each line's `EmergAmps` its limit. Returns the lines with no rating, which keep OpenDSS's."""
    known = _line_types(engine)
    lines, unrated = engine.Lines, set()
    for number, stated in enumerate(_as_stated(engine, "line"), start=1):
        lines.Idx(number)
        limit_a = _line_limit(stated, lines.NormAmps(), lines.EmergAmps(), known)
        if limit_a is None:
            unrated.add(f"line.{stated['name'].lower()}")
        elif limit_a != lines.EmergAmps():
            lines.EmergAmps(limit_a)
    return unrated


def _as_stated(engine: Engine, kind: str) -> Iterator[dict[str, Any]]:
    """For each object of a class, the properties that were set, in the order in which they last were."""
    engine.Circuit.SetActiveClass(kind)
    if engine.ActiveClass.Count():
        for stated in json.loads(engine.ActiveClass.ToJSON(0)):
            yield {key.lower(): value for key, value in stated.items()}


def _line_types(engine: Engine) -> dict[str, _Rating]:
    known: dict[str, _Rating] = {}
    for kind in (*_CONDUCTORS, "linegeometry", "linecode"):
        for stated in _as_stated(engine, kind):
            engine.ActiveClass.Name(stated["name"])
            wire = known.get(_first_conductor(stated))
            known[f"{kind}.{stated['name'].lower()}"] = _Rating(
                float(engine.Properties.Value("normamps")),
                float(engine.Properties.Value("emergamps")),
                _own_limit(stated) or (wire.limit_a if wire else None),
            )
    return known


def _first_conductor(stated: Mapping[str, Any]) -> str:
    return str(next(iter(stated.get("conductors") or ()), "")).lower()


def _own_limit(stated: Mapping[str, Any]) -> float | None:
    return next((float(stated[key]) for key in ("emergamps", "normamps") if (stated.get(key) or 0) > 0), None)


def _line_limit(
    stated: Mapping[str, Any], normal_a: float, emergency_a: float, known: Mapping[str, _Rating]
) -> float | None:
    """Taking a code or a geometry sets `ratings`, `normamps` and `emergamps` in turn, as if the line had."""
    if "ratings" not in stated and "conductors" not in stated:
        return _own_limit(stated)
    normal_last = [key for key in stated if key in ("normamps", "emergamps")][-1:] == ["normamps"]
    names = (f"linecode.{stated.get('linecode')}", f"linegeometry.{stated.get('geometry')}")
    named = [known[name] for name in (*map(str.lower, names), _first_conductor(stated)) if name in known]
    # `switch=yes`, or an impedance, makes a line forget its code and keep the code's ratings.
    alike = (
        other
        for other in known.values()
        if other.emergency_a == emergency_a and (normal_last or other.normal_a == normal_a)
    )
    if (taken := next(iter(named or alike), None)) is None:
        return _own_limit(stated)
    if emergency_a != taken.emergency_a or (normal_a != taken.normal_a and not normal_last):
        return _own_limit(stated)
    return normal_a if normal_last and normal_a > 0 else taken.limit_a
