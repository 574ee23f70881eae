"""The planner against the oracle on 300 small feeders, and both against brute force on 40 tiny ones.

`python -m tests.benchmarks.bench_small_feeders COUNT` runs the first so many, and the others in proportion.
"""

import math
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard
from tests.reference.best import brute_force, oracle_plans
from tests.reference.trials import NEAR, Trial, against_oracle, seeded_small, seeded_tiny

IN_MARGIN = "equal with no unit_margin"
VERDICTS = (
    *("equal", "above", IN_MARGIN, "below"),
    *("oracle fails in OpenDSS", "oracle out of time", "oracle has no plan"),
)
EXTRA_SEEDS = range(1000, 1100)


def small(seed):
    with tempfile.TemporaryDirectory() as folder:
        case = seeded_small(Path(folder), seed)
        trial = Trial(case.site)
        horizon = trial.feeder.site.control.horizon
        whole, whole_found = trial.run(case.faults, case.start, whole=True)
        rolled, rolled_found = trial.run(case.faults, case.start)
        verdict, best = against_oracle(trial, case, trial.worth(whole, horizon), limit_s=10)
        shares = [trial.worth(plan, horizon) / best for plan in (whole, rolled)] if best else None
        if verdict == "below":
            case.site.write_text(case.site.read_text().replace("[limits]", "[limits]\nunit_margin = 0"))
            plan, found = Trial(case.site).run(case.faults, case.start, whole=True)
            if not found and trial.worth(plan, horizon) >= NEAR * best:
                verdict = IN_MARGIN
        return verdict, whole_found, rolled_found, shares


def tiny(seed):
    with tempfile.TemporaryDirectory() as folder:
        case = seeded_tiny(Path(folder), seed)
        trial = Trial(case.site)
        plan, found = trial.run(case.faults, case.start, whole=True)
        *_, (oracle, _, _) = oracle_plans(trial.circuit, case.faults, case.start, 3)
        best = trial.worth(brute_force(trial.circuit, case.faults, 3), 3)
        return found, *(
            math.isclose(trial.worth(other, 3), best, rel_tol=1 - NEAR) for other in (plan, oracle)
        )


def with_extras(seed):
    with tempfile.TemporaryDirectory() as folder:
        case = seeded_small(Path(folder), seed, extras=True)
        trial = Trial(case.site)
        return [trial.run(case.faults, case.start, whole=whole)[1] for whole in (True, False)]


def main(count=300):
    card = Scorecard()
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        smalls, tinies = list(pool.map(small, range(count))), list(pool.map(tiny, range(count * 2 // 15)))
        extras = list(pool.map(with_extras, EXTRA_SEEDS[: count // 3]))

    card.table("The whole plan's weighted energy, against the oracle's", *VERDICTS)
    counts = Counter(verdict for verdict, *_ in smalls)
    card.row(*(counts[verdict] for verdict in VERDICTS))
    for seed, (verdict, *_) in enumerate(smalls):
        card.expect(verdict != "below", f"small feeder {seed}: within 0.5 % of the oracle")

    card.table("As a share of the oracle's", "Plan", "Hold", "Mean", "Least", "Under 99.5 %")
    for column, name in enumerate(("Whole", "Rolling")):
        held = [
            card.holds(f"small feeder {seed}, {name}", run[1 + column]) for seed, run in enumerate(smalls)
        ]
        shares = [run[3][column] for run in smalls if run[3]]
        figures = (f"{sum(shares) / len(shares):.1%}", f"{min(shares):.1%}", sum(s < NEAR for s in shares))
        card.row(name, held.count("yes"), *figures)

    card.table("Against brute force", "Feeders", "Planner agrees", "Oracle agrees")
    card.row(len(tinies), sum(run[1] for run in tinies), sum(run[2] for run in tinies))
    for seed, (found, planner_agrees, oracle_agrees) in enumerate(tinies):
        card.holds(f"tiny feeder {seed}", found)
        card.expect(planner_agrees, f"tiny feeder {seed}: the planner agrees with brute force")
        card.expect(oracle_agrees, f"tiny feeder {seed}: the oracle agrees with brute force")

    card.table("With precedence, start-up time, reserve and sun", "Feeders", "Whole hold", "Rolling hold")
    held = [
        [card.holds(f"small feeder {seed} with extras", found) == "yes" for found in run]
        for seed, run in zip(EXTRA_SEEDS, extras, strict=False)
    ]
    card.row(len(held), *map(sum, zip(*held, strict=True)))
    card.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
