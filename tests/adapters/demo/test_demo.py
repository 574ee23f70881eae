"""`ssr demo` as a user runs it."""

import os
import pty
import re
import signal
import subprocess
import sys
import threading
import urllib.request
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.broker import wait_for
from tests.processes import SSR

PATIENCE_S = 240


class Demo:
    def __init__(self, process, output):
        self.process, self._said = process, bytearray()
        self._reader = threading.Thread(target=self._read, args=(output,), daemon=True)
        self._reader.start()

    def _read(self, output):
        with suppress(OSError):  # A terminal whose other end has closed.
            while chunk := os.read(output, 65536):
                self._said += chunk
        os.close(output)

    @property
    def text(self):
        return self._said.decode(errors="replace")

    def wait_for(self, pattern):
        return wait_for(
            lambda: re.search(pattern, self.text), PATIENCE_S, lambda: f"{pattern} in {self.text}"
        )

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def finish(self):
        code = self.process.wait(PATIENCE_S)
        self._reader.join(PATIENCE_S)
        return code


@contextmanager
def demo(folder, *arguments, terminal=False):
    ours, theirs = pty.openpty() if terminal else os.pipe()
    kept = {key: value for key, value in os.environ.items() if "COLOR" not in key and "TTY_" not in key}
    with subprocess.Popen(
        [SSR, "demo", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=theirs,
        stderr=theirs,
        cwd=folder,
        env=kept | {"TMPDIR": str(folder), "TERM": "xterm", "COLUMNS": "120"},
        start_new_session=True,
    ) as process:
        os.close(theirs)
        try:
            yield Demo(process, ours)
        finally:
            process.kill()


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def test_it_restores_the_paper_s_case_and_leaves_nothing_behind(tmp_path):
    with demo(tmp_path) as shown:
        shown.wait_for("step 1")
        children = shown.children()
        assert shown.finish() == 0, shown.text
    assert "Serving 3,370 of 3,490 kW" in shown.text
    assert "60 kW left out: 2 loads, in the block faulted at line.l84" in shown.text
    assert shown.text.endswith("by the simulator's count: 0\nRestoration is complete.\n")
    assert "\x1b" not in shown.text
    assert len(children) == 2 and gone(children)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_on_a_terminal_it_draws_the_islands_serves_the_page_and_stops_at_ctrl_c(tmp_path):
    with demo(tmp_path, "campus", "--http", "0", terminal=True) as shown:
        url = shown.wait_for(r"Live page: (http://127\.0\.0\.1:\d+/?)")[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
            assert "campus" in page.read().decode()
        shown.wait_for(r"(?s)Island of.*the grid at vsource\.source")
        children = shown.children()
        shown.press_ctrl_c()
        assert shown.finish() == 1
    assert shown.text.endswith("error: interrupted\r\n")
    assert shown.text.rfind("\x1b[?25h") > shown.text.rfind("\x1b[?25l"), "the cursor is left hidden"
    assert gone(children)
    assert list(tmp_path.iterdir()) == []


def test_its_processes_end_even_if_it_is_killed(tmp_path):
    with demo(tmp_path, "campus") as shown:
        children = wait_for(lambda: len(found := shown.children()) == 2 and found, PATIENCE_S)
    wait_for(lambda: gone(children), PATIENCE_S)


@pytest.mark.slow
def test_it_fails_when_a_limit_is_broken(tmp_path):
    loop = '{ kind = "manual", element = "line.tie", closed = true }'
    (tmp_path / "loop.toml").write_text(f'version = 1\nsite = "campus"\nevent = [{loop}]')
    with demo(tmp_path, "--scenario", "loop.toml") as shown:
        assert shown.finish() == 1
    assert "BROKEN   loop at line.tie" in shown.text
    assert shown.text.endswith("error: a limit was broken\n")
    assert "Restoration is complete" not in shown.text


def test_without_its_extra_it_says_what_to_install():
    without = "import sys; sys.modules['amqtt'] = None; from adapters.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", without, "demo"], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 2
    assert 'pip install "ssr-controller[demo]"' in done.stderr
