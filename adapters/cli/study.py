"""`ssr study`."""

from pathlib import Path
from typing import Annotated

import typer

import ssr
from ssr.adapters.cli.options import LoadScaleOption, SiteArgument
from ssr.adapters.cli.progress import counting
from ssr.config.loading import load_site


def study(
    site: SiteArgument,
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="How many blocks are faulted at once.")] = 1,
    cases: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Plan this many random cases.", show_default="all")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Chooses the random cases.")] = 0,
    substation: Annotated[bool, typer.Option(help="Whether the grid is there.")] = True,
    load_scale: LoadScaleOption = 1.0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the CSV and the page.", show_default="NAME-study"),
    ] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Discard the results in that folder.")] = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes.", show_default="one a core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Plan a fault in every block, and rank them by the load left unserved. Run it again to resume.

    Exits 1 if a case failed, or the study was interrupted.
    """
    from ssr.adapters.study.campaign import PAGE, TABLE
    from ssr.adapters.study.cluster import ClusterError

    out = out or Path(f"{load_site(site).name}-study")
    try:
        with counting() as progress:
            result = ssr.study(
                site,
                faults,
                cases=cases,
                seed=seed,
                substation=substation,
                load_scale=load_scale,
                out=out,
                restart=restart,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
            )
    except (KeyboardInterrupt, ClusterError) as error:
        cause = str(error) or "interrupted"
        typer.echo(f"error: {cause}; what is done is kept in {out}: run it again to go on", err=True)
        raise typer.Exit(1) from None
    typer.echo(f"{result}\nWrote {out / TABLE} and {out / PAGE}")
    if any(row.status == "failed" for row in result.rows):
        raise typer.Exit(1)
