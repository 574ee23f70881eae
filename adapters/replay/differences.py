"""Where two lists of commands part."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

CommandJson = Mapping[str, Any]
"""The payload of a command, with its `device`."""

# What a field device could not tell apart.
_TOLERANCE = {"kw": 0.1, "kvar": 0.1, "voltage_pu": 1e-4, "tap": 0}


@dataclass(frozen=True)
class Difference:
    """Either command may be missing. With both, they differ in a set-point."""

    ts: float
    recorded: CommandJson | None
    today: CommandJson | None


def compare(
    recorded: Sequence[CommandJson], today: Sequence[CommandJson], within_s: float
) -> list[Difference]:
    """Pair commands that do the same to the same device at about the same time, and return the rest."""
    waiting: dict[tuple[str, str], list[CommandJson]] = defaultdict(list)
    for command in today:
        waiting[command["device"], command["action"]].append(command)
    found = []
    for old in recorded:
        candidates = waiting[old["device"], old["action"]]
        new = min(candidates, key=lambda command: abs(command["ts"] - old["ts"]), default=None)
        if new is None or abs(new["ts"] - old["ts"]) > within_s:
            found.append(Difference(old["ts"], old, None))
            continue
        candidates.remove(new)
        if not _same_set_points(old, new):
            found.append(Difference(old["ts"], old, new))
    found += [Difference(new["ts"], None, new) for left in waiting.values() for new in left]
    return sorted(found, key=lambda difference: difference.ts)


def _same_set_points(old: CommandJson, new: CommandJson) -> bool:
    return old.get("mode") == new.get("mode") and all(
        math.isclose(old.get(key, math.inf), new.get(key, math.inf), abs_tol=tolerance)
        for key, tolerance in _TOLERANCE.items()
    )
