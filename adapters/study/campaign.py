"""A study from start to end: resume it, plan what is left, and write the findings."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from ssr.adapters.export import write_page
from ssr.adapters.outputs import check_outputs
from ssr.adapters.study.bundle import pack
from ssr.adapters.study.cases import Case, ranked
from ssr.adapters.study.cluster import run_on_cluster
from ssr.adapters.study.local import run_locally
from ssr.adapters.study.results import Findings, render_study, write_rows
from ssr.adapters.study.store import open_store
from ssr.adapters.study.task import run_case
from ssr.config.errors import InputError
from ssr.formulation.feeder.feeder import Feeder

STORE, TABLE, PAGE = "results.sqlite", "study.csv", "study.html"


def conduct(
    feeder: Feeder,
    cases: Sequence[Case],
    out: Path | None,
    restart: bool,
    workers: int | str,
    progress: Callable[[int, int], object],
) -> Findings:
    """`workers` is a number of processes here, or the address of a Dask scheduler."""
    if out:
        _make_folder(out)
        check_outputs(feeder, out / TABLE, out / PAGE)
    bundle = pack(feeder)
    with open_store(out / STORE if out else None, bundle, restart=restart) as store:
        done = store.finished()
        left = [case for case in cases if case not in done]
        progress(len(cases) - len(left), len(cases))
        if isinstance(workers, int):
            rows = run_locally(partial(run_case, bundle), left, workers)
        else:
            rows = run_on_cluster(workers, bundle, left)
        with closing(rows):
            for count, (case, outcome) in enumerate(rows if left else (), len(cases) - len(left) + 1):
                store.keep(case, outcome)
                done[case] = outcome
                progress(count, len(cases))
    findings = Findings(feeder, ranked((case, done[case]) for case in cases))
    if out:
        write_rows(findings, out / TABLE)
        write_page(out / PAGE, render_study(findings))
    return findings


def _make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be made a folder: {error.strerror}") from error
