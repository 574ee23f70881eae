"""An OpenDSS script through our follower. The engine splits its words but runs none of its commands."""

import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import opendssdirect

from ssr.adapters.opendss import model_files, script
from ssr.config.errors import InputError
from ssr.config.text import find_file

NEXT = b"\xfe\xfe"
"""Parts the entry file from the one that it may redirect to."""
SEEDS = [
    b"Clear\r\nNew Circuit.a basekv=12.47 ! note\n/* x\n*/\nRedirect OTHER.dss\nSet mode=daily maxiter=9\n"
    b"Solve\nShow voltages\nExport currents\nCalcVoltageBases\nBusCoords data.csv\n" + NEXT + b"New Line.l "
    b"bus1=a.1.2 bus2='b' phases=2\n~ length=1,000 // far\nLine.l.normamps=(1 2 +)\ncompile \"main\"\n",
    b"New Circuit.a\nNew Loadshape.s npts=3 mult=(file=data.csv) useactual=y\nNew Loadshape.t sngfile=[x]\n"
    b"Edit Loadshape.t npts=9\nNew Fuse.f action=open\nvar @f=other\nredirect @f.dss\ncd sub\n",
    "New Circuit.a\nSet AllowDuplicates=yes datapath=C:\\x\nNew Load.é kw=[1,500 2,500]\nNew object=Load.é\n"
    "m kvar=1\nRedirect C:\\x\\other.dss\nbatchedit load..* pf=90\nestimate\n".encode("cp1252"),
]
WORDS = [
    *(NEXT, b"\nredirect ", b"\nset ", b"\nsave ", b"\ndump ", b"\nnew ", b"\n~"),
    *(b"file=", b"phases=", b"npts="),
    *(b"@", b"\0", b'"', b"1e999", b".-1", b"9" * 400, b"x" * 300, "²".encode(), "İ".encode(), b"\xff\xfe"),
]
NEVER_SENT = {"show", "export", "save", "dump", "plot", "doscmd", "fileedit", "redirect", "compile"}


class Recorder:
    """Stands in for the engine, so that no mutated command can touch a file."""

    LoadShape = ()

    def __init__(self, engine):
        self.Parser, self.Executive = engine.Parser, engine.Executive
        self.Text = self.Basic = self.Circuit = self.Settings = self.ActiveClass = self
        self.sent = []
        self.Command = self.sent.append
        self.NumCircuits = self.NumNodes = lambda: min(len(self.sent), 1)
        self.AllowDuplicates = lambda _: None
        self.Result, self.ActiveClassName, self.Name = (lambda: "{other}"), (lambda: "Fuse"), (lambda: "f")


def _within(folder, name):
    return None if ".." in name else find_file(folder, name.lstrip("/"))


def checker(folder):
    engine = opendssdirect.NewContext()
    commands = [engine.Executive.Command(at + 1).lower() for at in range(engine.Executive.NumCommands())]
    (folder / "sub").mkdir()
    (folder / "data.csv").write_text("a,1,2\n")

    def verb(line):
        """As the engine reads it: the first command in its list that starts so."""
        engine.Parser.CmdString(line.replace("@", "_"))
        key, word = engine.Parser.NextParam(), engine.Parser.StrValue().lower()
        if key or not word or word in commands:
            return "" if key else word
        return next((name for name in commands if name.startswith(word)), "")

    def check(data):
        for name, text in zip(("main.dss", "other.dss"), data.partition(NEXT)[::2], strict=True):
            (folder / name).write_bytes(text)
        recorder = Recorder(engine)
        with (
            tempfile.TemporaryDirectory() as scratch,
            mock.patch.object(model_files, "find_file", _within),
            suppress(InputError),
        ):
            script.Script(recorder, Path(scratch), lambda: None, list).run(folder / "main.dss")
        assert not [line for line in recorder.sent if verb(line) in NEVER_SENT]

    return check
