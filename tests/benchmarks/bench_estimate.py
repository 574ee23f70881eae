"""What measured flows add to a cycle on the 9500-node feeder."""

import dataclasses
import statistics
import sys
import time

from ssr.formulation.estimation.estimate import Estimator
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import opening_state
from tests.benchmarks.scorecard import Scorecard
from tests.formulation import truth
from tests.needs import REFERENCE
from tests.reference.trials import KNOWN_TRANSFERS, Trial

REPEATS = 3


def least_ms(make, call):
    """Processor time, with nothing kept from an earlier call."""
    times = []
    for _ in range(REPEATS):
        made, start = make(), time.process_time()
        result = call(made)
        times.append(1e3 * (time.process_time() - start))
    return min(times), result


def measure(trial, fault, measured, scales):
    """The cycle when told the true demand and when given flows, and the estimate alone."""
    opening = opening_state(trial.feeder, [fault], "normal")
    opening = dataclasses.replace(opening, controls=measured.controls)
    told = dataclasses.replace(opening, demand=scales)
    read = dataclasses.replace(opening, measured_before=(measured,))

    def planner():
        return Planner(trial.feeder, trial.flow, time.process_time)

    told_ms, told_plan = least_ms(planner, lambda fresh: fresh.plan(told))
    read_ms, read_plan = least_ms(planner, lambda fresh: fresh.plan(read))
    estimate_ms, _ = least_ms(
        lambda: Estimator(trial.planner.circuit, trial.flow), lambda e: e.estimate(read)
    )
    return told_ms, read_ms, estimate_ms, told_plan.steps[-1].restored_kw, read_plan.steps[-1].restored_kw


def main():
    site = REFERENCE / "cases" / "ieee9500.toml"
    if not site.exists():
        sys.exit(f"needs {site}: set SSR_REFERENCE_DIR")
    card, trial, added = Scorecard(), Trial(site), []
    commands, scales = truth.uneven(trial.feeder, 1.0)
    measured = truth.measurement(
        trial.feeder, truth.solved(trial.feeder.site.feeder.model, "solve", *commands)
    )
    healthy = trial.planner.plan(
        dataclasses.replace(opening_state(trial.feeder, [], "normal"), measured=measured)
    )
    measured = dataclasses.replace(measured, controls=healthy.steps[0].controls)
    columns = ("Told the truth, ms", "From flows, ms", "The estimate, ms", "Told, kW", "From flows, kW")
    card.table(
        f"The first cycle after a fault, with flows at {len(measured.flows)} devices", "Fault", *columns
    )
    for fault in KNOWN_TRANSFERS:
        figures = measure(trial, fault, measured, scales)
        card.row(f"`{fault}`", *(f"{figure:.0f}" for figure in figures))
        added.append(figures[2] / figures[0])
    print(f"\nEstimating adds a median of {statistics.median(added):.0%}, and at most {max(added):.0%}.")
    card.expect(max(added) <= 0.5, "estimating demand adds at most half to a cycle")
    card.finish()


if __name__ == "__main__":
    main()
