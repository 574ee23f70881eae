"""The checks on a caller's arguments, worded for Python and the command line alike."""

import numbers
import os
from pathlib import Path

from ssr.config.errors import InputError

PathLike = str | os.PathLike[str]

MAX_LOAD_SCALE = 10.0


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{name}: must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def scale_of_load(value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= MAX_LOAD_SCALE:
        raise InputError(
            f"load scale: must be above 0 and at most {MAX_LOAD_SCALE:g}, not {value!r}; for 120 %, give 1.2"
        )
    return float(value)


def file_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name}: must be a path, not {value!r}")
    return Path(value)
