"""The results so far, on disk, so that an interrupted study goes on where it stopped."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from ssr.adapters.study.cases import Case, Outcome
from ssr.config.errors import InputError

STORE_VERSION = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS results (
    faults TEXT, substation INTEGER, fingerprint TEXT, outcome TEXT, PRIMARY KEY (faults, substation)
);
PRAGMA user_version = {STORE_VERSION};
COMMIT;
"""


class Store:
    def __init__(self, database: sqlite3.Connection, fingerprint: str) -> None:
        self._database, self._fingerprint = database, fingerprint

    def finished(self) -> dict[Case, Outcome]:
        rows = self._database.execute(
            "SELECT faults, substation, outcome FROM results WHERE fingerprint = ?", [self._fingerprint]
        )
        return {
            Case(tuple(json.loads(faults)), bool(substation)): Outcome(**json.loads(outcome))
            for faults, substation, outcome in rows
        }

    def keep(self, case: Case, outcome: Outcome) -> None:
        """A failure is not kept, so the next run tries it again."""
        if not outcome.failed:
            row = (json.dumps(case.faults), case.substation, self._fingerprint, json.dumps(asdict(outcome)))
            self._database.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?)", row)


def _prepare(database: sqlite3.Connection, path: Path, fingerprint: str, restart: bool) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > STORE_VERSION:
        raise InputError(f"{path}: was written by a newer release: upgrade, or give another --out")
    database.executescript(_SCHEMA)
    if restart:
        database.execute("DELETE FROM results")
    if database.execute("SELECT 1 FROM results WHERE fingerprint != ?", [fingerprint]).fetchone():
        raise InputError(
            f"{path}: holds results from before the site file, the model or ssr-controller changed: "
            "give another --out, or --restart to discard them"
        )


@contextmanager
def open_store(path: Path, fingerprint: str, *, restart: bool = False) -> Iterator[Store]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be made a folder: {error.strerror}") from error
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            _prepare(database, path, fingerprint, restart)
            yield Store(database, fingerprint)
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}; move it away, or give another --out") from error
