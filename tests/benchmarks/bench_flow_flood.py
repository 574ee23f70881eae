"""The daemon's memory and the journal's growth while 100 switches report their flows every second.

It runs in real time, for the minutes given as its argument. A day's growth is scaled up from all but the
first quarter, in which caches fill.
"""

import contextlib
import json
import math
import random
import sqlite3
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.benchmarks.closed_loop import memory_mb
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Listener, Mosquitto
from tests.processes import controller, ssr

FEEDERS, SECTIONS, LOAD_KW, KV = 10, 10, 150, 12.47
MINUTES, MOST_GROWTH_MB = 20, 5
ROOT = "ssr/town/"


def write_town(folder):
    lines = [f"New Circuit.town basekv={KV} bus1=grid mvasc3=2000 mvasc1=2000"]
    for feeder in range(FEEDERS):
        for section in range(SECTIONS):
            name, before = f"{feeder}_{section}", f"b{feeder}_{section - 1}" if section else "grid"
            lines.append(f"New Line.s{name} bus1={before} bus2=b{name} switch=yes")
            lines.append(f"New Load.l{name} bus1=b{name} kv={KV} kw={LOAD_KW} kvar={LOAD_KW / 3}")
    (folder / "town.dss").write_text("\n".join([*lines, f"Set voltagebases=[{KV}]", "CalcVoltageBases"]))
    (folder / "town.toml").write_text('version = 1\nname = "town"\nfeeder.model = "town.dss"\n')
    return folder / "town.toml"


def reports(rng):
    """Each load wanders by phase, and each switch carries all those beyond it."""
    for feeder in range(FEEDERS):
        kw = [0.0] * 3
        for section in reversed(range(SECTIONS)):
            kw = [beyond + LOAD_KW / 3 * rng.uniform(0.7, 0.9) for beyond in kw]
            kvar = [phase / 3 for phase in kw]
            amps = [math.hypot(p, q) / (KV / math.sqrt(3)) for p, q in zip(kw, kvar, strict=True)]
            flows = {"amps": amps, "kw": kw, "kvar": kvar}
            rounded = {name: [round(value, 1) for value in values] for name, values in flows.items()}
            yield (
                f"line.s{feeder}_{section}",
                {"closed": True, "fault_seen": False, "lockout": False, **rounded},
            )
    yield "vsource.source", {"live": True, "voltage_pu": round(rng.uniform(0.99, 1.0), 3)}


def journal_mb(folder):
    """As it will be once the write-ahead log is folded in."""
    with contextlib.closing(sqlite3.connect(f"file:{folder}/state/journal.db?mode=ro", uri=True)) as journal:
        return (
            math.prod(journal.execute(f"PRAGMA page_{what}").fetchone()[0] for what in ("count", "size"))
            / 1e6
        )


def flood(card, folder, seconds):
    rng, site, samples = random.Random(0), write_town(folder), []
    with (
        Mosquitto(folder) as broker,
        Listener(broker.settings) as gateway,
        controller(folder, site, broker.url, "--mode", "automatic") as daemon,
    ):
        daemon.wait_for("broker.connected")
        pids = daemon.process.pid, daemon.wait_for("worker.started")["pid"]
        began = time.monotonic()
        for second in range(1, seconds + 1):
            for device, fields in reports(rng):
                gateway.publish(f"{ROOT}scada/{device}", {"ts": round(time.time(), 3), **fields}, qos=0)
            time.sleep(max(began + second - time.monotonic(), 0))
            if second % (seconds // 4) == 0:
                samples.append([*map(memory_mb, pids), journal_mb(folder)])
                card.row(f"{second / 60:g}", *(f"{mb:.2f}" for mb in samples[-1]))
        load = sum(psutil.Process(pids[0]).cpu_times()[:2]) / seconds
        status = json.loads(ssr("status", site, "--broker", broker.url, "--json").stdout)
        daemon.terminate()
    *memory, journal = (late - early for early, late in zip(samples[0], samples[-1], strict=True))
    print(f"\nThe journal grows by {journal * 86400 / (0.75 * seconds):.0f} MB a day.")
    print(f"The daemon takes {load:.0%} of a core.")
    card.expect(max(memory) < MOST_GROWTH_MB, f"memory grows by under {MOST_GROWTH_MB} MB")
    card.expect(not (status["unknown"] or daemon.records("alarm.raised")), "no device is in doubt")
    card.expect(ssr("replay", site, "--state-dir", folder / "state").returncode == 0, "it replays")


def main():
    card = Scorecard()
    card.table("100 switches, each second", "Minute", "Daemon, MB", "Worker, MB", "Journal, MB")
    with tempfile.TemporaryDirectory() as folder:
        flood(card, Path(folder), 60 * int(sys.argv[1] if sys.argv[1:] else MINUTES))
    card.finish()


if __name__ == "__main__":
    main()
