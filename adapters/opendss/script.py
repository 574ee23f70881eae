"""Feed a user's script to OpenDSS one command at a time.

OpenDSS still parses every definition. We only follow the files, because its own `Redirect` minds letter case
and encoding, and leave out the commands that would write, draw or run through time.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dss import DSSException

from ssr.adapters.opendss import syntax
from ssr.adapters.opendss.model_files import MissingFileError, ModelFiles, PastBoundError
from ssr.config.errors import InputError

Engine = Any
"""An OpenDSSDirect context; the library ships no usable type information."""

MAX_NODES = 250_000
_MOST_SOLVES = 100
"""A script that steps through time by hand has thousands. The model is solved at the end in any case."""
_MOST_ITERATIONS = 500
_ITERATION_OPTIONS = frozenset({"maxiterations", "miniterations", "maxcontroliter", "numallociterations"})
_EDITS = frozenset(
    {"new", "edit", "more", "m", "select", "batchedit", "open", "close", "enable", "disable", "var", "cd"}
)
"""All that is still run after an error: solving a half-built circuit could only add noise."""
_CHANGES = frozenset(
    {
        *("clear", "calcvoltagebases", "setkvbase", "setloadandgenkv", "allocateloads", "makeposseq"),
        *("makebuslist", "reprocessbuses", "remove", "reconductor", "setbusxy", "interpolate", "rotate"),
    }
)
"""The other commands that make the circuit what it is. The rest report, draw or run through time.

`Reduce` is left out too, since what it merges away would look like open ties.
"""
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
_LIBRARY = re.compile(r"(?:\w*(?:code|shape|curve|data)|spectrum|linespacing|linegeometry)\.")
"""The classes that are no part of the circuit. Defining one of these again only ever edits it."""
_ACTION = re.compile(r"""(?<=[\s,.~])a(?:c|ct|cti|ctio|ction)?\s*=\s*["']?([oc])\w*["']?""", re.IGNORECASE)
_USE_ACTUAL = re.compile(r"\buse\w*\s*=\s*[^\s,]+", re.IGNORECASE)
_NO_INVERSE = 183
"""OpenDSS's error number for an impedance that it cannot invert."""
_MOST_PROBLEMS = 10
_GUARD_EVERY = 100_000


class Script:
    def __init__(
        self, engine: Engine, scratch: Path, solve: Callable[[], object], mend: Callable[[], list[str]]
    ) -> None:
        """`solve` stands in for the script's `Solve`. `mend` gives ideal lines an impedance, and says so."""
        self._engine, self._solve, self._mend = engine, solve, mend
        self._nodes: set[str] = set()
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._solves = 0
        self._count, self._next_guard = 0, _GUARD_EVERY
        self._problems: list[str] = []
        self._defined: Counter[str] = Counter()
        self._duplicates_allowed = False
        self._empty_shapes: dict[str, str] = {}
        """Load shapes whose file is missing, each with the message that says so."""
        self.notes: list[str] = []
        self.doubts: list[str] = []
        """What OpenDSS takes as it is written, though something else was probably meant."""
        self.files = ModelFiles(scratch, self._substitute, self.notes)

    @property
    def _where(self) -> str:
        return self.files.where

    def run(self, path: Path) -> None:
        """Goes on past a bad line, so as to report the next ones with it."""
        try:
            self._read(path)
            self._check_size()
            self._account_for_shapes()
        except PastBoundError as bound:
            self._problems.append(str(bound))
        if self._problems:
            raise InputError(*self._problems)

    def _read(self, path: Path) -> None:
        with self.files.script(path) as (text, first):
            self._count_nodes(text if first else "")
            for number, line in syntax.command_lines(text):
                self.files.where = f"{path}, line {number}"
                try:
                    self._execute(line)
                except DSSException as error:
                    self._report(f"{self._where}: {engine_message(error)}")
                except InputError as error:
                    self._report(*error.problems)

    def _report(self, *problems: str) -> None:
        self._problems += problems
        if len(self._problems) >= _MOST_PROBLEMS:
            raise PastBoundError(
                f"{self._where}: stopped reading here; later errors may follow from the first"
            )

    def _count_nodes(self, text: str) -> None:
        """A model whose text alone shows too many need not be compiled to be refused."""
        for _, line in syntax.command_lines(text):
            self._nodes.update(syntax.nodes_named(line.lower().partition("!")[0]))
            if len(self._nodes) > MAX_NODES:
                self._refuse_size()

    def _check_size(self) -> None:
        if self._engine.Basic.NumCircuits() and not self._problems:
            self._engine.Text.Command("makebuslist")
            if self._engine.Circuit.NumNodes() > MAX_NODES:
                self._refuse_size()

    def _refuse_size(self) -> None:
        entry = next(iter(self.files.read))
        raise PastBoundError(f"{entry}: has more than {MAX_NODES:,} nodes, the limit; model fewer feeders")

    def _execute(self, line: str) -> None:
        self._count += 1
        if _DEFINITION.match(line):
            self._edit(line if line[0] == "~" else self._before_new(line))
            return
        (key, word), *arguments = list(self._words(line)) or [("", "")]
        command = "" if key else syntax.expand(word, self._commands)
        if command in ("redirect", "compile"):
            folder = self.files.folder
            self._read(self.files.named_by(line, arguments))
            if command == "redirect":
                self.files.folder = folder
        elif self._problems and command in self._commands and command not in _EDITS:
            return
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(command, line, arguments)
        elif command == "cd":
            self.files.change_folder(arguments[0][1] if arguments else ".")
        elif command in ("set", "solve", "solveall"):
            self._set(arguments)
            if command != "set" and self._solves < _MOST_SOLVES:
                self._solves += 1
                self._check_size()
                self._mending(self._solve)
        elif (change := _STAND_INS.get(command, command)) in _CHANGES:
            self._check_size()
            self._mending(lambda: self._send(_STAND_INS.get(command, line)))
            if change == "clear":
                self.doubts.clear()
        elif command in _EDITS or command not in self._commands:
            self._edit(line)

    def _mending(self, command: Callable[[], object]) -> None:
        try:
            command()
        except DSSException as error:
            if error.args[0] != _NO_INVERSE or not (mended := self._mend()):
                raise
            self.notes += mended
            command()

    def _edit(self, line: str) -> None:
        self._refuse_what_crashes(line)
        split = list(syntax.split_numbers(line))
        try:
            self._send(line)
        finally:
            self.doubts += (
                f"{self._subject(line)}: in `{text}` the comma ends the number, so OpenDSS reads it as two "
                f"({self._where})"
                for text in split
            )

    def _refuse_what_crashes(self, line: str) -> None:
        """The engine checks none of these, and takes the process down with it."""
        text = syntax.uncommented(line).lower()
        for key, count in syntax.counts(text):
            most = syntax.MAX_POINTS if key == "npts" else syntax.MAX_CONDUCTORS
            if count > 3 and key.startswith("ph") and self._edits("load", line):
                most = 3
            if count > most:
                raise PastBoundError(
                    f"{self._where}: {self._subject(line)}: {key}={count:g} is over {most:,}, the limit"
                )
        if syntax.has_negative_node(text):
            raise PastBoundError(
                f"{self._where}: {self._subject(line)}: a bus's node numbers cannot be negative"
            )

    def _send(self, line: str) -> None:
        if "fuse" in line.lower() or line[0] in "~mM":
            line = self._without_fuse_action(line)
        if self._empty_shapes and self._edits("loadshape", line) in self._empty_shapes:
            # With no data behind it, a later `npts` would have the engine read past the end of the shape.
            line = _bare_shape(line)
        try:
            self._engine.Text.Command(syntax.folded(self.files.with_data_files(line)))
        except MissingFileError as missing:
            if not (name := self._edits("loadshape", line)):
                raise
            self._engine.Text.Command(syntax.folded(_bare_shape(line)))
            self._empty_shapes[name] = str(missing)

    def _subject(self, line: str) -> str:
        """The object whose properties a command sets."""
        if (head := syntax.OBJECT.match(line)) and (named := head[1] or head[2]):
            # `Load.a.kw=1` names the property with it.
            return (named.partition("=")[0].rpartition(".")[0] if "=" in named else named).lower()
        with suppress(DSSException):
            active = self._engine.ActiveClass
            return f"{active.ActiveClassName()}.{active.Name()}".lower()
        return ""

    def _edits(self, kind: str, line: str) -> str:
        """The name of the object whose properties a command sets, if it is of this class."""
        found, _, name = self._subject(line).partition(".")
        return name if found == kind and syntax.OBJECT.match(line) else ""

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

    def _before_new(self, line: str) -> str:
        """The engine's search for a duplicate makes compiling quadratic, so allow it only when we see one."""
        if self._count >= self._next_guard:
            self._next_guard = self._count + _GUARD_EVERY
            self._check_size()
        if not self._engine.Basic.NumCircuits():
            self._defined.clear()
            return line
        name = "".join(value.lower() for _, value in islice(self._words(line), 1, 2))
        plain = "." in name and "@" not in name and not name.startswith(("circuit.", "vsource."))
        self._defined[name] += 1
        if plain and self._duplicates_allowed and self._defined[name] > 1 and not _LIBRARY.match(name):
            # Both are in the circuit, and a plan must be able to tell them apart.
            own = f"{name}-{self._defined[name]}"
            self.notes.append(f"{name}: is defined more than once, so a later one is called {own}")
            line, name = re.sub(re.escape(name), lambda _: own, line, count=1, flags=re.IGNORECASE), own
            self._defined[name] += 1
        self._engine.Settings.AllowDuplicates(plain and self._defined[name] == 1)
        return line

    def _words(self, line: str) -> Iterator[tuple[str, str]]:
        parser = self._engine.Parser
        parser.AutoIncrement(False)
        # This parser has no table of variables, and crashes the process if it meets one.
        parser.CmdString(line.replace("@", "\x01"))
        while any(word := (parser.NextParam(), parser.StrValue().replace("\x01", "@"))):
            yield word

    def _set(self, arguments: list[tuple[str, str]]) -> None:
        for key, value in arguments:
            option = syntax.expand(key, self._options)
            if option == "datapath":
                self.files.change_folder(value)
            elif option in _TIME_OPTIONS or not key:
                if option in ("mode", "year") and not value.lower().startswith(("s", "0")):
                    self.notes.append(f"{self._where}: {option}={value} is ignored; we solve one snapshot")
            elif option == "allowduplicates":
                self._duplicates_allowed = value.lower().startswith(("y", "t"))
            elif option in _ITERATION_OPTIONS and not (
                value.isdecimal() and float(value) <= _MOST_ITERATIONS
            ):
                self._send(f"set {key}={_MOST_ITERATIONS}")
            elif option not in _OUTPUT_OPTIONS:
                # Some options fail on a number in quotes.
                text = value if re.fullmatch(r"[\w.+-]+", value) else quoted(value)
                self._send(f"set {key}={text}")

    def _read_coordinates(self, command: str, line: str, arguments: list[tuple[str, str]]) -> None:
        self._check_size()
        try:
            copy = self.files.as_utf8(self.files.named_by(line, arguments))
            self._engine.Text.Command(f"{command} {quoted(str(copy))}")
        except InputError as error:
            self.notes.append(f"{error}; the drawing does without these coordinates")
        except DSSException as error:
            self.notes.append(f"{self._where}: some coordinates were not read: {engine_message(error)}")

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
    head = syntax.OBJECT.match(line)
    return " ".join(
        [head[0] if head else "~", "npts=1 mult=[1]", *_USE_ACTUAL.findall(syntax.uncommented(line))]
    )
