"""Cutting a status, plan, alarm or answer down to the size that the broker takes."""

import copy
import json
from collections.abc import Iterator
from typing import Any

FIRST_TO_GO = ("served", "closed", "taps", "generators", "demand", "unknown", "in_flight", "unserved")
LAST_TO_GO = ("steps", "detail", "text", "link", "alarms", "given_up", "holds", "faults", "tags")
"""Any other field comes between these. What protects people is the last."""
WHOLE = frozenset({"id", "plan", "site", "kind", "element", "device", "controller", "run", "truncated"})
"""Programs match on these."""
LEAST_TEXT, LAST_RESORT_TEXT = 100, 10


def fitted(document: dict[str, Any], room: int) -> bytes:
    """As JSON in `room` bytes, if that can be. Each key stays, and `truncated` names those that were cut."""
    if len(payload := json.dumps(document).encode()) <= room:
        return payload
    document = copy.deepcopy(document)
    cuts = _cuts(document)
    while len(payload := json.dumps(document, separators=(",", ":")).encode()) > room:
        if (name := next(cuts, None)) is None:
            break
        if name not in document.setdefault("truncated", []):
            document["truncated"].append(name)
    return payload


def _cuts(document: dict[str, Any]) -> Iterator[str]:
    """Make one small cut at a time, and give the name of its field."""
    others = [name for name in document if name not in {*FIRST_TO_GO, *LAST_TO_GO, *WHOLE}]
    for name in (*FIRST_TO_GO, *others, *LAST_TO_GO):
        # The first step is the one that would be commanded, so the later ones go before any of its actions.
        steps = document.get("steps", [])
        while name == "steps" and len(steps) > 1:
            steps.pop()
            yield name
        field = "actions" if name == "steps" else name
        for holder in (*reversed(steps), document):
            while field in holder and (less := _less(holder[field])) != holder[field]:
                holder[field] = less
                yield field
    for name in ("detail", "text", "link", "reason"):
        if len(document.get(name) or "") > LAST_RESORT_TEXT:
            document[name] = document[name][: LAST_RESORT_TEXT - 3] + "..."
            yield name


def _less(value: Any) -> Any:
    if isinstance(value, str) and len(value) > LEAST_TEXT:
        return value[: max(len(value) // 2, LEAST_TEXT) - 3] + "..."
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
        # One item with its words cut short says more than none.
        short = {key: _less(part) if key in ("text", "reason") else part for key, part in value[0].items()}
        return [short] if short != value[0] else []
    if isinstance(value, list):
        return value[: len(value) * 3 // 4]
    return {} if isinstance(value, dict) else value
