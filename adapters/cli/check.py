"""`ssr check`."""

import json
from typing import Annotated

import typer

import ssr
from ssr.adapters.cli.options import JsonOption
from ssr.adapters.cli.progress import working


def check(
    site_or_model: Annotated[str, typer.Argument(help="A site file, a bundled case, or an OpenDSS model.")],
    as_json: JsonOption = False,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Also listen to this broker as the controller would: check each device, the flows, and that "
            "tags arrive. Sends no device command.",
        ),
    ] = None,
    listen: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="SECONDS", help="How long to listen.", show_default="stale_after_s, up to 60"
        ),
    ] = None,
) -> None:
    """Validate a site or a model, and report what the planner will work with.

    Exits 1 if the gateways that it listened to do not match the site.
    """
    from ssr.adapters.intake.report import REPORT_VERSION

    try:
        with working(f"Checking {site_or_model}"):
            report = ssr.check(site_or_model, broker=broker, listen=listen)
    except ssr.InputError as error:
        if as_json:
            typer.echo(
                json.dumps({"version": REPORT_VERSION, "ok": False, "errors": error.problems}, indent=2)
            )
        raise
    typer.echo(json.dumps(report, indent=2) if as_json else str(report))
    if not report.ok:
        raise typer.Exit(1)
