"""The results so far, on disk, so that an interrupted study goes on where it stopped."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from ssr.adapters.study.bundle import Bundle
from ssr.adapters.study.cases import Case, Outcome
from ssr.config.errors import InputError

STORE_VERSION = 2
EARLIER_RELEASE = "planned by another release of ssr-controller; --restart plans it again"

_TABLE = """
CREATE TABLE results (
    faults TEXT, substation INTEGER, load_scale REAL, fingerprint TEXT, release TEXT, outcome TEXT,
    PRIMARY KEY (faults, substation, load_scale)
)
"""


class Store:
    def __init__(self, database: sqlite3.Connection, bundle: Bundle) -> None:
        self._database, self._bundle = database, bundle

    def finished(self) -> dict[Case, Outcome]:
        rows = self._database.execute("SELECT faults, substation, load_scale, release, outcome FROM results")
        done = {}
        for faults, substation, load_scale, release, fields in rows:
            outcome = Outcome(**json.loads(fields))
            notes = (*outcome.notes, *[EARLIER_RELEASE] * (release != self._bundle.release))
            done[Case(tuple(json.loads(faults)), bool(substation), load_scale)] = replace(
                outcome, notes=notes
            )
        return done

    def keep(self, case: Case, outcome: Outcome) -> None:
        """A failure is not kept, so the next run tries it again."""
        if not outcome.failed:
            key = (json.dumps(case.faults), case.substation, case.load_scale)
            row = (*key, self._bundle.fingerprint, self._bundle.release, json.dumps(asdict(outcome)))
            self._database.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?)", row)


def _prepare(database: sqlite3.Connection, path: Path | None, bundle: Bundle, restart: bool) -> None:
    """In one transaction, so that a store which is refused is left as it was."""
    database.execute("BEGIN IMMEDIATE")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if tables and "results" not in tables:
        raise InputError(f"{path}: is a database, but not a study's: give another --out")
    if version > STORE_VERSION:
        raise InputError(f"{path}: was written by a newer release: upgrade, or give another --out")
    if version == 0:
        database.execute(_TABLE)
    elif version == 1:
        _from_version_1(database, bundle)
    database.execute(f"PRAGMA user_version = {STORE_VERSION}")
    if restart:
        database.execute("DELETE FROM results")
    if database.execute("SELECT 1 FROM results WHERE fingerprint != ?", [bundle.fingerprint]).fetchone():
        raise InputError(
            f"{path}: holds results from before the site file or the model changed: "
            "give another --out, or --restart to discard them"
        )
    database.execute("COMMIT")


def _from_version_1(database: sqlite3.Connection, bundle: Bundle) -> None:
    """It knew only the model's own load, and had the release inside its fingerprint."""
    database.execute("ALTER TABLE results RENAME TO old")
    database.execute(_TABLE)
    database.execute("INSERT INTO results SELECT faults, substation, 1, fingerprint, '', outcome FROM old")
    database.execute("DROP TABLE old")
    database.execute(
        "UPDATE results SET fingerprint = ? WHERE fingerprint = ?",
        [bundle.fingerprint, bundle.fingerprint_in_version_1],
    )


@contextmanager
def open_store(path: Path | None, bundle: Bundle, *, restart: bool = False) -> Iterator[Store]:
    """With no path it is kept in memory."""
    try:
        with closing(sqlite3.connect(path or ":memory:", isolation_level=None)) as database:
            _prepare(database, path, bundle, restart)
            yield Store(database, bundle)
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}; move it away, or give another --out") from error
