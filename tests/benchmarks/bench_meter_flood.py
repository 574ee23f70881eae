"""Lockouts on the 123-node feeder, with no meters and then under 8,000 readings a second for a minute."""

import itertools
import json
import socket
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from ssr.adapters.journal.format import Kind
from ssr.adapters.journal.reading import History
from ssr.adapters.mqtt.client import Connection
from ssr.adapters.sites import open_site
from tests.benchmarks.closed_loop import memory_mb, write_scenario
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Mosquitto
from tests.processes import Service, controller, write_site

RATE, RUN_S, METERS_PER_LOAD = 8000, 60, 100
FAULTS_AT_S = (10, 24, 38, 52)
ROOT = "ssr/ieee123/"


class Meters:
    """A head-end that writes MQTT by hand: a client library would take a core for itself."""

    def __init__(self, port, loads):
        self.sent = 0
        self._link = socket.create_connection(("127.0.0.1", port))
        self._link.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self._link.recv(4)
        names = (f"{ROOT}ami/{load}/{meter}".encode() for meter in range(METERS_PER_LOAD) for load in loads)
        self._topics = itertools.cycle([len(name).to_bytes(2) + name for name in names])

    def send(self, count):
        payload = json.dumps({"ts": round(time.time(), 3), "powered": True, "kw": 0.4, "kvar": 0.2}).encode()
        bodies = (topic + payload for topic in itertools.islice(self._topics, count))
        self._link.sendall(b"".join(bytes((0x30, len(body))) + body for body in bodies))
        self.sent += count


class Stopwatch:
    """From each report of a lockout to the next command, both as the broker delivers them."""

    def __init__(self):
        self.delays_s, self._locked, self._since = [], set(), None

    def hear(self, message):
        if "/command/" in message.topic:
            if self._since is not None:
                self.delays_s.append(time.monotonic() - self._since)
            self._since = None
        elif not json.loads(message.payload).get("lockout"):
            self._locked.discard(message.topic)
        elif message.topic not in self._locked:
            self._locked.add(message.topic)
            self._since = time.monotonic()


def run(card, folder, rate):
    site = write_site(
        folder, step_s=2, gather_s=0.2, one_block_per_step=False, auto_return=True, return_after_s=0
    )
    loads = [shunt.name for shunt in open_site(site)[0].network.shunts if shunt.kind == "load"]
    events = [
        event
        for at_s in FAULTS_AT_S
        for event in (
            {"at_s": at_s, "kind": "fault", "element": "line.l53"},
            {"at_s": at_s + 6, "kind": "repair", "element": "line.l53"},
            {"at_s": at_s + 7, "kind": "operator", "action": "reset", "element": "line.l53"},
        )
    ]
    options = ("--scenario", write_scenario(folder, events[:-2]), "--broker")
    watch, resident_mb = Stopwatch(), []
    with (
        Mosquitto(folder, "allow_anonymous true\nmax_queued_messages 100000") as broker,
        Connection(
            broker.settings, "bench", [(f"{ROOT}scada/#", 0), (f"{ROOT}command/#", 0)], on_message=watch.hear
        ),
        controller(folder, site, broker.url, "--mode", "automatic") as daemon,
    ):
        daemon.wait_for("broker.connected")
        with Service(folder / "field.log", "simulate", site, *options, broker.url) as field:
            daemon.wait_for("listening.finished")
            meters, process = Meters(broker.port, loads), psutil.Process(daemon.process.pid)
            began, cpu_s = time.monotonic(), sum(process.cpu_times()[:2])
            while (elapsed_s := time.monotonic() - began) < RUN_S:
                time.sleep(0.01)
                meters.send(int(rate * elapsed_s) - meters.sent)
                if elapsed_s >= len(resident_mb):
                    resident_mb.append(memory_mb(process.pid))
            meters.send(rate * RUN_S - meters.sent)
            load = (sum(process.cpu_times()[:2]) - cpu_s) / RUN_S
            # Whatever is still queued after this does not count as taken.
            time.sleep(2)
            field.terminate()
        daemon.terminate()
    with History(folder / "state") as history:
        taken = sum(len(record.data["rows"]) for record in history.records() if record.kind is Kind.METERS)
    verdict, delays_ms = field.records()[-1], [1e3 * delay for delay in watch.delays_s] or [float("nan")]
    card.row(
        rate,
        f"{taken:,} of {meters.sent:,}",
        f"{statistics.median(delays_ms):.0f} ({max(delays_ms):.0f})",
        f"{verdict['served_kw']:.0f}",
        " / ".join(
            f"{mb:.0f}" for mb in (resident_mb[0], resident_mb[len(resident_mb) // 2], resident_mb[-1])
        ),
        f"{load:.0%}",
    )
    card.expect(taken == meters.sent, f"at {rate} a second, every reading is taken")
    card.expect(len(watch.delays_s) == len(FAULTS_AT_S), f"at {rate} a second, each lockout is answered")
    card.expect(
        (verdict["served_kw"], verdict["violations"]) == (3450, 0), f"at {rate} a second, it restores"
    )
    card.expect(max(resident_mb) < resident_mb[0] + 60, f"at {rate} a second, memory grows by under 60 MB")


def main():
    card = Scorecard()
    columns = (
        "Taken",
        "Lockout to first command, ms (worst)",
        "kW served",
        "MB at 0 / 30 / 60 s",
        "Of one core",
    )
    card.table(f"{len(FAULTS_AT_S)} lockouts in a minute", "Readings a second", *columns)
    for rate in (0, RATE):
        with tempfile.TemporaryDirectory() as folder:
            run(card, Path(folder), rate)
    card.finish()


if __name__ == "__main__":
    main()
