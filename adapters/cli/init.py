"""`ssr init`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from config.errors import InputError


class PointMap(StrEnum):
    MAPPED = "mapped"
    SPARKPLUG = "sparkplug"


def init(
    model: Annotated[Path, typer.Argument(help="The OpenDSS model's entry file.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The site file.", show_default="NAME.toml, here"),
    ] = None,
    points: Annotated[
        PointMap | None, typer.Option(help="Also write a point map to fill in, for this kind of gateway.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that are already there.")] = False,
) -> None:
    """Write a commented site file for an OpenDSS model."""
    from adapters.cli.progress import working
    from adapters.intake.draft import open_model, site_name, site_text
    from adapters.mqtt.starter import starter_section, write_starter_map

    default = f"{site_name(model)}.toml"
    target = output / default if output and output.is_dir() else output or Path(default)
    point_map = target.with_name(f"{target.stem}-points.csv")
    if target.suffix.lower() != ".toml":
        raise InputError(f"{target}: a site file's name must end in .toml")
    for path in (target, point_map) if points else (target,):
        if path.exists() and not force:
            raise InputError(
                f"{path}: is already there; choose another with --output, or replace it with --force"
            )
    with working(f"Reading {model}"):
        draft = open_model(model)
    text = site_text(draft, target.parent)
    try:
        if points:
            write_starter_map(draft.feeder, points.value, point_map)
            text += "\n" + starter_section(points.value, point_map.name)
        target.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written: {error.strerror}; choose another with --output"
        ) from None
    typer.echo(f"Wrote {target}" + (f" and {point_map}" if points else ""))
    typer.echo(f"Next: ssr check {shlex.quote(str(target))}")
