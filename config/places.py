"""A place in a JSON payload, such as `status.closed`, `phases[0]`, `tags[id=CB1].v` or `{tag=CB1}.value`."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any, Final

Scalar = bool | int | float | str

MAX_STEPS = 16
MAX_INDEX = 9999
MISSING: Final = object()

_WORD = r'"[^"]*"|[^\[\]{}="]+'
_STEP = re.compile(
    rf"""\[(?P<index>[0-9]+)\]
    | \[(?P<item>{_WORD})=(?P<item_is>{_WORD})\]
    | \{{(?P<guard>{_WORD})=(?P<guard_is>{_WORD})\}}
    | (?:^|\.)(?P<key>"[^"]*"|[^.\[\]{{}}"]+)""",
    re.VERBOSE,
)


@dataclass(frozen=True, slots=True)
class Item:
    """`[key=value]`: the object in a list whose `key` has that value."""

    key: str
    value: Scalar


@dataclass(frozen=True, slots=True)
class Guard:
    """`{key=value}`: the object that has been reached, if its `key` has that value."""

    key: str
    value: Scalar


Place = tuple[str | int | Item | Guard, ...]
"""Empty for a payload that is a bare value."""


def literal(text: str) -> Scalar:
    """A number or truth value if it is written as one, and else text. Quotation marks make it text."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,19})(\.[0-9]{1,20})?", text):
        return float(text) if "." in text else int(text)
    return _unquoted(text)


def comparable(value: object) -> object:
    """Gateways are loose about types and case: 1, 1.0, "1" and true are one value, as are "ON" and "on"."""
    if isinstance(value, str):
        value = literal(value)
        return value.casefold() if isinstance(value, str) else value
    return value if isinstance(value, int | float) else None


def parse_place(text: str) -> Place:
    source = text.removeprefix("$") if text[:2] in ("$", "$.", "$[") else text
    steps: list[str | int | Item | Guard] = []
    at = 0
    while at < len(source):
        match = _STEP.match(source, at)
        if match is None:
            raise ValueError(f"path {text!r} cannot be read from {source[at:]!r} on")
        if match["index"]:
            steps.append(int(match["index"]))
        elif match["item"]:
            steps.append(Item(_unquoted(match["item"]), literal(match["item_is"])))
        elif match["guard"]:
            steps.append(Guard(_unquoted(match["guard"]), literal(match["guard_is"])))
        else:
            steps.append(_unquoted(match["key"]))
        at = match.end()
    if len(steps) > MAX_STEPS or sum(step for step in steps if isinstance(step, int)) > MAX_INDEX:
        raise ValueError(f"path {text!r} may have {MAX_STEPS} steps, and indexes that add up to {MAX_INDEX}")
    if steps and isinstance(steps[-1], Item | Guard):
        raise ValueError(f"path {text!r} leads to an object: add the key of the value, as in {text}.value")
    return tuple(steps)


class Document:
    """A payload being read. A list is indexed once, however many points look into it."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._indexes: dict[tuple[int, str], dict[object, Any]] = {}

    def at(self, place: Place) -> Any:
        """The value there, or `MISSING`."""
        node = self._root
        for step in place:
            if isinstance(step, str) and isinstance(node, dict):
                node = node.get(step, MISSING)
            elif isinstance(step, int) and isinstance(node, list) and step < len(node):
                node = node[step]
            elif isinstance(step, Item) and isinstance(node, list):
                node = self._index(node, step.key).get(comparable(step.value), MISSING)
            elif not (isinstance(step, Guard) and _has(node, step)):
                return MISSING
        return node

    def _index(self, items: list[Any], key: str) -> dict[object, Any]:
        """Where a gateway batches several changes of one point, the last is the newest."""
        if (id(items), key) not in self._indexes:
            objects = (item for item in items if isinstance(item, dict))
            self._indexes[id(items), key] = {comparable(item.get(key)): item for item in objects}
        return self._indexes[id(items), key]


def put(node: Any, place: Place, value: Any) -> Any:
    """Return the payload `node`, None at first, with the value set. ValueError if something is in the way."""
    if not place:
        if node is not None and node != value:
            raise ValueError("another value is already in that place")
        return value
    step, rest = place[0], place[1:]
    shape = list if isinstance(step, int | Item) else dict
    node = shape() if node is None else node
    if not isinstance(node, shape):
        raise ValueError("the payload already has another shape there")
    return (
        _put_in_list(node, step, rest, value)
        if isinstance(step, int | Item)
        else _put_key(node, step, rest, value)
    )


def _put_in_list(items: Any, step: int | Item, rest: Place, value: Any) -> Any:
    if isinstance(step, int):
        items.extend([None] * (step + 1 - len(items)))
        items[step] = put(items[step], rest, value)
    elif found := next((item for item in items if _has(item, step)), None):
        put(found, rest, value)
    else:
        items.append(put({step.key: step.value}, rest, value))
    return items


def _put_key(node: Any, step: str | Guard, rest: Place, value: Any) -> Any:
    if isinstance(step, Guard):
        return put(put(node, (step.key,), step.value), rest, value)
    node[step] = put(node.get(step), rest, value)
    return node


def serialise(root: Any) -> bytes:
    """A bare word goes without quotation marks, as gateways that take bare values expect."""
    return (root if isinstance(root, str) else json.dumps(root, allow_nan=False)).encode()


def tidy(number: float) -> int | float:
    """Shed the rounding error of a scale, and give a whole number as one, which strict parsers need."""
    number = float(f"{number:.15g}")
    return int(number) if math.isfinite(number) and number.is_integer() else number


def _has(node: Any, step: Item | Guard) -> bool:
    return isinstance(node, dict) and comparable(node.get(step.key)) == comparable(step.value)


def _unquoted(word: str) -> str:
    word = word.strip()
    return word[1:-1] if len(word) > 1 and word[0] == word[-1] == '"' else word
