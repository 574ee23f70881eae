"""Plans on seeded grid-fed networks against brute force in OpenDSS, in load and in operations.

python -m tests.benchmarks.bench_brute_force [FIRST_SEED [COUNT]]
"""

import sys
import tempfile
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard
from tests.reference.grids import best_restoration, operations, three_feeders
from tests.reference.trials import NEAR, Trial

KINDS = {
    "Live load left in place": lambda _: {},
    "Live transfers": lambda _: {"control": {"live_transfers": True}},
    "Models that break their own limits": lambda seed: {"flawed": True, "solar": seed % 2 == 1},
}


def compare(folder, seed, options):
    """The kW and operations of the plan and of the best, and what the plan breaks."""
    case = three_feeders(folder, seed, **options)
    trial = Trial(case.site)
    plan, found = trial.run(case.faults, case.start)
    planned = plan.steps[-1].restored_kw, operations(trial.circuit, case.faults, plan.to_json())
    return planned, best_restoration(trial.circuit, case.faults), found


def main(first=0, count=300):
    card, best_kw = Scorecard(), {}
    columns = (
        "Kind",
        "Networks",
        "Hold",
        "Equal in load",
        "Of those, equal in operations",
        "Seeds short",
    )
    card.table("Against brute force", *columns)
    with tempfile.TemporaryDirectory() as folder:
        for kind, options in KINDS.items():
            held, less_load, more_operations = 0, [], []
            for seed in range(first, first + count):
                (kw, moves), best, found = compare(Path(folder), seed, options(seed))
                held += card.holds(f"seed {seed}", found) == "yes"
                best_kw.setdefault(seed, []).append(best[0])
                if kw < NEAR * best[0]:
                    less_load.append(f"{seed}: {kw:.0f} of {best[0]:.0f} kW")
                elif moves > best[1]:
                    more_operations.append(f"{seed}: {moves} for {best[1]} operations")
            equal = count - len(less_load)
            short = "; ".join(less_load + more_operations)
            card.row(kind, count, held, equal, equal - len(more_operations), short)
            card.expect(equal >= 0.99 * count, f"{kind}: 99 % of plans restore as much as the best")
            card.expect(
                len(more_operations) <= 0.01 * equal, f"{kind}: 99 % of those take no more operations"
            )
    helped = sum(live > fixed for fixed, live, _ in best_kw.values())
    print(f"\nLive transfers can restore more on {helped} networks.")
    card.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
