"""The seeded simulation. `python -m tests.benchmarks.bench_seeds FIRST LAST [PROCESSES]` runs other seeds."""

import multiprocessing
import os
import sys
import time
import traceback
from collections import Counter
from dataclasses import replace

from tests.simulation.seeds import SEEDS_A_SITE, Outcome, run_seed

SEEDS = range(1000)
SEEDS_A_STALL = 2000


def run_quietly(seed):
    began = time.process_time()
    try:
        outcome = replace(run_seed(seed), story="")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome = Outcome(
            [f"crashed at {place.filename}:{place.lineno}: {error!r}"], [], 0, [], [], set(), ""
        )
    return outcome, time.process_time() - began


def main(seeds, processes=None):
    totals, covered, apart, limits = Counter(), Counter(), Counter(), Counter()
    with multiprocessing.get_context("spawn").Pool(processes or len(os.sched_getaffinity(0))) as pool:
        for seed, (outcome, cpu_s) in zip(seeds, pool.imap(run_quietly, seeds, SEEDS_A_SITE), strict=True):
            totals.update(cpu_s=cpu_s, commands=outcome.commands, seeds=1)
            totals.update(
                unsafe=bool(outcome.unsafe), stalled=bool(outcome.stalls), apart=bool(outcome.unforeseeable)
            )
            totals.update(metered=sum(harm.meters_differ for harm in outcome.unforeseeable))
            covered.update(outcome.covered)
            apart.update(f"{harm.kind} ({harm.why})" for harm in outcome.unforeseeable)
            limits.update({entry.kind for entry in outcome.limits})
            for title, texts in (("UNSAFE", outcome.unsafe), ("stall", outcome.stalls)):
                for text in texts[:1]:
                    print(f"seed {seed}: {title}: {text}", flush=True)
            if totals["seeds"] % 500 == 0 or seed == seeds[-1]:
                print(_summary(totals), flush=True)
    for title, counts in (
        ("seeds with each kind of trouble", covered),
        ("harms for which the reports would have been the same with no hazard", apart),
        ("seeds in which a limit was broken after a command", limits),
    ):
        print(f"{title}: {', '.join(f'{kind} {n}' for kind, n in sorted(counts.items())) or 'none'}")
    print(f"of those harms, {totals['metered']} would have differed in customers' meters alone")
    return bool(totals["unsafe"] or totals["stalled"] > len(seeds) / SEEDS_A_STALL)


def _summary(totals):
    return (
        "{seeds} seeds, {commands} commands, {cpu_s:.0f} CPU s: {unsafe} with an unsafe command, "
        "{apart} with harm that no report could have shown, {stalled} with a stall"
    ).format_map(totals)


if __name__ == "__main__":
    first, last, *processes = map(int, sys.argv[1:] or (SEEDS[0], SEEDS[-1]))
    sys.exit(main(range(first, last + 1), *processes))
