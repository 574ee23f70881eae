"""The recipe in config/node-red, as the guide gives it, with only its ports changed."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from ssr.adapters.mqtt.codecs import check_gateway
from ssr.adapters.sites import open_site
from ssr.config.loading import load_site
from tests.adapters.mqtt.npm import install
from tests.broker import Listener, Mosquitto, free_port, wait_for
from tests.needs import ROOT, missing, program
from tests.processes import controller, ssr

RECIPE = ROOT / "config" / "node-red"


def test_the_recipe_s_point_map_is_whole():
    feeder, _ = open_site(load_site(RECIPE / "site.toml"))
    assert check_gateway(feeder) == ["mapped: 41 status points, 12 command points"]


@contextmanager
def running(folder, name, *command):
    """Gives the process, and a function for the lines that it has printed."""
    log = folder / f"{name}.log"
    with log.open("w") as out:
        pipes = {"stdin": subprocess.PIPE, "stdout": out, "stderr": out}
        with subprocess.Popen(command, cwd=folder, text=True, start_new_session=True, **pipes) as process:
            try:
                yield process, lambda: log.read_text().splitlines()
            finally:
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_lockout_is_isolated_and_restored_through_node_red_and_modbus(tmp_path):
    if find_spec("pymodbus") is None:
        missing("needs pymodbus, which is not installed")
    broker, modbus_port = Mosquitto(tmp_path), str(free_port())
    folder = shutil.copytree(RECIPE, tmp_path / "gateway")
    install(folder)
    flows = (folder / "flows.json").read_text()
    (folder / "flows.json").write_text(flows.replace("1883", str(broker.port)).replace("5020", modbus_port))

    def status_has(**wanted):
        def last():
            return (heard.json("ssr/modbus/status") or [{}])[-1]

        wait_for(lambda: all(last().get(key) == value for key, value in wanted.items()), what=last)

    def order(device, **command):
        heard.publish(f"modbus/{device}/set", command)

    with (
        broker,
        Listener(broker.settings, "ssr/modbus/status", "modbus/+/status") as heard,
        running(folder, "switches", sys.executable, "switches.py", modbus_port) as (switches, moves),
        running(folder, "node-red", program("npm"), "start", "--", "--port", str(free_port())) as (_, said),
    ):
        wait_for(lambda: any(each["ok"] for each in heard.json("modbus/station/")), what=said)
        checked = ssr("check", folder / "site.toml", "--broker", broker.url, "--listen", 4, "--json")
        assert checked.returncode == 0, checked.stdout + checked.stderr
        assert len(json.loads(checked.stdout)["commissioning"]["flows"]) == 4

        order("cb2", id="late", coil=0, expires=time.time() - 1)
        order("cb2", id="endless", coil=0)
        order("cb2", id="probe", expires=0)
        for _ in range(2):
            order("cb2", id="twice", coil=1, expires=time.time() + 60)
        wait_for(lambda: "cb2 closed" in moves(), what=said)

        with controller(tmp_path, folder / "site.toml", broker.url):
            status_has(served_kw=1200, activity="watching")
            print(file=switches.stdin, flush=True)
            wait_for(lambda: "tie closed" in moves(), what=moves)
            status_has(served_kw=900, in_flight=[])
            assert moves()[1:] == ["cb2 closed", "cb1 locked out", "sw1 opened", "tie closed"]
            switches.kill()
            status_has(unknown=["line.cb1", "line.cb2", "line.sw1", "line.tie", "vsource.source"])
