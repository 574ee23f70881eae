"""The memory of daemon and worker over 10,000 planning cycles, on a five-block feeder over Mosquitto.

The grid is lost and an island awaits approval. A crew's tag comes and goes, so each cycle freezes a new
snapshot, solves and checks it, publishes the plan and writes the journal.
"""

import queue
import tempfile
from pathlib import Path

from ssr.adapters.mqtt.client import Connection
from tests.adapters.daemon.plain_field import PlainField, write_village
from tests.benchmarks.closed_loop import memory_mb
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Mosquitto
from tests.processes import controller

CYCLES, EVERY = 10_000, 2_000
MOST_GROWTH_MB = 5
"""After the first fifth, in which caches fill."""


def endure(card, folder):
    plans, samples = queue.Queue(), []
    with (
        Mosquitto(folder) as broker,
        PlainField(broker.port) as field,
        Connection(broker.settings, "bench", [("ssr/village/plan", 0)], on_message=plans.put),
        controller(folder, write_village(folder), broker.url) as daemon,
    ):
        daemon.wait_for("listening.finished")
        pids = daemon.process.pid, daemon.wait_for("worker.started")["pid"]
        field.supply(live=False)
        for cycle in range(1, CYCLES + 1):
            plans.get(timeout=60)
            if cycle == 1 or cycle % EVERY == 0:
                samples.append([memory_mb(pid) for pid in pids])
                journal_mb = sum(file.stat().st_size for file in (folder / "state").iterdir()) / 1e6
                card.row(cycle, *(f"{mb:.1f}" for mb in (*samples[-1], journal_mb)))
            field.publish("oms/load.b", tagged=bool(cycle % 2))
    for name, early, late in zip(("daemon", "worker"), samples[1], samples[-1], strict=True):
        card.expect(late - early < MOST_GROWTH_MB, f"the {name} grows by under {MOST_GROWTH_MB} MB")


def main():
    card = Scorecard()
    card.table("Resident memory", "Cycle", "Daemon, MB", "Worker, MB", "Journal on disk, MB")
    with tempfile.TemporaryDirectory() as folder:
        endure(card, Path(folder))
    card.finish()


if __name__ == "__main__":
    main()
