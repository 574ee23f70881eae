"""Start-up time and memory against the size of the model, each in a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ssr.adapters.opendss.script import MAX_NODES
from tests.benchmarks.large_feeders import write_model
from tests.benchmarks.scorecard import Scorecard
from tests.needs import REFERENCE

SIZES = (1_000, 10_000, 100_000)
MOST_GROWTH = 2
"""Of the cost of a node, from one size to ten times that size."""

# The peak is read from /proc, since getrusage's starts from that of the parent.
CHILD = """
import json, re, sys, time
from ssr.adapters.sites import open_site
from ssr.config.site import Site
from ssr.formulation.planner import Planner

def peak_mb():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024

site = Site.model_validate({"version": 1, "name": "bench", "feeder": {"model": sys.argv[1]}})
bare_mb, began = peak_mb(), time.process_time()
feeder, flow = open_site(site)
Planner(feeder, flow)
print(json.dumps([len(feeder.network.node_bus), time.process_time() - began, peak_mb(), peak_mb() - bare_mb]))
"""


def timed(*arguments):
    began = time.perf_counter()
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)
    return done, time.perf_counter() - began


def start_up(card, name, model):
    """Returns the wall time, and the processor time and memory of a node."""
    done, wall_s = timed("-c", CHILD, model)
    if done.returncode:
        sys.exit(done.stderr)
    nodes, read_s, peak_mb, added_mb = json.loads(done.stdout)
    each = (read_s / nodes * 1e6, added_mb / nodes * 1024)
    card.row(name, f"{nodes:,}", f"{wall_s:.1f}", f"{peak_mb:.0f}", f"{each[0]:.0f}", f"{each[1]:.1f}")
    return wall_s, each


def main(folder):
    card = Scorecard()
    title = "From a new process to a planner ready for its first cycle; figures for a node leave out imports"
    card.table(title, "Model", "Nodes", "Wall s", "Peak MB", "CPU µs a node", "kB a node")
    before = None
    for nodes in SIZES:
        _, each = start_up(card, "generated", write_model(folder, nodes))
        for what, cost, earlier in zip(("time", "memory"), each, before or each, strict=True):
            card.expect(cost <= MOST_GROWTH * earlier, f"{what} grows about linearly to {nodes:,} nodes")
        before = each
    ieee9500 = REFERENCE / "feeders/ieee9500/Master-unbal-initial-config.dss"
    card.expect(ieee9500.exists(), "the 9500-node feeder is at hand: set SSR_REFERENCE_DIR")
    if ieee9500.exists():
        card.expect(start_up(card, "IEEE 9500", ieee9500)[0] < 10, "the 9500-node feeder starts in 10 s")
    done, wall_s = timed("-m", "ssr.adapters.cli.main", "check", write_model(folder, 4 * MAX_NODES))
    print(f"\n`ssr check` on {4 * MAX_NODES:,} nodes exits {done.returncode} after {wall_s:.1f} s.")
    card.expect(done.returncode == 2 and "the limit" in done.stderr, "a model past the limit is refused")
    card.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
