"""The journal's layout on disk, and the checks made before it is trusted."""

import sqlite3
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from ssr.config.errors import InputError

FILE_NAME = "journal.db"
VERSION = 2
"""2 has the tables of 1. It adds packed records, and promises a second copy of the memory beside it."""
APPLICATION_ID = int.from_bytes(b"SSRJ")

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE identity (site TEXT NOT NULL, controller TEXT NOT NULL);
CREATE TABLE memory (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL, crc32 INTEGER NOT NULL);
CREATE TABLE record (seq INTEGER PRIMARY KEY, ts REAL NOT NULL, kind TEXT NOT NULL, json TEXT NOT NULL);
CREATE TABLE meters (seq INTEGER PRIMARY KEY, ts REAL NOT NULL, readings BLOB NOT NULL);
"""
"""`record` and `meters` share one sequence. They are apart so that meters cannot crowd out the rest.

A journal takes the present version at its first write, once the second copy exists.
"""


class Kind(StrEnum):
    START = "start"
    """A new core: its run, memory and first mode."""
    CHECKPOINT = "checkpoint"
    """Enough to begin a replay here, once what came before has been trimmed."""
    EVENT = "event"
    TICK = "tick"
    COMMAND = "command"
    """The intent. An `unsent` event follows if it never left."""
    ASK = "ask"
    """The id of a request for a plan."""
    LOG = "log"
    METERS = "meters"
    """JSON in zlib: `rows` (load, ts, powered, kw, kvar, meter, quality), and whether a `tick` followed."""
    PACKED = "packed"
    """JSON in zlib: a run of ticks and reports of flows, each as [ts, kind, data]. `History` unpacks it."""


class Record(NamedTuple):
    ts: float
    kind: Kind
    data: Any


class JournalError(Exception):
    """The journal cannot be written, for now or for good."""


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path}: the journal is damaged ({cause}), and has been left as it is. Move {FILE_NAME} and its "
        "-wal and -shm files aside and start again. Faults, tags and holds are then taken from memory.json; "
        "if there is none, report each of them again before leaving advisory mode"
    )


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_checked(path: Path, options: str = "mode=ro") -> sqlite3.Connection:
    """Open it read-only, which cannot make damage worse, and refuse all but a sound journal that we know."""
    # SQLite takes an empty file for a new database, and deletes the log beside it.
    if path.stat().st_size == 0:
        raise damaged(path, "it is empty")
    database = sqlite3.connect(f"{path.resolve().as_uri()}?{options}", uri=True, check_same_thread=False)
    try:
        _check(path, database)
    except BaseException as error:
        database.close()
        if isinstance(error, sqlite3.Error) and is_damage(error):
            raise damaged(path, error) from None
        raise
    return database


def _check(path: Path, database: sqlite3.Connection) -> None:
    if database.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
        raise InputError(f"{path}: this is not a controller's journal")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise InputError(
            f"{path}: the journal has format {version}, and this release reads up to {VERSION}: "
            "upgrade ssr-controller"
        )
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    try:
        (identities,) = database.execute("SELECT count(controller) FROM identity").fetchone()
        database.execute("SELECT m.crc32, r.json, readings FROM memory m, record r, meters LIMIT 0")
    except sqlite3.OperationalError as error:
        raise damaged(path, error) from None
    if identities != 1:
        raise damaged(path, "it does not say whose it is")
