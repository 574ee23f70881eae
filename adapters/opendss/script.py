"""Feed a user's script to OpenDSS one command at a time.

OpenDSS still parses every definition. We only follow the files, because its own `Redirect` minds letter case
and encoding, and leave out the commands that would write, draw or run through time.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dss import DSSException

from ssr.config.errors import InputError
from ssr.config.text import find_file, read_text

Engine = Any
"""An OpenDSSDirect context; the library ships no usable type information."""

MAX_NODES = 250_000
MAX_BYTES = 128 << 20
_REPORTS = frozenset(
    {
        *("show", "export", "plot", "save", "dump", "visualize", "summary", "help", "about", "panel"),
        *("fileedit", "formedit", "doscmd", "alignfile", "top", "vdiff", "distribute", "rephase"),
        *("di_plot", "comparecases", "yearlycurves", "closedi", "cvrtloadshapes", "addbusmarker"),
        *("exportoverloads", "exportvviolations", "comhelp", "connect", "disconnect", "quit"),
        *("giscoords", "uuids", "_showcontrolqueue", "relcalc", "capacity"),
        *("newactor", "clone", "wait", "next", "sample", "finishtimestep", "cleanup", "updatestorage"),
    }
)
_STAND_INS = {"clearall": "clear", "estimate": "allocateloads"}
"""`Estimate` allocates the loads, and then writes a report."""
_TIME_OPTIONS = frozenset(
    {"mode", "number", "stepsize", "h", "hour", "sec", "time", "year", "loadshapeclass", "random"}
)
_OUTPUT_OPTIONS = frozenset(
    {
        *("demandinterval", "diverbose", "overloadreport", "voltexceptionreport", "tracecontrol", "editor"),
        *("showexport", "showreports", "log", "recorder", "querylog", "casename"),
        *("parallel", "activeactor", "cpu", "concatenatereports"),
    }
)
_DEFINITION = re.compile(r"new\s|~", re.IGNORECASE)
_DATA_FILE = re.compile(
    r"""\b(?P<key>file|(?:csv|pqcsv|sng|dbl)[file]*)\s*=\s*(?P<name>"[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|[^\s,)\]}"']+)""",
    re.IGNORECASE,
)
_BUS = re.compile(r"""\bbus[12]?\s*=\s*["']?([^\s."',]+)([.\d]*)""")
_PHASES = re.compile(r"\bphases\s*=\s*([123])\b")
_COMMENT = re.compile(r"""(?P<quoted>(?<![^\s=,])(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]))|(?:!|//).*""")
_OBJECT = re.compile(
    r"""(?:(?:new|edit|batchedit)[\s,]+(?:object\s*=\s*)?)?(?:"(\w+\.[^"]*)"|(\w+\.[^\s,]*))|~|m(?:ore)?\s""",
    re.IGNORECASE,
)
_ACTION = re.compile(r"""(?<=[\s,.~])a(?:c|ct|cti|ctio|ction)?\s*=\s*["']?([oc])\w*["']?""", re.IGNORECASE)
_USE_ACTUAL = re.compile(r"\buse\w*\s*=\s*[^\s,]+", re.IGNORECASE)
_EDITS = frozenset({"edit", "more", "m", "open", "close", "enable", "disable", "var", "cd"})
"""All that is still run after an error: solving a half-built circuit could only add noise."""
_MOST_PROBLEMS = 10
_GUARD_EVERY = 100_000


class _Stop(Exception):
    """There is no use in reading further."""


class _MissingFile(InputError):
    """The script names a file that is not there."""


class Script:
    def __init__(self, engine: Engine, scratch: Path, solve: Callable[[], object]):
        """`solve` stands in for the script's `Solve`."""
        self._engine, self._scratch, self._solve = engine, scratch, solve
        self._nodes: set[str] = set()
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._reading: list[Path] = []
        self._folder = Path()
        self._where = ""
        self._count, self._next_guard = 0, _GUARD_EVERY
        self._problems: list[str] = []
        self._defined: set[str] = set()
        self._empty_shapes: dict[str, str] = {}
        """Load shapes whose file is missing, each with the message that says so."""
        self.notes: list[str] = []
        self.files: dict[Path, None] = {}
        """In the order in which they were first read."""

    def run(self, path: Path) -> None:
        """Goes on past a bad line, so as to report the next ones with it."""
        with suppress(_Stop):
            self._read(path)
            self._check_size()
            self._account_for_shapes()
        if self._problems:
            raise InputError(*self._problems)

    def _read(self, path: Path) -> None:
        if path.resolve() in self._reading:
            raise InputError(f"{self._where}: {path.name} redirects to itself, directly or through others")
        text = read_text(path, MAX_BYTES)
        self._reading.append(path.resolve())
        self._folder = path.parent
        self.files[path] = None
        self._count_nodes(text)
        for number, line in _command_lines(text):
            self._where = f"{path}, line {number}"
            try:
                self._execute(line)
            except DSSException as error:
                self._report(f"{self._where}: {engine_message(error)}")
            except InputError as error:
                self._report(*error.problems)
        self._reading.pop()

    def _report(self, *problems: str) -> None:
        self._problems += problems
        if len(self._problems) >= _MOST_PROBLEMS:
            self._problems.append(
                f"{self._where}: stopped reading here; later errors may follow from the first"
            )
            raise _Stop

    def _count_nodes(self, text: str) -> None:
        """A model whose text alone shows too many need not be compiled to be refused."""
        for _, line in _command_lines(text):
            self._nodes.update(_nodes_named(line.lower().partition("!")[0]))
            if len(self._nodes) > MAX_NODES:
                self._refuse_size()

    def _check_size(self) -> None:
        if self._engine.Basic.NumCircuits() and not self._problems:
            self._engine.Text.Command("makebuslist")
            if self._engine.Circuit.NumNodes() > MAX_NODES:
                self._refuse_size()

    def _refuse_size(self) -> None:
        entry = next(iter(self.files))
        self._problems.append(f"{entry}: has more than {MAX_NODES:,} nodes, the limit; model fewer feeders")
        raise _Stop

    def _execute(self, line: str) -> None:
        self._count += 1
        if _DEFINITION.match(line):
            if line[0] != "~":
                self._before_new(line)
            self._send(line)
            return
        (key, word), *arguments = list(self._words(line)) or [("", "")]
        command = "" if key else _expand(word, self._commands)
        if command in ("redirect", "compile"):
            folder = self._folder
            self._read(self._named_file(line, arguments))
            if command == "redirect":
                self._folder = folder
        elif self._problems and command in self._commands and command not in _EDITS:
            return
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(command, line, arguments)
        elif command == "cd":
            self._change_folder(arguments[0][1] if arguments else ".")
        elif command in ("set", "solve", "solveall"):
            self._set(arguments)
            if command != "set":
                self._check_size()
                self._solve()
        elif (
            command not in _REPORTS and command != "reduce"
        ):  # What it merges away would look like open ties.
            if command == "calcvoltagebases":
                self._check_size()
            self._send(_STAND_INS.get(command, line))

    def _send(self, line: str) -> None:
        if "fuse" in line.lower() or line[0] in "~mM":
            line = self._without_fuse_action(line)
        if self._empty_shapes and self._edits("loadshape", line) in self._empty_shapes:
            # With no data behind it, a later `npts` would have the engine read past the end of the shape.
            line = _bare_shape(line)
        try:
            self._engine.Text.Command(_folded(self._with_data_files(line)))
        except _MissingFile as missing:
            if not (name := self._edits("loadshape", line)):
                raise
            self._engine.Text.Command(_folded(_bare_shape(line)))
            self._empty_shapes[name] = str(missing)

    def _edits(self, kind: str, line: str) -> str:
        """The name of the object whose properties a command sets, if it is of this class."""
        if not (head := _OBJECT.match(line)):
            return ""
        if named := head[1] or head[2]:
            found, _, name = named.lower().partition(".")
            return name if found == kind else ""
        active = self._engine.ActiveClass
        return str(active.Name()).lower() if active.ActiveClassName().lower() == kind else ""

    def _without_fuse_action(self, line: str) -> str:
        """Given a fuse's `action`, the engine writes past the end of an array. `state` means the same."""
        if _ACTION.search(line) and self._edits("fuse", line):
            return _ACTION.sub(r"state=[\1 \1 \1]", line)
        return line

    def _account_for_shapes(self) -> None:
        """A snapshot needs a load shape only if it is in kW, since its peak then becomes its loads' power."""
        if not self._empty_shapes or not self._engine.Basic.NumCircuits():
            return
        in_kw = {shape.Name() for shape in self._engine.LoadShape if shape.UseActual()}
        for name, message in self._empty_shapes.items():
            if name in in_kw:
                self._report(f"{message}; loadshape.{name} has `useactual`, so its loads' kW comes from it")
        first, *others = self._empty_shapes.values()
        more = f", and {len(others):,} more" if others else ""
        self.notes.append(f"{first}{more}; load shapes are not used")

    def _before_new(self, line: str) -> None:
        """The engine's search for a duplicate makes compiling quadratic, so allow it only when we see one."""
        if self._count >= self._next_guard:
            self._next_guard = self._count + _GUARD_EVERY
            self._check_size()
        if not self._engine.Basic.NumCircuits():
            self._defined.clear()
            return
        name = "".join(value.lower() for _, value in islice(self._words(line), 1, 2))
        plain = "." in name and "@" not in name and not name.startswith(("circuit.", "vsource."))
        self._engine.Settings.AllowDuplicates(plain and name not in self._defined)
        self._defined.add(name)

    def _words(self, line: str) -> Iterator[tuple[str, str]]:
        parser = self._engine.Parser
        parser.AutoIncrement(False)
        # This parser has no table of variables, and crashes the process if it meets one.
        parser.CmdString(line.replace("@", "\x01"))
        while any(word := (parser.NextParam(), parser.StrValue().replace("\x01", "@"))):
            yield word

    def _set(self, arguments: list[tuple[str, str]]) -> None:
        for key, value in arguments:
            option = _expand(key, self._options)
            if option == "datapath":
                self._change_folder(value)
            elif option in _TIME_OPTIONS or not key:
                if option in ("mode", "year") and not value.lower().startswith(("s", "0")):
                    self.notes.append(f"{self._where}: {option}={value} is ignored; we solve one snapshot")
            elif option not in _OUTPUT_OPTIONS:
                # Some options fail on a number in quotes.
                text = value if re.fullmatch(r"[\w.+-]+", value) else quoted(value)
                self._send(f"set {key}={text}")

    def _change_folder(self, name: str) -> None:
        """A folder that exists only on the author's machine is taken to be the script's own."""
        self._folder = find_file(self._folder, self._substitute(name)) or self._folder

    def _read_coordinates(self, command: str, line: str, arguments: list[tuple[str, str]]) -> None:
        self._check_size()
        try:
            copy = self._as_utf8(self._named_file(line, arguments))
            self._engine.Text.Command(f"{command} {quoted(str(copy))}")
        except InputError as error:
            self.notes.append(f"{error}; the drawing does without these coordinates")
        except DSSException as error:
            self.notes.append(f"{self._where}: some coordinates were not read: {engine_message(error)}")

    def _with_data_files(self, line: str) -> str:
        lower = line.lower()
        if not ("file" in lower or "csv" in lower or "sng" in lower or "dbl" in lower):
            return line
        return _DATA_FILE.sub(self._data_file, _uncommented(line))

    def _data_file(self, match: re.Match[str]) -> str:
        """The engine's own folder is the scratch one, so a bare name there is safe inside any quotes."""
        path = self._find(match["name"].strip("\"'()[]"))
        if match["key"].lower().startswith(("sng", "dbl")):
            copy = self._scratch / f"{self._count}-{match.start()}.bin"
            copy.symlink_to(path.absolute())
            self.files[path] = None
        else:
            copy = self._as_utf8(path, f"{self._count}-{match.start()}.txt")
        return f"{match['key']}={copy.name}"

    def _as_utf8(self, path: Path, name: str = "coordinates.txt") -> Path:
        copy = self._scratch / name
        copy.write_text(_folded(read_text(path, MAX_BYTES)), encoding="utf-8")
        self.files[path] = None
        return copy

    def _named_file(self, line: str, arguments: list[tuple[str, str]]) -> Path:
        if not arguments:
            raise InputError(f"{self._where}: '{line}' names no file")
        with_spaces = _uncommented(line).split(maxsplit=1)[-1].strip()
        whole = find_file(self._folder, with_spaces) if len(arguments) > 1 else None
        return whole or self._find(arguments[0][1])

    def _find(self, name: str) -> Path:
        name = self._substitute(name)
        candidates = [name, f"{name}.dss"]
        if re.match(r"[A-Za-z]:|[\\/]", name):
            # An absolute path from the author's machine: the model has since been moved, whole.
            parts = re.split(r"[\\/]+", name)
            candidates += ["/".join(parts[start:]) for start in range(1, len(parts))]
        for index, candidate in enumerate(candidates):
            if (found := find_file(self._folder, candidate)) and found.is_file():
                if index > 1:
                    self.notes.append(f"{self._where}: {name} does not exist; read {found} in its place")
                return found
        raise _MissingFile(f"{self._where}: file not found: {name}")

    def _substitute(self, name: str) -> str:
        """Expand a script variable, set by `var @name=value`."""
        if not (variable := re.match(r"@[^.^]+", name)):
            return name
        self._engine.Text.Command(f"var {variable[0]}")
        return str(self._engine.Text.Result()).strip("{}") + name[variable.end() :]


def quoted(text: str) -> str:
    """Text as one value of an OpenDSS command."""
    for opening, closing in ('""', "''", "[]", "{}", "()"):
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise InputError(f"OpenDSS has no way to quote {text}")


def engine_message(error: DSSException) -> str:
    return " ".join(str(error.args[-1]).split())


def _bare_shape(line: str) -> str:
    """A command on a load shape, with one point in place of its data."""
    head = _OBJECT.match(line)
    return " ".join([head[0] if head else "~", "npts=1 mult=[1]", *_USE_ACTUAL.findall(_uncommented(line))])


def _uncommented(line: str) -> str:
    """A comment needs no space before it, and cannot start inside quotes or brackets."""
    return _COMMENT.sub(lambda found: found["quoted"] or "", line)


def _nodes_named(line: str) -> Iterator[str]:
    """No more than the command makes: with no `phases`, only one for each bus is sure."""
    phases = int(found[1]) if (found := _PHASES.search(line)) else 1
    for bus, suffix in _BUS.findall(line):
        numbers = (suffix.split(".")[1:] or "123")[:phases]
        yield from (f"{bus}.{number}" for number in numbers if number != "0")


def _folded(text: str) -> str:
    """How the engine ignores the case of an accented letter depends on the locale, so leave it none."""
    return text if text.isascii() else text.lower()


def _command_lines(text: str) -> Iterator[tuple[int, str]]:
    """As in OpenDSS, a block comment opens at the start of a line and takes its last line whole."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def _expand(word: str, names: list[str]) -> str:
    """OpenDSS takes an abbreviation for the first name in its list that starts so."""
    word = word.lower()
    if not word or word in names:
        return word
    return next((name for name in names if name.startswith(word)), word)
