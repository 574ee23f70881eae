"""The paper's Tables II and IV and its Fig. 10, with the oracle beside the planner."""

import tempfile
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard, split_ms, timed_trial, worst_cycle
from tests.reference.audit import audit
from tests.reference.best import oracle_rolled
from tests.reference.oracle import Oracle
from tests.reference.orders import plan_json
from tests.reference.replay import Replay
from tests.reference.trials import PAPER_FAULTS, PAPER_SITE, paper_case, random_faults

TABLE_II = {3: (1704.8, 2.59), 5: (3143.5, 4.52), 7: (3365.2, 9.88), 9: (3365.2, 16.34), 11: (3365.2, 30.82)}
TABLE_IV = {
    3: (368.37, 10.15),
    5: (371.13, 11.31),
    7: (371.13, 15.04),
    9: (371.13, 16.34),
    11: (371.13, 30.82),
}
BLACKOUT = (PAPER_FAULTS, "blackout")
SPLIT = "ms (build + solve + check)"


def oracle_once(circuit, horizon):
    """Its time is the solver's alone: building scalar rows in Python is not held against it."""
    replay = Replay(circuit, *BLACKOUT)
    answer = Oracle(replay, horizon).solve(limit_s=60)
    outcome = "no plan"
    if answer.states:
        plan = plan_json(circuit, replay.state, answer.states)
        outcome = f"{plan['steps'][-1]['restored_kw']:.0f}" + ", fails" * bool(
            audit(circuit, plan, *BLACKOUT)
        )
    return answer.solver_s, (outcome, f"{'' if answer.optimal else 'over '}{answer.solver_s:.1f}")


def whole_horizons(card, trial):
    """Returns the oracle's seconds at horizon 7."""
    columns = ("Horizon", "kW", SPLIT, "Status", "Holds", "Oracle kW", "Oracle s", "Paper kW", "Paper s")
    card.table("Table II: the horizon solved once, with every step whole", *columns)
    seconds = {}
    for horizon, paper in TABLE_II.items():
        plan, found = trial.run(*BLACKOUT, whole=True, horizon=horizon)
        oracle_s, oracle = oracle_once(trial.circuit, horizon) if horizon <= 7 else (None, ("not run", ""))
        seconds[horizon] = plan.timing.total_s, oracle_s
        holds = card.holds(f"whole at horizon {horizon}", found)
        kw = plan.steps[-1].restored_kw
        card.row(horizon, f"{kw:.0f}", split_ms(plan.timing), plan.status, holds, *oracle, *paper)
        card.expect(horizon < 7 or round(kw) == 3370, f"whole at horizon {horizon} ends at 3,370 kW")
    planner_s, oracle_s = seconds[7]
    print(f"\nWhole at horizon 7: {oracle_s / planner_s:.0f} times faster than the oracle")
    card.expect(oracle_s >= 30 * planner_s, "whole at horizon 7 is 30 times faster than the oracle")
    return oracle_s


def rolling_horizons(card, trial, oracle_s):
    columns = ("Horizon", "kWh", "kW at step 9", f"Worst cycle, {SPLIT}", "All cycles, s", "Holds")
    card.table("Table IV: rolling for 9 steps", *columns, "Paper kWh", "Paper s")
    worst_s = {}
    for horizon, paper in TABLE_IV.items():
        plan, found = trial.run(*BLACKOUT, horizon=horizon, steps=9)
        worst_s[horizon] = worst_cycle(plan).total_s
        figures = (
            f"{plan.restored_kwh:.2f}",
            f"{plan.steps[-1].restored_kw:.0f}",
            split_ms(worst_cycle(plan)),
        )
        card.row(
            horizon, *figures, f"{plan.timing.total_s:.2f}", card.holds(f"rolling {horizon}", found), *paper
        )
        card.expect(plan.restored_kwh >= 369, f"rolling at horizon {horizon} restores 369 kWh")
    plan, cycles_s = oracle_rolled(trial.circuit, *BLACKOUT, horizon=3, steps=9, limit_s=60)
    figures = (f"{plan['restored_kwh']:.2f}", f"{plan['steps'][-1]['restored_kw']:.0f}")
    holds = card.holds("rolling oracle", audit(trial.circuit, plan, *BLACKOUT))
    card.row("3, oracle", *figures, f"{max(cycles_s) * 1e3:.0f}", f"{sum(cycles_s):.2f}", holds, *TABLE_IV[3])
    print(f"\nWorst cycle at horizon 7: {oracle_s / worst_s[7]:.0f} times faster than the oracle")
    card.expect(worst_s[7] < 1, "the worst cycle at horizon 7 is under 1 s")
    card.expect(oracle_s >= 100 * worst_s[7], "the worst cycle is 100 times faster than the oracle")


def random_sets(card, trial):
    card.table("Twenty random sets of faults", "Hold", "Restore nothing", f"Worst cycle, {SPLIT}")
    runs = [trial.run(*random_faults(trial.circuit, seed)) for seed in range(20)]
    held = [card.holds(f"random faults {seed}", found) for seed, (_, found) in enumerate(runs)]
    worst = max((worst_cycle(plan) for plan, _ in runs), key=lambda timing: timing.total_s)
    card.row(held.count("yes"), sum(not plan.restored_kwh for plan, _ in runs), split_ms(worst))


def sections(card, folder):
    card.table("Pickup of whole sections", "kWh in 9 steps", "kW at step 2", f"Worst cycle, {SPLIT}", "Holds")
    plan, found = timed_trial(paper_case(folder, control={"one_block_per_step": False}).site).run(
        *BLACKOUT, steps=9
    )
    kw = round(plan.steps[1].restored_kw)
    card.row(f"{plan.restored_kwh:.2f}", kw, split_ms(worst_cycle(plan)), card.holds("sections", found))
    card.expect(plan.restored_kwh >= 488 and kw == 3370, "sections restore 488 kWh, and 3,370 kW by step 2")


def linear_error(card, folder):
    card.table("Fig. 10: the linear flow against OpenDSS", "Load scale", "Worst pu", "Worst kVA", "Holds")
    for scale in (1.0, 1.1, 1.2, 1.3, 1.4, 1.5):
        trial = timed_trial(paper_case(folder, edits=f"set loadmult={scale}").site)
        plan, found = trial.run(*BLACKOUT, steps=9)
        pu, kva = trial.linear_errors(*BLACKOUT, plan)
        card.row(scale, f"{pu:.5f}", f"{kva:.1f}", card.holds(f"load scale {scale}", found))
        card.expect(pu <= 0.002 and kva <= 80, f"within 0.002 pu and 80 kVA at load scale {scale}")


def main():
    card, trial = Scorecard(), timed_trial(PAPER_SITE)
    trial.run(*BLACKOUT, steps=1)  # the first solve pays for imports
    rolling_horizons(card, trial, whole_horizons(card, trial))
    random_sets(card, trial)
    with tempfile.TemporaryDirectory() as folder:
        sections(card, Path(folder))
        linear_error(card, Path(folder))
    card.finish()


if __name__ == "__main__":
    main()
