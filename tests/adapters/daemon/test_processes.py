"""`ssr run` against `ssr simulate`, as separate processes on a real Mosquitto."""

import contextlib
import json
import signal
import socket
import time
from types import SimpleNamespace

import psutil
import pytest

from tests.adapters.daemon.village import get
from tests.broker import Listener, Mosquitto, wait_for
from tests.processes import Service, controller, ssr, write_blackout, write_site

ROOT = "ssr/ieee123/"
RESTORABLE_KW = 3370
RUBBISH = (b"", b"\xff\x00\xfe", b'{"closed": "yes", "ts": []}', b'{"ts": NaN}', b"[" * 9000, b" " * 300_000)


def patient_site(folder, step_s=3, **control):
    """A short horizon and long waits, so that a slow machine changes nothing but the time taken."""
    return write_site(folder, step_s=step_s, horizon=3, deadline_s=60, stale_after_s=30, **control)


def assert_replays(folder, site, commands):
    result = ssr("replay", site, "--state-dir", folder / "state", "--json")
    found = json.loads(result.stdout)
    assert (result.returncode, found["differences"]) == (0, [])
    assert {command["id"] for command in commands} <= {command["id"] for command in found["commands"]}


def simulator(folder, site, broker, operate_s=0.05):
    scenario = write_blackout(folder, operate_s)
    return Service(folder / "field.log", "simulate", site, "--scenario", scenario, "--broker", broker.url)


def status(heard):
    return (heard.json(f"{ROOT}status") or [{}])[-1]


def restored(heard):
    return status(heard).get("served_kw") == RESTORABLE_KW and status(heard)["activity"] == "watching"


def assert_field_is_content(field, but=frozenset()):
    """By the simulator's own count: all is served, no limit was broken, and it had to drop no command.

    A unit that has started when the controller is cut off idles below its `minimum` until that is back.
    """
    field.terminate()
    verdict = field.records("field.stopped")[0]
    assert verdict["served_kw"] == RESTORABLE_KW
    assert [record for record in field.records("field.violation") if record["kind"] not in but] == []
    assert set(verdict["commands"]) == {"obeyed"}


def notifications(link):
    link.setblocking(False)
    found = []
    with contextlib.suppress(BlockingIOError):
        while True:
            found.append(link.recv(4096).decode())
    return found


@pytest.fixture(scope="module")
def outage(tmp_path_factory):
    """The paper's case, with the broker down at first and rubbish on the topics. The tests below read it."""
    folder = tmp_path_factory.mktemp("outage")
    site, broker = patient_site(folder), Mosquitto(folder)
    seen = SimpleNamespace(news=[])
    with contextlib.ExitStack() as stack:
        systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(f"\0ssr-test-{broker.port}")
        env = {"NOTIFY_SOCKET": f"@ssr-test-{broker.port}", "WATCHDOG_USEC": "2000000"}
        url = broker.url.replace("//", "//ann:s3cret@")
        options = ("--mode", "automatic", "--http", "0", "--log-level", "debug")
        seen.daemon = daemon = stack.enter_context(controller(folder, site, url, *options, env=env))
        seen.field = field = stack.enter_context(simulator(folder, site, broker))
        daemon.wait_for("broker.unreachable")
        seen.page = page = daemon.wait_for("daemon.started")["page"]
        seen.health_before = get(f"{page}healthz")
        stack.enter_context(broker)
        seen.heard = heard = stack.enter_context(
            Listener(broker.settings, f"{ROOT}status", f"{ROOT}command/#")
        )
        daemon.wait_until(lambda: status(heard).get("online"))
        for payload in RUBBISH * 10:
            for topic in ("scada/line.sw1", "ami/load.s1a", "operator"):
                heard.publish(ROOT + topic, payload)
        for number in range(100):
            heard.publish(f"{ROOT}operator", {"id": number, "action": []})
        daemon.wait_until(lambda: seen.news.extend(notifications(systemd)) or restored(heard))
        seen.health, seen.metrics = get(f"{page}healthz"), get(f"{page}metrics")[1]
        seen.worker = psutil.Process(daemon.wait_for("worker.started")["pid"])
        seen.maps = [part.path for part in psutil.Process(daemon.process.pid).memory_maps()]
        seen.news += notifications(systemd)
        seen.exit_code = daemon.terminate()
        seen.news += notifications(systemd)
        with Listener(broker.settings, f"{ROOT}#") as later:
            wait_for(lambda: status(later) and later.json(f"{ROOT}plan"))
        seen.retained = {
            m.topic.removeprefix(ROOT): json.loads(m.payload) for m in later.messages if m.retain
        }
        assert_field_is_content(field)
    return seen


def served(field):
    return next((record["served_kw"] for record in reversed(field.records()) if "served_kw" in record), None)


def test_the_papers_case_is_restored_with_each_command_traced_from_snapshot_to_confirmation(outage):
    daemon = outage.daemon
    sent, confirmed = (daemon.records(f"command.{what}") for what in ("sent", "confirmed"))
    assert len(sent) > 100
    assert {(r["plan"], r["command"]) for r in sent} == {(r["plan"], r["command"]) for r in confirmed}
    assert {r["plan"] for r in sent} <= {r["plan"] for r in daemon.records("plan.requested")}
    assert [record for record in daemon.records() if record["level"] == "error"] == []


def test_commands_keep_to_the_interface(outage):
    messages = [message for message in outage.heard.messages if "/command/" in message.topic]
    commands = outage.heard.json(f"{ROOT}command/")
    assert {message.qos for message in messages} == {1}
    assert not any(topic.startswith("command/") for topic in outage.retained)
    assert len({command["id"] for command in commands}) == len(commands)
    assert [command["step"] for command in commands] == sorted(command["step"] for command in commands)
    assert all(command["ts"] < command["expires"] for command in commands)


def test_sigterm_stops_it_cleanly(outage):
    assert (outage.exit_code, outage.daemon.records()[-1]["event"]) == (0, "daemon.stopped")
    assert outage.retained["status"]["online"] is False
    assert not outage.worker.is_running()


def test_systemd_hears_ready_then_the_watchdog_then_stopping(outage):
    news = [line for line in outage.news if not line.startswith("STATUS=")]
    assert news[:3] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    assert "STOPPING=1" in news


def test_rubbish_is_counted_and_its_logging_is_bounded(outage):
    counts = [
        line.split()[-1] for line in outage.metrics.splitlines() if line.startswith("ssr_messages_dropped")
    ]
    assert sum(map(float, counts)) >= 3 * 10 * len(RUBBISH)
    assert 0 < len(outage.daemon.records("message.dropped")) <= 60
    assert 0 < len(outage.daemon.records("request.answered")) <= 15


def test_health_follows_the_broker_and_is_served_on_loopback(outage):
    assert outage.page.startswith("http://127.0.0.1:")
    assert (outage.health_before[0], outage.health[0]) == (503, 200)
    assert "broker" in outage.health_before[1]


def test_the_password_is_never_logged(outage):
    assert "s3cret" not in outage.daemon.log.read_text() + outage.health_before[1] + "".join(outage.news)


def test_the_daemons_own_process_loads_neither_the_solver_nor_opendss(outage):
    assert any("pydantic_core" in path for path in outage.maps)
    assert [path for path in outage.maps if "highspy" in path or "cvx" in path or "dss_capi" in path] == []


@pytest.mark.slow
def test_kill_9_in_mid_step_ends_in_full_restoration_with_nothing_replayed(tmp_path):
    site = patient_site(tmp_path, step_s=5, one_block_per_step=False)
    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.settings, f"{ROOT}status", f"{ROOT}command/#") as heard,
        simulator(tmp_path, site, broker, operate_s=0.3) as field,
    ):
        with controller(tmp_path, site, broker.url, "--mode", "automatic", name="first") as first:
            first.wait_until(lambda: heard.json(f"{ROOT}command/line"))
            worker = psutil.Process(first.wait_for("worker.started")["pid"])
            # Stopped, it stands for a worker that is stuck in the solver and cannot notice anything.
            worker.send_signal(signal.SIGSTOP)
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
        wait_for(lambda: status(heard)["online"] is False)
        assert served(field) < RESTORABLE_KW
        before = heard.json(f"{ROOT}command/")
        # As if the broker had not yet noticed the death: the will comes after the restart.
        will, alive = status(heard), heard.json(f"{ROOT}status")[-2]
        heard.publish(f"{ROOT}status", alive, retain=True)
        with controller(tmp_path, site, broker.url, "--mode", "off", name="second") as second:
            second.wait_until(lambda: status(heard)["run"] != alive["run"])
            heard.publish(f"{ROOT}status", will, retain=True)
            second.wait_until(lambda: restored(heard))
        assert_field_is_content(field, but={"minimum"})
    after = heard.json(f"{ROOT}command/")[len(before) :]
    assert second.records("mode.kept")[0]["mode"] == "automatic"
    assert not {command["id"] for command in before} & {command["id"] for command in after}
    assert min(command["step"] for command in after) > max(command["step"] for command in before)
    assert_replays(tmp_path, site, before + after)


@pytest.mark.slow
def test_losing_the_broker_for_several_steps_ends_in_full_restoration_with_nothing_sent_late(tmp_path):
    site = patient_site(tmp_path, step_s=5, one_block_per_step=False)
    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.settings, f"{ROOT}status", f"{ROOT}command/#") as heard,
        simulator(tmp_path, site, broker, operate_s=0.3) as field,
        controller(tmp_path, site, broker.url, "--mode", "automatic") as daemon,
    ):
        daemon.wait_until(lambda: heard.json(f"{ROOT}command/line"))
        broker.stop()
        daemon.wait_for("broker.lost")
        time.sleep(6)
        assert served(field) < RESTORABLE_KW
        heard.messages.clear()
        back = time.time()
        broker.start()
        daemon.wait_until(lambda: restored(heard))
        assert_field_is_content(field, but={"minimum"})
    assert min(command["ts"] for command in heard.json(f"{ROOT}command/")) > back


def test_bad_input_found_by_the_worker_is_exit_2_with_a_clear_message(tmp_path):
    site = write_site(tmp_path)
    site.write_text(site.read_text().replace('bus = "13"', 'bus = "nowhere"'))
    result = ssr("run", site, "--broker", "mqtt://127.0.0.1:1", "--state-dir", tmp_path / "state")
    assert result.returncode == 2
    assert all(word in result.stderr for word in ("site.toml", "dg1", "nowhere"))
    assert "Traceback" not in result.stderr
