"""Reading a journal's history, even while its daemon runs, without changing it."""

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from ssr.adapters.journal.format import FILE_NAME, Kind, Record, damaged, open_checked
from ssr.config.errors import InputError


class History:
    """A private copy of a journal, which may be given as its state directory."""

    def __init__(self, path: Path) -> None:
        self.path = path = path / FILE_NAME if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"{path}: there is no such journal")
        # With no log beside it no daemon has it open, and so it can be read without making files there.
        options = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        # A long read of the journal itself would keep the daemon's log from being folded in.
        self._copy = sqlite3.connect("")
        try:
            with contextlib.closing(open_checked(path, options)) as journal:
                journal.backup(self._copy)
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path}: the journal cannot be read: {error}") from None
        self.site: str = self._copy.execute("SELECT site FROM identity").fetchone()[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._copy.close()

    def records(self, since: float | None = None) -> Iterator[Record]:
        """In order, from the last start or checkpoint at or before `since`, or else from the first."""
        rows = self._copy.execute(
            "SELECT seq, ts, kind, json FROM record WHERE seq >= :first UNION ALL "
            "SELECT seq, ts, 'meters', readings FROM meters WHERE seq >= :first ORDER BY seq",
            {"first": self._first(since)},
        )
        for seq, ts, kind, data in rows:
            try:
                data = json.loads(zlib.decompress(data) if kind in (Kind.METERS, Kind.PACKED) else data)
                parts = data if kind == Kind.PACKED else [(ts, kind, data)]
                records = [Record(float(at), Kind(name), content) for at, name, content in parts]
            except (ValueError, TypeError, zlib.error) as error:
                raise damaged(self.path, f"record {seq}: {error}") from None
            yield from records

    def _first(self, since: float | None) -> int | None:
        first: int | None = self._copy.execute(
            "SELECT ifnull(max(seq) FILTER (WHERE ts <= ?), min(seq)) FROM record WHERE kind IN (?, ?)",
            (since, Kind.START.value, Kind.CHECKPOINT.value),
        ).fetchone()[0]
        return first
