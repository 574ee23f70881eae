"""Writing the journal. One thread at a time may use a Journal, and its calls block."""

import contextlib
import itertools
import json
import os
import secrets
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from ssr.adapters.journal import second_copy
from ssr.adapters.journal.format import (
    FILE_NAME,
    SCHEMA,
    VERSION,
    JournalError,
    Kind,
    Record,
    damaged,
    is_damage,
    open_checked,
)
from ssr.adapters.journal.second_copy import Copy
from ssr.config.errors import InputError

LIMIT_BYTES = 256 * 2**20
LEAST_PACKED = 4
"""Fewer records than this are no smaller for packing."""
_MAGIC = b"SQLite format 3\0"
_dumps = json.JSONEncoder(separators=(",", ":")).encode

log = structlog.get_logger()


class Journal:
    """Opening raises InputError for a journal that must not be used, and JournalError for a failing disk."""

    def __init__(self, folder: Path, site: str, limit_bytes: int = LIMIT_BYTES) -> None:
        self.path = folder / FILE_NAME
        self.limit_bytes = limit_bytes
        self.loss: str | None = None
        """Why `memory` may lack something that was saved."""
        self._site, self._copy_path = site, folder / second_copy.FILE_NAME
        self._damage: str | None = None
        try:
            with contextlib.ExitStack() as stack:
                self._open(site, stack)
                self._handles = stack.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise JournalError(f"{self.path}: the journal cannot be opened: {error}") from None

    def _open(self, site: str, stack: contextlib.ExitStack) -> None:
        if not self.path.exists():
            self._create(site)
        # Closed last, since closing any handle on a file drops all this process's locks on it.
        self._file = stack.enter_context(self.path.open("rb", buffering=0))
        self._reader = stack.enter_context(contextlib.closing(open_checked(self.path)))
        owner, self.controller = self._reader.execute("SELECT site, controller FROM identity").fetchone()
        if owner != site:
            raise InputError(f"{self.path}: this journal is of the site {owner!r}, not {site!r}")
        self.memory = self._read_memory()
        """As it stood on opening; None in a new journal."""
        database = sqlite3.connect(self.path, timeout=1.0, check_same_thread=False)
        self._database = stack.enter_context(contextlib.closing(database))
        database.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
        self._seq, self._meter_bytes = database.execute(
            "SELECT max((SELECT ifnull(max(seq), 0) FROM record), ifnull(max(seq), 0)),"
            " total(length(readings)) FROM meters"
        ).fetchone()
        (self._version,) = database.execute("PRAGMA user_version").fetchone()
        self._compare_with_copy()

    def _compare_with_copy(self) -> None:
        """SQLite takes a lost or damaged write-ahead log for one that ends there, and says nothing."""
        try:
            copy = second_copy.read(self._copy_path)
        except FileNotFoundError:
            if self._version > 1:
                self.loss = f"{self._copy_path} is missing, so the journal may be older than it seems"
            return
        except ValueError as error:
            self.loss = f"{self._copy_path} is damaged ({error}), so the journal may be older than it seems"
            return
        if copy.site != self._site:
            raise InputError(f"{self._copy_path}: this is of the site {copy.site!r}, not {self._site!r}")
        if copy.controller != self.controller:
            self.loss = f"{self.path} has been removed or replaced since {self._copy_path.name} was saved"
            self.memory = copy.memory
        elif copy.seq >= self._seq:
            if copy.seq > self._seq:
                log.warning(
                    "journal.repaired", lost_records=copy.seq - self._seq, source=str(self._copy_path)
                )
            self.memory, self._seq = copy.memory, copy.seq

    def _create(self, site: str) -> None:
        """Build it under another name, so that a crash here leaves nothing that looks damaged."""
        if Path(f"{self.path}-wal").exists():
            raise damaged(self.path, "its write-ahead log is there without it")
        draft = self.path.with_suffix(f".{secrets.token_hex(4)}.new")
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.executescript(f"BEGIN; {SCHEMA}")
            database.execute("INSERT INTO identity VALUES (?, ?)", (site, secrets.token_hex(6)))
            database.commit()
            database.execute("PRAGMA journal_mode = WAL")
        draft.rename(self.path)
        second_copy.sync_folder(self.path.parent)

    def _read_memory(self) -> dict[str, Any] | None:
        row = self._reader.execute("SELECT CAST(json AS BLOB), crc32 FROM memory").fetchone()
        if row is None:
            return None
        # SQLite checks its own structure, but would not notice a changed letter in the name of a tag.
        if zlib.crc32(row[0]) != row[1]:
            raise damaged(self.path, "the saved state fails its checksum")
        memory: dict[str, Any] = json.loads(row[0])
        return memory

    def recent_logs(self, most: int) -> list[Record]:
        """The last log records, and the starts among them, oldest first."""
        query = (
            "SELECT ts, kind, CAST(json AS BLOB) FROM record WHERE kind IN (?, ?) ORDER BY seq DESC LIMIT ?"
        )
        found = []
        for ts, kind, text in self._reader.execute(query, (Kind.LOG.value, Kind.START.value, most)):
            # A blemish in the history is no reason not to start.
            with contextlib.suppress(ValueError, TypeError):
                found.append(Record(float(ts), Kind(kind), json.loads(text)))
        return found[::-1]

    def write(self, records: Sequence[Record], memory: Mapping[str, Any] | None, *, durable: bool) -> None:
        """Write all or nothing, or raise JournalError. If `durable`, it survives a power cut on return."""
        if self._damage:
            raise JournalError(self._damage)
        meter_bytes = self._meter_bytes
        try:
            self._check_file()
            self._database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._database:
                self._trim()
                self._insert(records)
                if memory is not None:
                    text = _dumps(memory)
                    second_copy.write(
                        self._copy_path, Copy(self._site, self.controller, self._seq, dict(memory))
                    )
                    row = (text, zlib.crc32(text.encode()))
                    self._database.execute("INSERT OR REPLACE INTO memory VALUES (1, ?, ?)", row)
            if memory is not None and self._version < VERSION:
                self._database.execute(f"PRAGMA user_version = {VERSION}")
                # Into the file itself, or the promise of a second copy would be lost with the log.
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._version = VERSION
        except (sqlite3.Error, OSError) as error:
            self._meter_bytes = meter_bytes
            if isinstance(error, sqlite3.Error) and is_damage(error):
                self._give_up(str(error))
            raise JournalError(f"{self.path} cannot be written: {error}") from None

    def _check_file(self) -> None:
        """SQLite would go on writing to a file that has been deleted or overwritten, and report success."""
        handle = self._file.fileno()
        if not self.path.exists() or not os.path.samestat(self.path.stat(), os.fstat(handle)):
            self._give_up("it has been removed or replaced")
        if os.pread(handle, len(_MAGIC), 0) != _MAGIC:
            self._give_up("it has been overwritten")

    def _give_up(self, cause: str) -> None:
        self._damage = f"{self.path} is damaged ({cause}), and is no longer written to"
        raise JournalError(self._damage)

    def _insert(self, records: Sequence[Record]) -> None:
        for ts, kind, data in _packed(records):
            self._seq += 1
            if kind is Kind.METERS:
                readings = zlib.compress(_dumps(data).encode(), 1)
                self._meter_bytes += len(readings)
                self._database.execute("INSERT INTO meters VALUES (?, ?, ?)", (self._seq, ts, readings))
            else:
                text = _dumps(data)
                row = (
                    self._seq,
                    ts,
                    kind.value,
                    zlib.compress(text.encode()) if kind is Kind.PACKED else text,
                )
                self._database.execute("INSERT INTO record VALUES (?, ?, ?, ?)", row)

    def _trim(self) -> None:
        """Forget the oldest history. Meters get a quarter of the room, and the memory is never touched."""
        oldest = "SELECT seq FROM {} ORDER BY seq LIMIT 32"
        while self._meter_bytes > self.limit_bytes / 4:
            where = f"WHERE seq IN ({oldest.format('meters')})"
            (size,) = self._database.execute(f"SELECT total(length(readings)) FROM meters {where}").fetchone()
            self._meter_bytes = self._meter_bytes - size if size else 0
            self._database.execute(f"DELETE FROM meters {where}")
        while self._used_bytes() > self.limit_bytes:
            gone = self._database.execute(f"DELETE FROM record WHERE seq IN ({oldest.format('record')})")
            if not gone.rowcount:
                return
            # Readings from before the first record cannot be replayed.
            where = "WHERE seq < (SELECT min(seq) FROM record)"
            (size,) = self._database.execute(f"SELECT total(length(readings)) FROM meters {where}").fetchone()
            self._meter_bytes -= size
            self._database.execute(f"DELETE FROM meters {where}")

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def close(self) -> None:
        # The last connection to close folds the log into the file, unless it is the read-only one.
        if not self._damage:
            self._reader.close()
        self._handles.close()


def _packed(records: Sequence[Record]) -> Iterator[Record]:
    """Flows are nearly all of a quiet day's history, and would soon push the last outage out."""
    for routine, group in itertools.groupby(records, _is_routine):
        run = list(group)
        yield from [Record(run[0].ts, Kind.PACKED, run)] if routine and len(run) >= LEAST_PACKED else run


def _is_routine(record: Record) -> bool:
    if record.kind is Kind.EVENT:
        return record.data.get("type") == "report" and not {"amps", "kw", "kvar"}.isdisjoint(record.data)
    return record.kind is Kind.TICK
