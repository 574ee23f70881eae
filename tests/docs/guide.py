"""Runs the `sh` and `python` blocks of a guide, in order, as its reader would.

Each page gets a fresh folder that holds `Master.dss`, the bundled 123-node model, and a `site.toml` for it
unless the page makes its own. An HTML comment on the line before a block changes what is done with it:

    <!-- not run: the reason -->
    <!-- file: NAME -->  or  <!-- append: NAME -->
    <!-- exits 1 -->

Lines that install or change folder are passed over. A command that ends in `&` runs to the end of the page.
The path has only `ssr` and a few file tools, so a block can reach nothing but the page's own broker.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import textwrap
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from ssr.config.loading import CASES
from tests.broker import Mosquitto

_BLOCK = re.compile(r"^(?: *<!-- *([^\n]*?) *-->\n+)?( *)```(\w*)\n(.*?)^\2```", re.MULTILINE | re.DOTALL)
_SET_UP = re.compile(r"^(?:make|pip|git|cd|\.|source|mosquitto|python3? -m venv)(?: .*)?$", re.MULTILINE)
_ON_A_BROKER = re.compile(r"ssr (?:run|simulate|status|operate|check .*--(?:broker|listen))\b")
_TOOLS = ("cat", "cp", "grep", "head", "ls", "mkdir", "sleep", "tail")


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    remark: str
    text: str

    @property
    def runs(self):
        return self.language in ("sh", "python") and not self.remark.startswith(("not run", "file", "append"))


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(text.count("\n", 0, found.start(3)) + 1, found[3], found[1] or "", textwrap.dedent(found[4]))
        for found in _BLOCK.finditer(text)
    ]


def follow(page, root):
    """Returns what each block that ran printed, by its line."""
    found, printed, python = blocks(page), {}, ""
    script = "".join(block.text for block in found if block.runs)
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(root)).url if _ON_A_BROKER.search(script) else ""
        shell = _Shell(root, broker, stack)
        if "site.toml" in script and not re.search(r"ssr init \S+\.dss", script):
            shell.run("ssr init Master.dss -o site.toml", page.name)
        for block in found:
            verb, _, name = block.remark.partition(": ")
            where = f"{page.name}, line {block.line}"
            if verb in ("file", "append"):
                with (shell.folder / name).open(verb[0].replace("f", "w"), encoding="utf-8") as file:
                    file.write("\n" * (verb == "append") + block.text)
            elif block.runs and block.language == "sh":
                code = int(verb.removeprefix("exits ")) if verb.startswith("exits ") else 0
                printed[block.line] = shell.run(_SET_UP.sub("", block.text), where, code)
            elif block.runs:
                python += block.text
        if python:  # As a notebook's cells, they share their names.
            printed[0] = shell.run(f"{shlex.quote(sys.executable)} -c {shlex.quote(python)}", page.name)
    return printed


class _Shell:
    def __init__(self, root, broker, stack):
        self.folder, tools, self._stack = root / "work", root / "bin", stack
        self.folder.mkdir()
        tools.mkdir()
        shutil.copy(CASES / "ieee123.dss", self.folder / "Master.dss")
        shutil.copy(CASES / "ieee123-buses.csv", self.folder)
        for name in _TOOLS:
            (tools / name).symlink_to(shutil.which(name))
        stand_in = shlex.join([sys.executable, str(Path(__file__).with_name("ssr_in_a_guide.py"))])
        (tools / "ssr").write_text(f'#!/bin/sh\nexec {stand_in} "$@"\n')
        (tools / "ssr").chmod(0o755)
        self._environment = {
            **{key: value for key, value in os.environ.items() if key.startswith(("PYTHON", "TMP", "LANG"))},
            **{"PATH": str(tools), "HOME": str(root), "USER": "control-room", "GUIDE_BROKER": broker},
        }

    def run(self, script, where, code=0):
        # To a file, since what runs in the background would keep a pipe open.
        with (log := self.folder.parent / f"{where}.log").open("w") as output:
            process = subprocess.Popen(
                [shutil.which("bash"), "-e", "-o", "pipefail", "-c", script],
                cwd=self.folder,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
        self._stack.callback(_stop_group, process.pid)
        assert process.wait(600) == code, f"{where}:\n{script}\n{log.read_text()[-3000:]}"
        return log.read_text()


def _stop_group(leader):
    with suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)
