"""`ssr plan`."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

import ssr
from ssr.adapters.api.planning import MAX_HORIZON, MAX_STEPS
from ssr.adapters.cli.options import JsonOption, LoadScaleOption, SiteArgument
from ssr.adapters.cli.progress import working


def plan(
    site: SiteArgument,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="ELEMENT", help="A faulted line, bus, load or unit. Repeatable."),
    ] = None,
    start: Annotated[
        Literal["normal", "blackout"],
        typer.Option(help="Just after protection has acted, or with everything open.", case_sensitive=False),
    ] = "normal",
    horizon: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_HORIZON, metavar="N", help="Steps planned ahead.", show_default="the site file's"
        ),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_STEPS, metavar="N", help="Steps to take.", show_default="until done"),
    ] = None,
    whole: Annotated[bool, typer.Option("--whole", help="Solve the horizon once, every step whole.")] = False,
    load_scale: LoadScaleOption = 1.0,
    as_json: JsonOption = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the switching order.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained page.")] = None,
) -> None:
    """Plan a switching order offline, checking each step in OpenDSS.

    Exits 1 if the plan is infeasible, or failed.
    """
    with working(f"Planning {site}"):
        result = ssr.plan(
            site,
            fault or (),
            start,
            horizon=horizon,
            steps=steps,
            whole=whole,
            load_scale=load_scale,
            csv=csv,
            html=html,
        )
    typer.echo(json.dumps(result.to_dict(), indent=2) if as_json else str(result))
    if result.status in ("failed", "infeasible"):
        raise typer.Exit(1)
