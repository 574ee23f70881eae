"""The planner against the oracle on 300 small feeders, and both against brute force on 40 tiny ones."""

import math
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard
from tests.reference.best import brute_force, oracle_plans
from tests.reference.feeders import small_feeder, tiny_feeder
from tests.reference.trials import NEAR, Trial, against_oracle

VERDICTS = ("equal", "above", "oracle fails in OpenDSS", "oracle out of time", "oracle has no plan", "below")


def small(seed):
    with tempfile.TemporaryDirectory() as folder:
        case = small_feeder(Path(folder), seed, cold_load=seed % 6 in (1, 5), storage=seed % 6 in (2, 5))
        trial = Trial(case.site)
        horizon = trial.feeder.site.control.horizon
        whole, whole_found = trial.run(case.faults, case.start, whole=True)
        rolled, rolled_found = trial.run(case.faults, case.start)
        verdict, best = against_oracle(trial, case, trial.worth(whole, horizon), limit_s=3)
        shares = [trial.worth(plan, horizon) / best for plan in (whole, rolled)] if best else None
        return verdict, whole_found, rolled_found, shares


def tiny(seed):
    with tempfile.TemporaryDirectory() as folder:
        case = tiny_feeder(Path(folder), seed, cold_load=seed % 3 == 1, storage=seed % 3 == 2)
        trial = Trial(case.site)
        plan, found = trial.run(case.faults, case.start, whole=True)
        *_, (oracle, _, _) = oracle_plans(trial.circuit, case.faults, case.start, 3)
        best = trial.worth(brute_force(trial.circuit, case.faults, 3), 3)
        return found, *(
            math.isclose(trial.worth(other, 3), best, rel_tol=1 - NEAR) for other in (plan, oracle)
        )


def main():
    card = Scorecard()
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        smalls, tinies = list(pool.map(small, range(300))), list(pool.map(tiny, range(40)))

    card.table("The whole plan's weighted energy, against the oracle's", *map(str.capitalize, VERDICTS))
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
    card.finish()


if __name__ == "__main__":
    main()
