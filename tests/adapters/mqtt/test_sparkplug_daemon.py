"""The daemon on Mosquitto, against an edge node and another host that are played byte by byte."""

import itertools
import time

import pytest

from tests.adapters.mqtt.protowire import BOOLEAN, bd_seq, metric, payload
from tests.adapters.mqtt.yard import MODEL
from tests.broker import Listener, Mosquitto, wait_for
from tests.processes import controller

SITE = """
version = 1
name = "yard"
feeder.model = "yard.dss"
control = { step_s = 1, settle_s = 0.5, gather_s = 0.5, command_timeout_s = 30, mode = "automatic" }
gateway = { codec = "sparkplug", points = "points.csv", host_id = "ssr" }
"""
POINTS = (
    "device,field,topic,metric,values\nvsource.source,live,Y/N,grid,\nload.pump,tagged,Y/N,tag,\n"
    + "".join(
        f"line.{name},closed,Y/N,{name},\nline.{name},fault_seen,Y/N,{name}/fault,\n"
        f"line.{name},lockout,Y/N,{name}/lockout,\nline.{name},command.action,Y/N,{name}/set,0=open|1=close\n"
        for name in ("cb1", "cb2", "tie")
    )
)
EVERYTHING = ["line.cb1", "line.cb2", "line.tie", "vsource.source"]
STATE = "spBv1.0/STATE/ssr"


@pytest.mark.slow
def test_a_later_state_history_and_a_bare_death(tmp_path):
    for name, text in (("yard.dss", MODEL), ("yard.toml", SITE), ("points.csv", POINTS)):
        (tmp_path / name).write_text(text)
    seq, later = itertools.count(), round(time.time() * 1e3) + 3_600_000

    def send(kind, *metrics):
        heard.publish(f"spBv1.0/Y/{kind}/N", payload(next(seq), *metrics, ts=round(time.time() * 1e3)))

    def flags(values, **more):
        return [metric(name, value, datatype=BOOLEAN, **more) for name, value in values.items()]

    def ties_closed():
        """The node opens cb2 when it is told to."""
        commands = b"".join(each.payload for each in list(heard.messages) if "NCMD" in each.topic)
        if b"cb2/set" in commands:
            send("NDATA", *flags({"cb2": False}))
        return commands.count(b"tie/set")

    def status():
        return (heard.json("ssr/yard/status") or [{}])[-1]

    def status_has(**wanted):
        wait_for(lambda: all(status().get(key) == value for key, value in wanted.items()), what=status)

    with Mosquitto(tmp_path) as broker, Listener(broker.settings, "ssr/yard/status", "spBv1.0/#") as heard:
        heard.publish(STATE, {"online": False, "timestamp": later}, retain=True)
        with controller(tmp_path, tmp_path / "yard.toml", broker.url) as daemon:
            daemon.wait_until(lambda: any(each["timestamp"] > later for each in heard.json(STATE)))
            down = [
                f"{name}/{flag}" for name in ("cb1", "cb2", "tie") for flag in ("fault", "lockout", "set")
            ]
            healthy = dict.fromkeys(("grid", "cb1", "cb2"), True) | dict.fromkeys(
                ("tie", "tag", *down), False
            )
            send("NBIRTH", bd_seq(0), *flags(healthy))
            status_has(served_kw=150, unknown=[], activity="watching")

            send("NDATA", *flags({"tag": True}, historical=1))
            status_has(unknown=EVERYTHING, tags=["load.pump"])
            send("NDATA", *flags({"grid": True}))
            status_has(unknown=[], activity="watching")
            send("NDATA", *flags({"cb1": False, "cb1/fault": True, "cb1/lockout": True}))
            status_has(served_kw=0)
            # Three steps, in which an untagged section would have been picked up.
            tagged_until = time.monotonic() + 3
            wait_for(lambda: ties_closed() or time.monotonic() > tagged_until)
            assert not ties_closed()
            send("NDATA", *flags({"tag": False}))
            wait_for(ties_closed, what=status)

            heard.publish("spBv1.0/Y/NDEATH/N", payload(None))
            status_has(unknown=EVERYTHING)
            daemon.kill()
            wait_for(lambda: not heard.json(STATE)[-1]["online"], what="the host's will")
    birth, will = heard.json(STATE)[-2:]
    assert birth == {"online": True, "timestamp": will["timestamp"]} and will["timestamp"] > later
