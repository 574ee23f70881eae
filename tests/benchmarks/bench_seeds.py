"""The seeded simulation in full. `python -m tests.benchmarks.bench_seeds FIRST LAST` runs other seeds."""

import multiprocessing
import os
import sys
import time
from collections import Counter
from dataclasses import replace

from tests.simulation.seeds import run_seed

SEEDS = range(1000)


def run_quietly(seed):
    return replace(run_seed(seed), story="")


def main(seeds):
    began, commands, unsafe, stalled = time.perf_counter(), 0, 0, 0
    covered, chance, limits = Counter(), Counter(), Counter()
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        for seed, outcome in zip(seeds, pool.imap(run_quietly, seeds), strict=True):
            commands += outcome.commands
            unsafe += bool(outcome.unsafe)
            stalled += bool(outcome.stalls)
            covered.update(outcome.covered)
            chance.update(outcome.chance)
            limits.update({entry.kind for entry in outcome.limits})
            for text in (*outcome.unsafe, *outcome.stalls)[:1]:
                print(f"seed {seed}: {text}", flush=True)
    print(f"{len(seeds)} seeds, {commands} commands, {time.perf_counter() - began:.0f} s")
    print(f"seeds with an unsafe command: {unsafe}; with a stall: {stalled}")
    for title, counts in (
        ("seeds with each kind of trouble", covered),
        ("harm of which no report had warned", chance),
        ("seeds in which a limit was broken", limits),
    ):
        print(f"{title}: {', '.join(f'{kind} {n}' for kind, n in sorted(counts.items())) or 'none'}")
    return bool(unsafe or stalled)


if __name__ == "__main__":
    sys.exit(main(range(int(sys.argv[1]), int(sys.argv[2]) + 1) if sys.argv[1:] else SEEDS))
