"""A study's progress and summary on the terminal."""

import time
from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Column, Table

from ssr.adapters.study.cases import Row
from ssr.adapters.study.results import Findings

_SHOWN = 10
_LINE_EVERY_S = 5


def with_progress(rows: Iterable[Row], done: int, total: int) -> Iterator[Row]:
    """A bar on a terminal, and a line now and then in a log."""
    console = Console(stderr=True, highlight=False)
    console.print(f"Resuming: {done} of {total} cases are done" if done else f"Cases to plan: {total}")
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        bar, said = progress.add_task("", total=total, completed=done), time.monotonic()
        for count, row in enumerate(rows, done + 1):
            yield row
            progress.advance(bar)
            if not console.is_terminal and time.monotonic() - said >= _LINE_EVERY_S:
                console.print(f"{count} of {total} cases done")
                said = time.monotonic()


def summarise(findings: Findings) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    table = Table(
        Column("Rank", justify="right"),
        Column("Faults", overflow="fold"),
        Column("Unserved kW", justify="right"),
        Column("Stranded kW", justify="right"),
        "Limit",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for rank, (case, outcome) in enumerate(findings.rows[:_SHOWN], 1):
        figures = (f"{outcome.unserved_kw:,.0f}", f"{outcome.stranded_kw:,.0f}", outcome.limit)
        table.add_row(str(rank), " ".join(case.faults), *(("", "", "FAILED") if outcome.failed else figures))
    console.print(table, "")
    for case, outcome in findings.rows[:_SHOWN]:
        if outcome.failed or (outcome.stranded_kw and outcome.limit != "no_path"):
            console.print(f"{' '.join(case.faults)}: {outcome.reason}")
    if findings.failed:
        console.print(f"Cases that failed: {findings.failed}. Run it again to retry them.")
    if findings.planned:
        limits = ", ".join(f"{limit} {cases}" for limit, cases in findings.limits)
        stranding = f"Healthy load is stranded in {len(findings.stranding)} of {len(findings.planned)} cases"
        console.print(f"{stranding} ({limits})." if limits else f"{stranding}.")
        console.print(findings.horizon_advice)
