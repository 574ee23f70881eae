"""The paper's case with cold load, and with every feature on."""

import tempfile
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard, split_ms, timed_trial, worst_cycle
from tests.reference.trials import DECAYING, everything_on, paper_case


def main():
    card = Scorecard()
    card.table(
        "Rolling until nothing more can be restored", "Case", "Steps", "Final kW", "Worst cycle, ms", "Holds"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, case, least_kw in (
            ("Factor 2, held", paper_case(folder, "held", cold_load={"factor": 2}), 3100),
            ("Factor 2, decaying", paper_case(folder, "decaying", cold_load=DECAYING), 3370),
            ("Everything on", everything_on(folder), 3100),
        ):
            trial = timed_trial(case.site)
            trial.run(case.faults, case.start, steps=1)  # the first solve pays for imports
            plan, found = trial.run(case.faults, case.start)
            kw, worst = round(plan.steps[-1].restored_kw), worst_cycle(plan)
            card.row(title, len(plan.steps), kw, split_ms(worst), card.holds(title, found))
            card.expect(kw >= least_kw, f"{title}: ends at {least_kw} kW or more")
            card.expect(worst.total_s < 1, f"{title}: the worst cycle is under 1 s")
    card.finish()


if __name__ == "__main__":
    main()
