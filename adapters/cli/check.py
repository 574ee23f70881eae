"""`ssr check`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ssr.adapters.cli.options import JsonOption
from ssr.config.errors import InputError
from ssr.config.loading import salvage_site, site_path
from ssr.config.site import Site
from ssr.config.text import read_text

if TYPE_CHECKING:
    from ssr.formulation.feeder.feeder import Feeder
    from ssr.formulation.state.operating_point import PowerFlow


def check(
    site_or_model: Annotated[str, typer.Argument(help="A site file, a bundled case, or an OpenDSS model.")],
    as_json: JsonOption = False,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Also listen to this broker, and report on each device. Sends no device command.",
        ),
    ] = None,
    listen: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="SECONDS", help="How long to listen.", show_default="stale_after_s, up to 60"
        ),
    ] = None,
) -> None:
    """Validate a site or a model, and report what the planner will work with."""
    from ssr.adapters.cli.progress import working
    from ssr.adapters.intake.report import REPORT_VERSION, report_lines, survey
    from ssr.adapters.mqtt.commissioning import commission

    try:
        with working(f"Reading {site_or_model}"):
            feeder, flow, remarks = _open(site_or_model)
    except InputError as error:
        if as_json:
            typer.echo(
                json.dumps({"version": REPORT_VERSION, "ok": False, "errors": error.problems}, indent=2)
            )
        raise
    with working("Comparing the linear flow with OpenDSS"):
        report = survey(feeder, flow, remarks["warnings"]) | {"gateway": remarks["gateway"]}
    lines = list(report_lines(report))
    if broker is not None or listen is not None:
        with working("Listening to the broker"):
            findings = commission(feeder, broker, listen)
        report |= {"ok": findings.ok, "commissioning": findings.to_json()}
        lines += ["", *findings.lines()]
    typer.echo(json.dumps(report, indent=2) if as_json else "\n".join(lines))
    if not report["ok"]:
        raise typer.Exit(1)


def _is_model(path: Path) -> bool:
    if path.suffix.lower() in (".dss", ".toml") or not path.is_file():
        return path.suffix.lower() == ".dss"
    return "[feeder]" not in read_text(path)


def _open(site_or_model: str) -> "tuple[Feeder, PowerFlow, dict[str, list[str]]]":
    """A mistyped key does not hide the errors that only the model can show."""
    from ssr.adapters.intake.draft import open_model
    from ssr.adapters.mqtt.codecs import check_gateway
    from ssr.adapters.sites import open_site
    from ssr.config.forecast import read_forecast

    if _is_model(Path(site_or_model)):
        draft = open_model(Path(site_or_model))
        left_out = [f"{name}: is not taken as remote, since {why}" for name, why in draft.left_out.items()]
        return draft.feeder, draft.flow, {"warnings": left_out, "gateway": []}
    site, problems = salvage_site(site_path(site_or_model))
    if site.solar and site.solar.forecast:
        try:
            read_forecast(site.solar.forecast)
        except InputError as error:
            problems += error.problems
    try:
        feeder, flow = open_site(site)
        gateway = check_gateway(feeder)
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    if problems:
        raise InputError(*problems)
    return feeder, flow, {"warnings": list(_credentials(site)), "gateway": gateway}


def _credentials(site: Site) -> Iterator[str]:
    """Only a warning: a site is often checked by a user, or on a machine, that cannot read the secrets."""
    from ssr.adapters.mqtt.credentials import load_credentials

    try:
        load_credentials(site.broker)
    except InputError as error:
        yield from error.problems
