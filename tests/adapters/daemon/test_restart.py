"""What `ssr run` finds when it starts: a harmed state directory, an older release's, or a busy port."""

import contextlib
import json
import socket
import sqlite3
import time
from pathlib import Path

import pytest

from ssr.adapters.journal.format import Kind
from ssr.adapters.journal.reading import History
from tests.adapters.daemon.plain_field import write_village
from tests.adapters.daemon.village import ROOT, unstarted_village, village
from tests.processes import controller, ssr

RELEASED = Path(__file__).parent / "state-0.1.0"
NO_BROKER = "mqtt://127.0.0.1:1"
NAME = """=night-shift "Süd" <b>'); --\\n%s{0}"""


@pytest.mark.slow
def test_a_tag_outlives_the_write_ahead_log_and_a_lost_copy_awaits_an_operator(tmp_path):
    state = tmp_path / "state"
    with village(tmp_path) as run:
        run.field.publish("oms/load.c", retain=False, tagged=True)
        run.daemon.wait_until(lambda: run.status()["tags"])
        run.daemon.kill()
        (state / "journal.db-wal").unlink()
        daemon = run.start("--http", "0")
        run.settle(1000)
        run.field.fault("line.span", "b", trips="line.middle")
        run.settle(500)
        time.sleep(1.5)
        assert (run.status()["tags"], run.field.served_kw(), run.problems()) == (["load.c"], 500, [])
        assert daemon.records("journal.repaired")

        daemon.kill()
        (state / "memory.json").unlink()
        daemon = run.start("--http", "0")
        daemon.wait_for("listening.finished")
        run.field.publish("oms/load.c", tagged=False)
        time.sleep(2)
        assert (run.status()["tags"], run.field.served_kw()) == ([], 500)
        assert "memory.json is missing" in " ".join(run.problems())
        run.heard.publish(
            f"{ROOT}operator", {"id": "1", "ts": time.time(), "action": "accept_site", "by": NAME}
        )
        run.settle(800)
        daemon.wait_until(lambda: not run.problems())
        daemon.terminate()
    with History(state) as history:
        kept = [each.data for each in history.records() if each.kind is Kind.LOG]
    for records in (daemon.records(), kept):
        assert [each["operator"] for each in records if each["event"] == "request.answered"] == [NAME]


@pytest.mark.slow
def test_a_state_directory_of_release_0_1_0_opens_whole_and_replays(tmp_path):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / "journal.db")) as database:
        database.executescript((RELEASED / "journal.sql").read_text())
    then = json.loads((RELEASED / "status.json").read_text())
    assert all(then[key] for key in ("faults", "tags", "holds", "given_up"))
    with unstarted_village(tmp_path) as run:
        replayed = ssr("replay", run.site, "--state-dir", tmp_path / "state", "--json")
        run.field.closed |= json.loads((RELEASED / "switches.json").read_text())
        run.field.faulted.add("b")
        daemon = run.start("--http", "0", mode="OFF")
        daemon.wait_for("listening.finished")
        run.settle(then["served_kw"])
        now = run.status()
        assert daemon.wait_for("mode.kept")["asked"] == "off"
        assert (run.field.commands, run.problems()) == ([], [])
    kept = ("mode", "faults", "tags", "given_up", "step", "controller")
    assert {key: now[key] for key in kept} == {key: then[key] for key in kept}
    assert {hold["element"] for hold in now["holds"]} >= {hold["element"] for hold in then["holds"]}
    assert [command["device"] for command in json.loads(replayed.stdout)["commands"]] == ["line.far"] * 2


@pytest.mark.slow
def test_a_busy_port_is_waited_for_and_what_a_restart_may_mend_is_exit_1(tmp_path):
    site = write_village(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with controller(tmp_path, site, NO_BROKER, "--http", port) as daemon:
            assert daemon.process.wait(120) == 1
            assert f"127.0.0.1:{port}" in daemon.records("daemon.failed")[0]["reason"]
        with controller(tmp_path, site, NO_BROKER, "--http", port) as daemon:
            daemon.wait_for("worker.started")
            time.sleep(1)
            taken.close()
            daemon.wait_for("daemon.started")
            second = ssr("run", site, "--state-dir", tmp_path / "state")
    assert second.returncode == 1
    assert "another controller is running" in second.stderr


@pytest.mark.slow
def test_the_state_is_never_written_over_an_input(tmp_path):
    site = write_village(tmp_path).rename(tmp_path / "memory.json")
    before = site.read_bytes()
    result = ssr("run", site, "--state-dir", tmp_path)
    assert (result.returncode, site.read_bytes()) == (2, before)
    assert "is an input" in result.stderr
