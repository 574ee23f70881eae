"""`ssr study` of every block of the 123-node feeder: on two local processes, and on two Dask workers."""

import csv
import resource
import subprocess
import tempfile
import time
from pathlib import Path

from distributed import LocalCluster

from tests.benchmarks.scorecard import Scorecard
from tests.needs import REFERENCE
from tests.processes import SSR


def study(card, name, site, *options):
    """Its rows, and the wall time from starting the command to its end."""
    with tempfile.TemporaryDirectory() as out:
        began, cpu_s = time.monotonic(), children_cpu_s()
        subprocess.run([SSR, "study", site, "--out", out, *options], check=True, capture_output=True)
        wall_s, cpu_s = time.monotonic() - began, children_cpu_s() - cpu_s
        rows = list(csv.DictReader(Path(out, "study.csv").read_text().splitlines()))
    failed = [row["faults"] for row in rows if row["status"] == "failed"]
    card.row(
        name, len(rows), len(failed), f"{wall_s:.1f}", "" if "--scheduler" in options else f"{cpu_s:.1f}"
    )
    card.expect(not failed, f"{name}: no case fails, but these did: {failed}")
    return rows, wall_s


def children_cpu_s():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    card = Scorecard()
    card.table("A fault in every block", "Study", "Cases", "Failed", "Wall s", "CPU s")
    rows, wall_s = study(card, "123 nodes, two processes", "ieee123", "--jobs", "2")
    card.expect(wall_s < 60, "the 123-node study takes under a minute")
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as dask:
        theirs, _ = study(
            card, "123 nodes, two Dask workers", "ieee123", "--scheduler", dask.scheduler_address
        )
    card.expect(theirs == rows, "Dask gives the same rows")
    if (large := REFERENCE / "cases" / "ieee9500.toml").exists():
        study(card, "9,500 nodes, two processes", large, "--jobs", "2")
    print(f"\nDask gave {'the same' if theirs == rows else 'other'} rows.")
    card.finish()


if __name__ == "__main__":
    main()
