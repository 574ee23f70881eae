"""The files of a model: found as on its author's machine, and read within bounds."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from ssr.adapters.opendss import syntax
from ssr.config.errors import InputError
from ssr.config.text import find_file, read_text

MAX_BYTES = 128 << 20
"""Of all the scripts together, and of each data file."""
MAX_DEPTH = 50
MAX_REPEATS, MAX_REPEATED_BYTES = 5000, 8 << 20
"""Of files that are read again: a few that each redirect twice to the next would otherwise take years."""

_DATA_FILE = re.compile(
    r"""\b(?P<key>file|(?:csv|pqcsv|sng|dbl)[file]*)\s*=\s*"""
    r"""(?P<name>"[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*]|[^\s,)\]}"']+)""",
    re.IGNORECASE,
)


class MissingFileError(InputError):
    """The script names a file that is not there."""


class PastBoundError(Exception):
    """There is no use in reading further."""


class ModelFiles:
    def __init__(self, scratch: Path, substitute: Callable[[str], str], notes: list[str]) -> None:
        """`scratch` is the engine's own folder. `substitute` expands a script variable in a name."""
        self._scratch, self._substitute, self._notes = scratch, substitute, notes
        self._open: list[str] = []
        self._seen: set[str] = set()
        self._bytes = self._repeats = self._repeated_bytes = 0
        self._copies = count()
        self.folder = Path()
        self.where = ""
        """The file and line being run."""
        self.read: dict[Path, None] = {}
        """In the order in which they were first read."""

    @contextmanager
    def script(self, path: Path) -> Iterator[tuple[str, bool]]:
        """Its text, and whether this is its first reading."""
        if (real := os.path.realpath(path)) in self._open:
            raise InputError(f"{self.where}: {path.name} redirects to itself, directly or through others")
        text, first = read_text(path, MAX_BYTES), real not in self._seen
        self._count(text, first)
        self._seen.add(real)
        self._open.append(real)
        self.folder, self.read[path] = path.parent, None
        yield text, first
        self._open.pop()

    def _count(self, text: str, first: bool) -> None:
        if first:
            self._bytes += len(text)
        else:
            self._repeats += 1
            self._repeated_bytes += len(text)
        if len(self._open) >= MAX_DEPTH:
            raise PastBoundError(f"{self.where}: redirects are nested more than {MAX_DEPTH} deep, the limit")
        if self._bytes > MAX_BYTES:
            raise PastBoundError(f"{self.where}: the scripts pass {MAX_BYTES >> 20} MiB in all, the limit")
        if self._repeats > MAX_REPEATS or self._repeated_bytes > MAX_REPEATED_BYTES:
            raise PastBoundError(
                f"{self.where}: the model redirects to the same files over and over; the limit is "
                f"{MAX_REPEATS:,} repeats, or {MAX_REPEATED_BYTES >> 20} MiB of them"
            )

    def change_folder(self, name: str) -> None:
        """A folder that exists only on the author's machine is taken to be the script's own."""
        self.folder = find_file(self.folder, self._substitute(name)) or self.folder

    def named_by(self, line: str, arguments: list[tuple[str, str]]) -> Path:
        """The file that a command such as `Redirect` takes."""
        if not arguments:
            raise InputError(f"{self.where}: '{line}' names no file")
        with_spaces = syntax.uncommented(line).split(maxsplit=1)[-1].strip()
        whole = find_file(self.folder, with_spaces) if len(arguments) > 1 else None
        return whole or self._find(arguments[0][1])

    def with_data_files(self, line: str) -> str:
        """The command, with each data file that it names replaced by one that the engine can read."""
        lower = line.lower()
        if not ("file" in lower or "csv" in lower or "sng" in lower or "dbl" in lower):
            return line
        return _DATA_FILE.sub(self._data_file, syntax.uncommented(line))

    def as_utf8(self, path: Path) -> Path:
        copy = self._scratch / f"{next(self._copies)}.txt"
        copy.write_text(syntax.folded(read_text(path, MAX_BYTES)), encoding="utf-8")
        self.read[path] = None
        return copy

    def _data_file(self, match: re.Match[str]) -> str:
        """A bare name in the engine's own folder is safe inside any quotes."""
        path = self._find(match["name"].strip("\"'()[]"))
        if not match["key"].lower().startswith(("sng", "dbl")):
            return f"{match['key']}={self.as_utf8(path).name}"
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is larger than {MAX_BYTES >> 20} MiB, the limit")
        link = self._scratch / f"{next(self._copies)}.bin"
        link.symlink_to(path.absolute())
        self.read[path] = None
        return f"{match['key']}={link.name}"

    def _find(self, name: str) -> Path:
        name = self._substitute(name)
        candidates = [name, f"{name}.dss"]
        if re.match(r"[A-Za-z]:|[\\/]", name):
            # An absolute path from the author's machine: the model has since been moved, whole.
            parts = re.split(r"[\\/]+", name)[-MAX_DEPTH:]
            candidates += ["/".join(parts[start:]) for start in range(1, len(parts))]
        for index, candidate in enumerate(candidates):
            if (found := find_file(self.folder, candidate)) and found.is_file():
                if index > 1:
                    self._notes.append(f"{self.where}: {name} does not exist; read {found} in its place")
                return found
        raise MissingFileError(f"{self.where}: file not found: {name}")
