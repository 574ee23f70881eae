"""The paper's case with network limits that bind, against the oracle's best plan that holds."""

import tempfile
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard, split_ms, timed_trial, worst_cycle
from tests.reference.audit import audit
from tests.reference.best import oracle_rolled
from tests.reference.trials import NEAR, PAPER_FAULTS, PAPER_SITE, TIGHT_LIMITS, paper_case

BLACKOUT = (PAPER_FAULTS, "blackout")


def main():
    card = Scorecard()
    usual = timed_trial(PAPER_SITE).run(*BLACKOUT, steps=9)[0].to_json()
    columns = ("Limit", "Usual plan holds", "kWh", "Final kW", "Holds", "Worst cycle, ms", "Oracle kWh")
    card.table("Nine steps; the oracle rolls at horizon 3", *columns, "Oracle final kW")
    with tempfile.TemporaryDirectory() as folder:
        for name, changes in TIGHT_LIMITS.items():
            trial = timed_trial(paper_case(Path(folder), **changes).site)
            binds = audit(trial.circuit, usual, *BLACKOUT)
            plan, found = trial.run(*BLACKOUT, steps=9)
            best, _ = oracle_rolled(trial.circuit, *BLACKOUT, horizon=3, steps=9, free=True, limit_s=5)
            card.row(
                name,
                "no" if binds else "yes",
                f"{plan.restored_kwh:.2f}",
                f"{plan.steps[-1].restored_kw:.0f}",
                card.holds(name, found),
                split_ms(worst_cycle(plan)),
                f"{best['restored_kwh']:.2f}",
                f"{best['steps'][-1]['restored_kw']:.0f}",
            )
            card.expect(binds, f"{name}: the limit binds")
            card.expect(plan.restored_kwh >= NEAR * best["restored_kwh"], f"{name}: as much as the oracle")
    card.finish()


if __name__ == "__main__":
    main()
