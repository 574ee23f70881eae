"""The slowest cycles known, each against an easy one on the 9500-node feeder in the same run.

python -m tests.benchmarks.bench_hard_cycles [all]

With `all`, also a fault in each block of the 9500-node feeder, with live transfers off and on.
"""

import statistics
import sys
import tempfile
import tomllib
from pathlib import Path

from ssr.formulation.rolling import opening_state, roll
from tests.benchmarks.scorecard import Scorecard, split_ms, worst_cycle
from tests.needs import REFERENCE, ROOT
from tests.reference.feeders import write_site
from tests.reference.trials import Trial

LARGE = REFERENCE / "cases" / "ieee9500.toml"
EASY = "line.ln5710794-3"
MOST_RATIO = 12


def every_line_a_switch(folder):
    model = REFERENCE / "feeders" / "ieee8500" / "Master-unbal.dss"
    feeder = {"model": str(model), "switches": ["line.ln*", "line.*_sw"]}
    return write_site(folder / "ieee8500.toml", {"version": 1, "name": "ieee8500", "feeder": feeder})


def with_live_transfers(folder):
    site = tomllib.loads(LARGE.read_text())
    site["feeder"]["model"] = str(LARGE.parent / site["feeder"]["model"])
    site["control"]["live_transfers"] = True
    return write_site(folder / "live.toml", site)


def hard_cycles(card, folder):
    trial = Trial(LARGE)
    easy_s = statistics.median(worst_cycle(trial.run([EASY], "normal")[0]).total_s for _ in range(3))
    card.table("Processor time", "Case", "kW", "Worst cycle, ms (build + solve + check)", "Ratio", "Holds")
    card.row(f"`ieee9500`, `{EASY}`", "", f"{easy_s * 1e3:.0f}", 1, "")
    for site, fault, least_kw, most_s in (
        (LARGE, "bus.hvmv69s1s2_1", 12236, 2),
        (LARGE, "bus.hvmv69sub2_lnb", 12236, 2),
        (ROOT / "tests" / "cases" / "baran33.toml", "bus.b3", 2435, 1),
        (every_line_a_switch(folder), EASY, 0, 2),
    ):
        trial = trial if site == LARGE else Trial(site)
        plan, found = trial.run([fault], "normal")
        name, worst, kw = f"`{site.stem}`, `{fault}`", worst_cycle(plan), plan.steps[-1].restored_kw
        card.row(name, f"{kw:.0f}", split_ms(worst), f"{worst.total_s / easy_s:.1f}", card.holds(name, found))
        card.expect(kw >= least_kw, f"{name}: restores {least_kw} kW")
        card.expect(worst.total_s <= most_s, f"{name}: within {most_s} s")
        card.expect(worst.total_s <= MOST_RATIO * easy_s, f"{name}: within {MOST_RATIO} easy cycles")


def every_block(card, folder):
    card.table("A fault in each block", "Live transfers", "Mean kW", "Median, ms", "Worst, ms", "At")
    for name, site in (("off", LARGE), ("on", with_live_transfers(folder))):
        trial = Trial(site)
        faults = [block.name for block in trial.feeder.blocks]
        plans = {f: roll(trial.planner, opening_state(trial.feeder, [f], "normal")) for f in faults}
        cycles = {fault: worst_cycle(plan) for fault, plan in plans.items()}
        slowest = max(cycles, key=lambda fault: cycles[fault].total_s)
        mean_kw = statistics.mean(plan.steps[-1].restored_kw for plan in plans.values())
        median_s = statistics.median(cycle.total_s for cycle in cycles.values())
        card.row(name, f"{mean_kw:.0f}", f"{median_s * 1e3:.0f}", split_ms(cycles[slowest]), f"`{slowest}`")
        card.expect(all(plan.status != "failed" for plan in plans.values()), f"transfers {name}: none fails")
        card.expect(cycles[slowest].total_s < 3, f"transfers {name}: the worst cycle is under 3 s")


def main():
    if not LARGE.exists():
        sys.exit(f"needs {LARGE}: set SSR_REFERENCE_DIR")
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        hard_cycles(card, Path(folder))
        if sys.argv[1:] == ["all"]:
            every_block(card, Path(folder))
    card.finish()


if __name__ == "__main__":
    main()
