"""`ssr plan`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from ssr.adapters.cli.options import JsonOption, SiteArgument
from ssr.config.errors import InputError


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
        typer.Option(min=1, max=60, metavar="N", help="Steps planned ahead.", show_default="the site file's"),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=1, max=100_000, metavar="N", help="Steps to take.", show_default="until done"),
    ] = None,
    whole: Annotated[bool, typer.Option("--whole", help="Solve the horizon once, every step whole.")] = False,
    as_json: JsonOption = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the switching order.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained page.")] = None,
) -> None:
    """Plan a switching order offline, checking each step in OpenDSS."""
    from ssr.adapters.cli.progress import working
    from ssr.adapters.export import write_page, write_switching_order
    from ssr.adapters.order import order_lines
    from ssr.adapters.sites import open_site
    from ssr.config.forecast import read_forecast
    from ssr.formulation.feeder.site_binding import resolve_faults
    from ssr.formulation.planner import Planner
    from ssr.formulation.rolling import opening_state, roll

    if whole and steps and steps != (horizon or steps):
        raise InputError(f"--whole plans the {horizon} steps of --horizon, so --steps cannot be {steps}")
    with working(f"Reading {site}"):
        feeder, flow = open_site(site)
    faults = resolve_faults(feeder, fault or ())
    snapshot = opening_state(feeder, faults, start)
    if (solar := feeder.site.solar) and solar.forecast:
        snapshot = replace(snapshot, solar=read_forecast(solar.forecast).from_start())
    with working("Planning"):
        planner = Planner(feeder, flow)
        if whole:
            result = planner.plan(snapshot, horizon=horizon or steps, whole=True)
        else:
            result = roll(planner, snapshot, horizon=horizon, steps=steps)
    if csv:
        write_switching_order(result, csv)
    if html:
        from ssr.adapters.web.report import render_plan

        write_page(html, render_plan(feeder, result, faults))
    typer.echo(json.dumps(result.to_json(), indent=2) if as_json else "\n".join(order_lines(feeder, result)))
    if result.status in ("failed", "infeasible"):
        raise typer.Exit(1)
