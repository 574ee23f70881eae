"""A sign of life during long work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

_LINE_EVERY_S = 5


@contextmanager
def working(text: str) -> Iterator[None]:
    """A spinner and a clock on standard error, if that is a terminal. They leave no trace."""
    console = Console(stderr=True)
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        progress.add_task(text)
        yield


@contextmanager
def counting() -> Iterator[Callable[[int, int], None]]:
    """For a study's cases done, of all: a bar on a terminal, and a line now and then in a log."""
    console = Console(stderr=True, highlight=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        said = time.monotonic()

        def show(done: int, total: int) -> None:
            nonlocal said
            if not progress.task_ids:
                console.print(
                    f"Resuming: {done} of {total} cases are done" if done else f"Cases to plan: {total}"
                )
                progress.add_task("", total=total, completed=done)
            elif not console.is_terminal and time.monotonic() - said >= _LINE_EVERY_S:
                console.print(f"{done} of {total} cases done")
                said = time.monotonic()
            progress.update(progress.task_ids[0], completed=done)

        yield show
