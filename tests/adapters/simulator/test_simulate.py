"""`ssr simulate` as its own process, on a real broker."""

import json
import signal
import subprocess
import sys
import time

import pytest

from tests.broker import Listener, Mosquitto, wait_for

SIMULATE = [sys.executable, "-m", "ssr.adapters.cli.main", "simulate"]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def simulator(broker):
    command = [*SIMULATE, "campus", "--broker", broker.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        yield process
        process.kill()


def order(heard, device, action):
    now = time.time()
    command = {"id": f"{device}-{action}", "step": 1, "ts": now, "expires": now + 600, "action": action}
    heard.publish(f"ssr/campus/command/{device}", command)


def wait_for_report(heard, device, **fields):
    def reported():
        return any(report.items() >= fields.items() for report in heard.json(f"ssr/campus/scada/{device}"))

    def asked():
        # A controller that comes online is told everything at once.
        heard.publish("ssr/campus/status", {"online": False})
        heard.publish("ssr/campus/status", {"online": True})
        time.sleep(0.1)
        return reported()

    wait_for(asked, timeout_s=50)


def stop(process):
    process.send_signal(signal.SIGTERM)
    return [json.loads(line) for line in process.communicate(timeout=60)[1].splitlines()]


def test_it_obeys_ignores_rubbish_and_outlives_the_broker(broker, simulator):
    with Listener(broker.settings, "ssr/campus/scada/#") as heard:
        wait_for_report(heard, "line.north", closed=True)
    broker.stop()
    broker.start()
    with Listener(broker.settings, "ssr/campus/scada/#") as heard:
        wait_for_report(heard, "line.north", closed=True)
        for rubbish in (b"", b"\xff\xfe", b"[" * 50_000, b"{}", b'{"online": {}}'):
            heard.publish("ssr/campus/command/line.north", rubbish)
            heard.publish("ssr/campus/status", rubbish)
        order(heard, "line.north", "open")
        wait_for_report(heard, "line.north", closed=False)
    last = stop(simulator)[-1]
    assert (last["event"], last["served_kw"], last["violations"]) == ("field.stopped", 630, 0)
    assert simulator.returncode == 0


def test_it_logs_a_broken_limit_and_then_exits_1(broker, simulator):
    with Listener(broker.settings, "ssr/campus/scada/#") as heard:
        wait_for_report(heard, "line.tie", closed=False)
        order(heard, "line.tie", "close")
        wait_for_report(heard, "line.tie", closed=True)
    assert [record["kind"] for record in stop(simulator) if record["event"] == "field.violation"] == ["loop"]
    assert simulator.returncode == 1
