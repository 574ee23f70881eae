"""Transfers on the 9500-node feeder: three known faults, and thirty against the best single tie."""

import random
import statistics
import sys

from tests.benchmarks.scorecard import Scorecard, split_ms, timed_trial, worst_cycle
from tests.needs import REFERENCE
from tests.reference.best import best_single_tie
from tests.reference.trials import KNOWN_TRANSFERS


def random_lines(circuit):
    """A block, then a line in it: lines drawn directly would nearly all lie in a few large blocks."""
    rng, lines = random.Random(0), {}
    for name in circuit.named("line"):
        if name in circuit.rating_a:
            lines.setdefault(circuit.block_of[name], []).append(name)
    return [rng.choice(lines[block]) for block in rng.sample(sorted(lines), 30)]


def main():
    site = REFERENCE / "cases" / "ieee9500.toml"
    if not site.exists():
        sys.exit(f"needs {site}: set SSR_REFERENCE_DIR")
    card, trial, cycles = Scorecard(), timed_trial(site), []

    def run(fault, least_kw):
        plan, found = trial.run([fault], "normal")
        cycles.append(worst_cycle(plan))
        kw = plan.steps[-1].restored_kw
        card.expect(kw >= least_kw - 0.5, f"{fault}: restores {kw:.0f} kW, where {least_kw:.0f} can be")
        return kw, card.holds(fault, found)

    card.table("Known faults", "Fault", "kW", "Known kW", "Worst cycle, ms", "Holds")
    for fault, known_kw in KNOWN_TRANSFERS.items():
        kw, holds = run(fault, known_kw)
        card.row(f"`{fault}`", f"{kw:.0f}", known_kw, split_ms(cycles[-1]), holds)

    gains, held = [], []
    for fault in random_lines(trial.circuit):
        tie_kw = best_single_tie(trial.circuit, fault)
        kw, holds = run(fault, tie_kw)
        gains.append(kw - tie_kw)
        held.append(holds)
    worst = max(cycles, key=lambda timing: timing.total_s)
    columns = ("Hold", "Above the best single tie", "Below it", "Median cycle, ms", "Worst cycle, ms")
    card.table("Thirty random faults", *columns)
    median_ms = f"{statistics.median(timing.total_s for timing in cycles) * 1e3:.0f}"
    card.row(
        held.count("yes"),
        sum(g > 0.5 for g in gains),
        sum(g < -0.5 for g in gains),
        median_ms,
        split_ms(worst),
    )
    card.expect(worst.total_s < 2, "the worst cycle is under 2 s")
    card.finish()


if __name__ == "__main__":
    main()
