"""The daemon against an edge node that we did not write: Eclipse's `sparkplug-client`, from npm."""

import json
import os
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.adapters.mqtt.npm import install
from tests.adapters.mqtt.protowire import metric, payload
from tests.adapters.mqtt.yard import MODEL
from tests.broker import Listener, Mosquitto, wait_for
from tests.needs import program
from tests.processes import Service

PACKAGE = "sparkplug-client@3.2.4"
OFF, ON = 1, 2

SITE = """
version = 1
name = "yard"
feeder.model = "yard.dss"
control = { step_s = 1, settle_s = 0.5, command_timeout_s = 30, mode = "automatic" }
gateway = { codec = "sparkplug", points = "points.csv", host_id = "ssr" }
"""
POINTS = "device,field,topic,metric,values\nvsource.source,live,Yard/RTU,Grid,\n" + "".join(
    f"line.{name},closed,Yard/RTU/{name},Position,double\n"
    f"line.{name},fault_seen,Yard/RTU/{name},Fault,\n"
    f"line.{name},lockout,Yard/RTU/{name},Lockout,\n"
    f"line.{name},command.action,Yard/RTU/{name},Trip,-1=open\n"
    f"line.{name},command.action,Yard/RTU/{name},Close,65=close\n"
    for name in ("CB1", "CB2", "TIE")
)


@contextmanager
def edge_node(folder, url, switches):
    """Gives what the node has said, and a function to publish data. It ends as in a power cut."""

    def change(device, **points):
        switches[device] |= points
        print(json.dumps({"device": device, **points}), file=process.stdin, flush=True)

    said = []
    command = [program("node"), Path(__file__).with_name("edge_node.js"), url, json.dumps(switches)]
    env = os.environ | {"NODE_PATH": str(folder / "node_modules")}
    with subprocess.Popen(
        command, text=True, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        reader = threading.Thread(target=lambda: [said.append(json.loads(line)) for line in process.stdout])
        reader.start()
        try:
            wait_for(lambda: said, what="the edge node's birth")
            yield said, change
        finally:
            process.kill()
            reader.join()


def test_sparkplug_client_birth_data_command_death_and_rebirth(tmp_path):
    program("mosquitto")
    install(tmp_path, PACKAGE)
    for name, text in (("yard.dss", MODEL), ("yard.toml", SITE), ("points.csv", POINTS)):
        (tmp_path / name).write_text(text)
    switches = {
        name: {"Position": position, "Fault": False, "Lockout": False, "Trip": 0, "Close": 0}
        for name, position in (("CB1", ON), ("CB2", ON), ("TIE", OFF))
    }

    def status_has(**wanted):
        def last():
            return (heard.json("ssr/yard/status") or [{}])[-1]

        wait_for(lambda: all(last().get(key) == value for key, value in wanted.items()), what=last)

    def drops():
        return daemon.records("message.dropped")

    def orders(said):
        return [
            (each["device"], each["name"], each["type"], each["value"]) for each in said if "device" in each
        ]

    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.settings, "ssr/yard/status", "spBv1.0/STATE/#") as heard,
    ):
        run = ["run", tmp_path / "yard.toml", "--broker", broker.url, "--state-dir", tmp_path / "state"]
        with ExitStack() as stack:
            with edge_node(tmp_path, broker.url, switches) as (said, change):
                # The daemon has missed the birth, so it must ask for another.
                daemon = stack.enter_context(Service(tmp_path / "daemon.log", *run))
                status_has(served_kw=150, unknown=[])
                assert len(said) >= 2 and not orders(said)
                # What cannot be read may have been a change, so the daemon asks once more.
                births = len(said)
                heard.publish("spBv1.0/Yard/DDATA/RTU/CB1", payload(4, metric(None, OFF, alias=1))[:-3])
                daemon.wait_until(lambda: "malformed" in [each["reason"] for each in drops()])
                wait_for(lambda: len(said) > births, what="another birth")
                change("CB1", Position=OFF, Fault=True, Lockout=True)
                assert wait_for(lambda: orders(said))[0] == ("CB2", "Trip", "Int32", -1)
            # The switch opens, but the node dies before it can say so.
            switches["CB2"]["Position"] = OFF
            status_has(unknown=["line.cb1", "line.cb2", "line.tie", "vsource.source"])
            with edge_node(tmp_path, broker.url, switches) as (said, change):
                assert wait_for(lambda: orders(said))[0] == ("TIE", "Close", "UInt32", 65)
                change("TIE", Position=ON)
                status_has(served_kw=50, unknown=[], in_flight=[])
                daemon.kill()
                # Each of the daemon's two wills is sent.
                status_has(online=False)
                wait_for(lambda: not heard.json("spBv1.0/STATE/ssr")[-1]["online"], what="the host's will")
    birth, death = heard.json("spBv1.0/STATE/ssr")[-2:]
    assert (birth["online"], birth["timestamp"]) == (True, death["timestamp"])
