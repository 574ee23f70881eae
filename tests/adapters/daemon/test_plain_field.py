"""`ssr run` driven by a field that is not ours, while its disk, its worker and its broker fail."""

import json
import os
import resource
import shlex
import signal
import time

import pytest

from ssr.controller.switching.commands import CLOSING_S
from tests.adapters.daemon.village import ROOT, TRANSFER, village
from tests.broker import wait_for
from tests.processes import controller, ssr


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """A fault and its repair, then the grid's loss; each is restored, and a return comes between."""
    with village(tmp_path_factory.mktemp("day")) as run:
        field, daemon = run.field, run.daemon
        field.fault("line.span", "b", trips="line.middle")
        run.settle(800)
        field.repair("line.span", "b")
        run.settle(1000)
        run.answer = ssr("operate", run.site, "return", "--broker", run.broker.url)
        daemon.wait_for("return.ended")
        run.settle(1000)
        run.normal = dict(field.closed)
        # A loss of supply on the heels of a closing would be taken for a closing onto a fault.
        time.sleep(CLOSING_S + 1)
        field.supply(live=False)
        daemon.wait_until(lambda: field.running)
        run.settle(500)
        assert daemon.terminate() == 0
    return run


def replay(day, *options, site=None):
    return ssr("replay", site or day.site, "--state-dir", day.folder / "state", *options)


def test_a_field_with_only_the_required_fields_is_restored_returned_and_islanded(day):
    assert day.field.did()[:2] == TRANSFER
    assert day.answer.returncode == 0
    assert [name for name, closed in day.normal.items() if not closed] == ["line.tie"]
    assert day.field.running["engine"]["mode"] == "forming"
    assert day.field.late == day.daemon.records("message.dropped") == []


def test_a_replay_gives_the_commands_that_the_field_received_and_writes_the_page(day):
    result = replay(day, "--json", "--html", day.folder / "outage.html")
    found = json.loads(result.stdout)
    assert (result.returncode, found["differences"]) == (0, [])
    assert found["commands"] == day.field.commands
    assert (found["loads_interrupted"], found["unserved_at_end_kw"]) == (4, 500)
    page = (day.folder / "outage.html").read_text()
    assert all(text in page for text in ("<svg", "Energy not served", "line.tie"))


def test_a_replay_with_a_changed_site_file_reports_the_difference(day):
    changed = day.folder / "changed.toml"
    changed.write_text(day.site.read_text().replace("black_start = true", "black_start = false"))
    result = replay(day, site=changed)
    assert result.returncode == 1
    assert "recorded: start engine (forming" in result.stdout
    assert "today: nothing" in result.stdout


def test_a_full_disk_stops_commands_and_says_so_until_there_is_room(tmp_path):
    with village(tmp_path) as run:
        field, pid = run.field, run.daemon.process.pid
        # No file can grow, so the log fails with the journal, as it would on one disk.
        unlimited = resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        field.fault("line.span", "b", trips="line.middle")
        run.daemon.wait_until(lambda: "journal" in run.alarms() and run.status()["plan"])
        time.sleep(2)
        assert field.commands == []
        resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
        run.settle(800)
        assert field.did() == TRANSFER
        assert "journal" not in run.alarms()

        journal = tmp_path / "state" / "journal.db"
        with journal.open("r+b") as file:
            file.write(b"rubbish " * 100)
        damaged = journal.read_bytes()
        field.repair("line.span", "b")
        run.daemon.wait_until(lambda: "journal" in run.alarms() and not run.status()["faults"])
        time.sleep(2)
        assert (run.daemon.terminate(), field.did()) == (0, TRANSFER)
    assert "damaged" in run.daemon.records("journal.failed")[-1]["reason"]
    assert journal.read_bytes() == damaged


@pytest.mark.slow
def test_a_worker_that_hangs_is_replaced_and_a_broker_that_hangs_costs_no_device(tmp_path):
    with village(tmp_path, "deadline_s = 3\n") as run:
        field, daemon, broker = run.field, run.daemon, run.broker.process
        worker = daemon.wait_for("worker.started")["pid"]
        os.kill(worker, signal.SIGSTOP)
        field.fault("line.span", "b", trips="line.middle")
        assert "killed" in daemon.wait_for("worker.lost")["reason"]
        run.settle(800)
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)

        # Its sockets stay open, so only the missing acknowledgement tells this from a stuck switch.
        second = daemon.wait_for("worker.started", 2)["pid"]
        os.kill(second, signal.SIGSTOP)
        field.repair("line.span", "b")
        daemon.wait_for("fault.cleared")
        broker.send_signal(signal.SIGSTOP)
        os.kill(second, signal.SIGCONT)
        daemon.wait_for("broker.lost")
        broker.send_signal(signal.SIGCONT)
        run.settle(1000)
        wait_for(lambda: not run.status()["in_flight"])
    assert daemon.records("device.given_up") == []


@pytest.mark.slow
def test_an_operator_approves_a_plan_while_a_second_controller_stays_off(tmp_path):
    with village(tmp_path, mode="advisory") as run:
        field, first, site, url = run.field, run.daemon, run.site, run.broker.url
        request = {"action": "mode", "mode": "automatic"}
        run.heard.publish(f"{ROOT}operator", {"id": "kept", "ts": time.time(), **request}, retain=True)
        run.heard.publish(f"{ROOT}operator", {"id": "old", "ts": time.time() - 3600, **request})
        with controller(tmp_path, site, url, "--mode", "automatic", name="second", state="other") as second:
            field.fault("line.span", "b", trips="line.middle")
            first.wait_until(lambda: run.status()["activity"] == "awaiting_approval")
            shown = ssr("status", site, "--broker", url)
            refused = ssr("operate", site, "approve", "no-such-plan", "--broker", url)
            second.wait_until(lambda: any(r["kind"] == "rival" for r in second.records("alarm.raised")))
            second.wait_for("listening.finished")
            assert field.commands == []
            taken = ssr(*shlex.split(shown.stdout.partition("To approve it: ssr")[2]))
            run.settle(800)
            assert len({status["run"] for status in run.heard.json(f"{ROOT}status")}) == 1

            # The second comes forward when the first has gone, but stays off; and it now has a will.
            first.kill()
            gone = run.status()["run"]
            second.wait_until(lambda: run.status()["run"] != gone and run.status()["online"])
            assert run.status()["mode"] == "off"
        wait_for(lambda: not run.status()["online"])
        offline = ssr("status", site, "--broker", url)
    assert (shown.returncode, refused.returncode, taken.returncode, offline.returncode) == (0, 1, 0, 1)
    assert all(text in shown.stdout for text in ("village: advisory", "line.span", *TRANSFER))
    assert "refused" in refused.stderr
    assert "OFFLINE" in offline.stdout
    assert [answer["ok"] for answer in run.heard.json(f"{ROOT}answer")] == [False, False, False, True]
    assert (field.did(), second.records("command.sent")) == (TRANSFER, [])
