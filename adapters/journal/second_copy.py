"""A second copy of the memory, in a plain file, for when SQLite has silently lost its last commits."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

FILE_NAME, DRAFT_NAME = "memory.json", "memory.json.new"


class Copy(NamedTuple):
    site: str
    controller: str
    seq: int
    """Of the journal's last record. A journal that ends before it has lost some."""
    memory: dict[str, Any]


def write(path: Path, copy: Copy) -> None:
    """It survives a power cut on return. Until then the last one stands whole."""
    draft = path.with_name(DRAFT_NAME)
    with draft.open("w", encoding="ascii") as file:
        file.write(json.dumps({**copy._asdict(), "crc32": _checksum(copy)}))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def read(path: Path) -> Copy:
    """Raises ValueError if it is damaged."""
    try:
        saved = json.loads(path.read_bytes())
        copy, checksum = Copy(*(saved[name] for name in Copy._fields)), saved["crc32"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError("it cannot be read as a saved state") from None
    if checksum != _checksum(copy):
        raise ValueError("it fails its checksum")
    return copy


def sync_folder(folder: Path) -> None:
    """A file's new name is not on disk until its folder is."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def _checksum(copy: Copy) -> int:
    return zlib.crc32(json.dumps(copy).encode())
