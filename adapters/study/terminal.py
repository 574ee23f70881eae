"""A study's summary, as text."""

import io
from collections import Counter
from collections.abc import Iterator

from rich import box
from rich.console import Console
from rich.table import Column, Table

from ssr.adapters.phrases import printable
from ssr.adapters.study.results import Findings

_SHOWN, _NOTES_SHOWN = 10, 5
_WIDTH = 110
_WHERE_ANY = {"transferred_kw": "Moved live kW", "crew_kw": "By crew kW", "relay_margin": "Relay margin"}
"""Columns that most sites have no use for."""


def summary(findings: Findings) -> str:
    console = Console(file=(text := io.StringIO()), width=_WIDTH, markup=False, emoji=False, highlight=False)
    console.print(_table(findings), "")
    for line in (*_worst(findings), *_conclusions(findings)):
        console.print(printable(line), soft_wrap=True)
    return text.getvalue().rstrip()


def _table(findings: Findings) -> Table:
    figures = {"unserved_kw": "Unserved kW", "stranded_kw": "Stranded kW"}
    figures |= {
        key: head for key, head in _WHERE_ANY.items() if any(getattr(o, key) for o in findings.planned)
    }
    table = Table(
        Column("Rank", justify="right"),
        Column("Faults", overflow="fold"),
        *(Column(heading, justify="right") for heading in figures.values()),
        "Limit",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for row in findings.records()[:_SHOWN]:
        cells = ("" if row[key] is None else f"{row[key]:,.{0 if 'kw' in key else 1}f}" for key in figures)
        limit = "FAILED" if row["status"] == "failed" else row["limit"]
        table.add_row(str(row["rank"]), printable(row["faults"]), *cells, limit)
    return table


def _worst(findings: Findings) -> Iterator[str]:
    for case, outcome in findings.rows[:_SHOWN]:
        name = " ".join(case.faults)
        if outcome.failed or (outcome.stranded_kw and outcome.limit != "no_path"):
            yield f"{name}: {outcome.reason}"
        if outcome.crew_kw:
            yield f"{name}: a crew could restore {outcome.crew_kw:,.0f} kW: {outcome.crew_actions}"


def _conclusions(findings: Findings) -> Iterator[str]:
    planned = findings.planned
    if findings.load_scale != 1:
        yield f"Planned for {findings.load_scale:g} times the model's load; the kW are given unscaled."
    if findings.failed:
        yield f"Cases that failed: {findings.failed}. Run it again to retry them."
    if not planned:
        return
    limits = ", ".join(f"{limit} {cases}" for limit, cases in findings.limits)
    stranding = f"Healthy load is stranded in {len(findings.stranding)} of {len(planned)} cases"
    yield f"{stranding} ({limits})." if limits else f"{stranding}."
    if moving := sum(outcome.transferred_kw > 0 for outcome in planned):
        yield f"Live load is moved to another feeder in {moving} of them."
    if crewed := sum(outcome.crew_kw > 0 for outcome in planned):
        yield f"A crew's switching would restore more in {crewed} of them."
    if margins := [
        (o.relay_margin, o.relay, " ".join(case.faults)) for case, o in findings.rows if o.relay_margin
    ]:
        margin, relay, faults = min(margins)
        yield f"The least fault current is {margin:.2f} times the pickup of {relay}, after {faults}."
    yield findings.horizon_advice
    notes = Counter(note for outcome in planned for note in outcome.notes)
    for note, cases in notes.most_common(_NOTES_SHOWN):
        yield f"Note, in {cases} of {len(planned)} cases: {note}"
    if len(notes) > _NOTES_SHOWN:
        yield f"The rows have {len(notes) - _NOTES_SHOWN:,} more notes."
