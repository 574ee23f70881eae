"""`ssr study`."""

from pathlib import Path
from typing import Annotated

import typer


def study(
    site: Annotated[str, typer.Argument(help="A site file, or the name of a bundled case.")],
    faults: Annotated[int, typer.Option(min=1, help="How many blocks are faulted at once.")] = 1,
    cases: Annotated[
        int | None, typer.Option(min=1, help="Plan this many random cases.", show_default="all")
    ] = None,
    seed: Annotated[int, typer.Option(help="Chooses the random cases.")] = 0,
    substation: Annotated[bool, typer.Option(help="Whether the grid is there.")] = True,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the CSV and the page.", show_default="NAME-study"),
    ] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Discard the results in that folder.")] = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes.", show_default="one a core")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Plan a fault in every block, and rank them by the load left unserved. Run it again to resume."""
    from functools import partial

    from ssr.adapters.export import write_page
    from ssr.adapters.sites import open_site
    from ssr.adapters.study import terminal
    from ssr.adapters.study.bundle import pack
    from ssr.adapters.study.cases import choose_cases, ranked
    from ssr.adapters.study.cluster import ClusterError, run_on_cluster
    from ssr.adapters.study.local import cores, run_locally
    from ssr.adapters.study.results import Findings, render_study, write_rows
    from ssr.adapters.study.store import open_store
    from ssr.adapters.study.task import run_case

    feeder, _ = open_site(site)
    wanted = choose_cases(feeder, faults=faults, count=cases, seed=seed, substation=substation)
    bundle = pack(feeder.site)
    out = out or Path(f"{feeder.site.name}-study")
    with open_store(out / "results.sqlite", bundle.fingerprint, restart=restart) as store:
        done = store.finished()
        left = [case for case in wanted if case not in done]
        if scheduler and left:
            rows = run_on_cluster(scheduler, bundle, left)
        else:
            rows = run_locally(partial(run_case, bundle), left, jobs or cores())
        try:
            for case, outcome in terminal.with_progress(rows, len(wanted) - len(left), len(wanted)):
                store.keep(case, outcome)
                done[case] = outcome
        except (KeyboardInterrupt, ClusterError) as error:
            cause = str(error) or "interrupted"
            typer.echo(f"error: {cause}; what is done is kept in {out}: run it again to go on", err=True)
            raise typer.Exit(1) from None
        finally:
            rows.close()
    findings = Findings(feeder, ranked((case, done[case]) for case in wanted))
    write_rows(findings, out / "study.csv")
    write_page(out / "study.html", render_study(findings))
    terminal.summarise(findings)
    typer.echo(f"Wrote {out / 'study.csv'} and {out / 'study.html'}")
    if not findings.planned:
        raise typer.Exit(1)
