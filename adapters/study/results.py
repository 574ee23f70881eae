"""A finished study: its conclusions, its CSV and its page."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssr.adapters.export import write_csv
from ssr.adapters.study.cases import Outcome, Row
from ssr.adapters.web.diagram import Diagram, Frame, Look
from ssr.adapters.web.rendering import render
from ssr.adapters.web.state import State
from ssr.formulation.feeder.feeder import Feeder

_FIGURES = ("unserved_kw", "faulted_kw", "stranded_kw", "interrupted_kw", "steps", "actions", "horizon")
_MEANS = ("ties", "transferred_kw", "crew_kw", "crew_actions", "relay", "relay_margin")
COLUMNS = (
    "rank",
    "faults",
    "substation",
    "status",
    *_FIGURES,
    "limit",
    "reason",
    "load_scale",
    *_MEANS,
    "notes",
)
PAGE_ROWS = 2000
_BANDS = (0.5, 0.85, 1.0)
"""Shares of the cases that lose load. In equal spans of kW, only a lost substation would stand out."""
_NUMBERED = 10


@dataclass(frozen=True)
class Findings:
    feeder: Feeder
    rows: Sequence[Row]
    """Ranked."""

    @property
    def planned(self) -> list[Outcome]:
        return [outcome for _, outcome in self.rows if not outcome.failed]

    @property
    def failed(self) -> int:
        return len(self.rows) - len(self.planned)

    @property
    def stranding(self) -> list[Outcome]:
        """The cases that the feeder cannot fully recover from."""
        return [outcome for outcome in self.planned if outcome.stranded_kw > 0]

    @property
    def limits(self) -> list[tuple[str, int]]:
        return Counter(outcome.limit for outcome in self.stranding).most_common()

    @property
    def horizons(self) -> list[tuple[int, int]]:
        return sorted(Counter(outcome.horizon for outcome in self.planned).items())

    @property
    def horizon_advice(self) -> str:
        enough, set_to = self.horizons[-1][0], self.feeder.site.control.horizon
        if enough <= set_to:
            return f"No case needs a horizon above {enough}; control.horizon is {set_to}."
        short = sum(cases for horizon, cases in self.horizons if horizon > set_to)
        return f"control.horizon = {set_to} is too short for {short} of the cases; raise it to {enough}."

    @property
    def load_scale(self) -> float:
        return self.rows[0][0].load_scale

    def records(self) -> list[dict[str, Any]]:
        """By `COLUMNS`. A failed case has no figures: a zero would read as all load restored."""
        records = []
        for rank, (case, outcome) in enumerate(self.rows, 1):
            figures = {name: None if outcome.failed else getattr(outcome, name) for name in _FIGURES + _MEANS}
            cells = figures | {
                "rank": rank,
                "faults": " ".join(case.faults),
                "substation": "live" if case.substation else "lost",
                "load_scale": case.load_scale,
                "status": outcome.status,
                "limit": outcome.limit,
                "reason": outcome.reason,
                "notes": "; ".join(outcome.notes),
            }
            records.append({name: cells[name] for name in COLUMNS})
        return records


def write_rows(findings: Findings, path: Path) -> None:
    write_csv(path, COLUMNS, (list(record.values()) for record in findings.records()))


def _bands(findings: Findings) -> list[float]:
    """The most kW in each."""
    lost = sorted(outcome.unserved_kw for outcome in findings.planned if outcome.unserved_kw > 0)
    return sorted({lost[int(share * (len(lost) - 1))] for share in _BANDS}) if lost else []


def _heat(diagram: Diagram, rows: Sequence[Row], bands: Sequence[float]) -> Frame:
    """The normal configuration, with each block drawn by the worst case that has a fault in it."""
    feeder = diagram.feeder
    blocks = [Look("dead", "not studied")] * len(feeder.blocks)
    for rank, (case, outcome) in reversed(list(enumerate(rows, 1))):
        kw = outcome.unserved_kw
        band = 1 + bisect_left(bands, kw) if kw > 0 else 0
        look = Look(
            f"heat-{band}",
            f"rank {rank}: {kw:,.0f} kW unserved",
            str(rank) if kw and rank <= _NUMBERED else "",
        )
        for name in case.faults:
            blocks[feeder.block_of[name]] = Look("doubt", "its case failed") if outcome.failed else look
    closed = {name for name, switch in feeder.switches.items() if switch.normally_closed}
    grid = {block: name for name, block in feeder.substations.items() if rows[0][0].substation}
    frame = diagram.frame(State(grid, closed, {}, (), 0.0))
    return frame._replace(blocks=blocks, sources=[look._replace(island="") for look in frame.sources])


def render_study(findings: Findings) -> str:
    diagram = Diagram(findings.feeder)
    bands = _bands(findings)
    return render(
        "study.html",
        site=findings.feeder.site.name,
        findings=findings,
        rows=findings.rows[:PAGE_ROWS],
        diagram=diagram,
        frames=[_heat(diagram, findings.rows, bands)],
        worst_kw=max(bands, default=0.0),
        total_kw=sum(block.load_kw for block in findings.feeder.blocks),
        bands=bands,
    )
