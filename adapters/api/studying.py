"""`ssr.study`."""

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ssr.adapters.api.arguments import PathLike, file_path, scale_of_load, whole_number
from ssr.adapters.api.display import Record, framed

if TYPE_CHECKING:
    from ssr.adapters.study.results import Findings

_MAX_JOBS = 1024


class StudyRow(Record):
    """A row of `study.csv`. A case that failed has None for its figures."""

    rank: int
    faults: str
    substation: str
    status: str
    unserved_kw: float | None
    faulted_kw: float | None
    stranded_kw: float | None
    interrupted_kw: float | None
    limit: str
    reason: str


class StudyResult:
    """Printed, it is the summary. In a notebook it draws itself. Iterating gives its rows."""

    def __init__(self, findings: "Findings") -> None:
        self._findings = findings
        self.rows = list(map(StudyRow, findings.records()))
        """Worst first."""

    def __iter__(self) -> Iterator[StudyRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __str__(self) -> str:
        from ssr.adapters.study.terminal import summary

        return summary(self._findings)

    def __repr__(self) -> str:
        findings = self._findings
        return (
            f"<Study of {findings.feeder.site.name}: {len(self)} cases, {len(findings.stranding)} with load "
            f"stranded, {findings.failed} failed>"
        )

    def _repr_html_(self) -> str:
        from ssr.adapters.study.results import render_study

        return framed(render_study(self._findings), f"Study of {self._findings.feeder.site.name}")


def study(
    site: PathLike,
    faults: int = 1,
    *,
    cases: int | None = None,
    seed: int = 0,
    substation: bool = True,
    load_scale: float = 1.0,
    out: PathLike | None = None,
    restart: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> StudyResult:
    """Plan a fault in every block, and rank the cases by the load left unserved.

    The arguments are the options of `ssr study`, but with no `out` nothing is written or resumed.
    `progress` is called with the cases done and the cases in all, at the start and after each.
    Bad input raises `ssr.InputError`.
    """
    from ssr.adapters.opendss.compiling import thread_engine
    from ssr.adapters.sites import open_site
    from ssr.adapters.study.campaign import conduct
    from ssr.adapters.study.cases import choose_cases
    from ssr.adapters.study.local import cores

    faults = whole_number("faults, the number of blocks faulted at once", faults, 1, 1000)
    cases = None if cases is None else whole_number("cases", cases, 1, sys.maxsize)
    seed = whole_number("seed", seed, -(2**64), 2**64)
    jobs = cores() if jobs is None else whole_number("jobs", jobs, 1, _MAX_JOBS)
    load_scale = scale_of_load(load_scale)
    folder = None if out is None else file_path("out", out)

    feeder, _ = open_site(file_path("site", site), thread_engine())
    wanted = choose_cases(
        feeder, faults=faults, count=cases, seed=seed, substation=bool(substation), load_scale=load_scale
    )
    return StudyResult(
        conduct(feeder, wanted, folder, restart, scheduler or jobs, progress or (lambda *_: None))
    )
