"""Transfers in closed loop, with true load from 0.5 to 1.5 times the model's, by what the field reports.

`python -m tests.benchmarks.bench_measured_flows FIRST LAST` runs other networks.
"""

import sys
import tempfile
from pathlib import Path

from tests.benchmarks.scorecard import Scorecard
from tests.simulation.measured import Network

SEEDS = range(200)
TOLERANCE = 0.02
RUNS = (
    ("truth", 0),
    ("every switch", 0),
    ("amps alone", 0),
    ("head alone", 0),
    ("no flows", 0),
    ("every switch", 0.1),
)
"""What the controller knows, and `load_margin`. With none, any shortfall is the estimate's."""


def compare(card, seeds, solar):
    results = {run: [] for run in RUNS}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            network = Network(seed, Path(folder), solar)
            for run in RUNS:
                results[run].append(network.transfer(*run))
        told, measured = (results[run][-1] for run in RUNS[:2])
        if (
            measured.worst_loading > 1 + TOLERANCE
            or measured.restored_kw < (1 - TOLERANCE) * told.restored_kw
        ):
            print(
                f"network {seed}: {measured}, against {told.restored_kw:.0f} kW", file=sys.stderr, flush=True
            )
    title = f"{len(seeds)} networks" + ", with rooftop solar hiding a third of the load" * solar
    card.table(
        title,
        "Known",
        "Margin",
        "Over a rating by 2 %",
        "Worst loading",
        "Restored, of the truth's",
        "2 % short",
    )
    told = results[RUNS[0]]
    for (knows, margin), transfers in results.items():
        over = sum(one.worst_loading > 1 + TOLERANCE for one in transfers)
        share = sum(one.restored_kw for one in transfers) / sum(one.restored_kw for one in told)
        short = sum(
            one.restored_kw < (1 - TOLERANCE) * best.restored_kw
            for one, best in zip(transfers, told, strict=True)
        )
        card.row(
            knows, margin, over, f"{max(one.worst_loading for one in transfers):.0%}", f"{share:.1%}", short
        )
        card.expect(not any(one.breaches for one in transfers), f"{title}, {knows}: no unsafe command")
        if (knows, margin) == RUNS[1]:
            card.expect(not over, f"{title}: no true current passes its rating by over 2 %")
            card.expect(share >= 1 - TOLERANCE, f"{title}: the load restored is within 2 % of the truth's")


def main(seeds):
    card = Scorecard()
    for solar in (False, True):
        compare(card, seeds, solar)
    card.finish()


if __name__ == "__main__":
    main(range(int(sys.argv[1]), int(sys.argv[2]) + 1) if sys.argv[1:] else SEEDS)
