"""`ssr init`."""

import os
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ssr.config.errors import InputError


class PointMap(StrEnum):
    MAPPED = "mapped"
    SPARKPLUG = "sparkplug"


def init(
    model: Annotated[
        Path, typer.Argument(help="The OpenDSS model's entry file; or with --points, a site file.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The file to write.", show_default="NAME.toml, here"
        ),
    ] = None,
    points: Annotated[
        PointMap | None,
        typer.Option(help="Write a point map to fill in, for this kind of gateway.", case_sensitive=False),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that are already there.")] = False,
) -> None:
    """Write a commented site file for an OpenDSS model, or a point map for a site file."""
    if model.suffix.lower() != ".toml":
        return _draft_site(model, output, points, force)
    if points is None:
        raise InputError(f"{model}: is a site file already; to write a point map for it, add --points")
    return _draft_map(model, output, points, force)


def _draft_site(model: Path, output: Path | None, points: PointMap | None, force: bool) -> None:
    from ssr.adapters.cli.progress import working
    from ssr.adapters.intake.draft import open_model, site_name, site_text
    from ssr.adapters.mqtt.starter import starter_section, write_starter_map
    from ssr.adapters.outputs import check_outputs, write_file

    default = f"{site_name(model)}.toml"
    target = output / default if output and output.is_dir() else output or Path(default)
    point_map = _map_beside(target)
    if target.suffix.lower() != ".toml":
        raise InputError(f"{target}: a site file's name must end in .toml")
    for path in (target, point_map) if points else (target,):
        _spare(path, force)
    with working(f"Reading {model}"):
        draft = open_model(model)
    check_outputs(draft.feeder, target, point_map if points else None)
    text = site_text(draft, target.parent)
    if points:
        write_starter_map(draft.feeder, points.value, point_map)
        text += "\n" + starter_section(points.value, point_map.name)
    write_file(target, text.encode(errors="backslashreplace"))
    typer.echo(f"Wrote {target}" + (f" and {point_map}" if points else ""))
    if draft.left_out:
        typer.echo(f"It leaves out {len(draft.left_out):,} of the model's switches, and says why")
    typer.echo(f"Next: ssr check {shlex.quote(str(target))}")


def _draft_map(site_file: Path, output: Path | None, points: PointMap, force: bool) -> None:
    """The site file is the user's own by now, so it is left as it is."""
    from ssr.adapters.cli.progress import working
    from ssr.adapters.mqtt.starter import starter_section, write_starter_map
    from ssr.adapters.outputs import check_outputs
    from ssr.adapters.sites import open_site
    from ssr.config.gateway import Gateway
    from ssr.config.loading import load_site

    default = _map_beside(site_file)
    target = output / default.name if output and output.is_dir() else output or default
    if target.suffix.lower() != ".csv":
        raise InputError(f"{target}: a point map's name must end in .csv")
    _spare(target, force)
    with working(f"Reading {site_file}"):
        # The map that the site names now is not read, so --force may replace it.
        feeder, _ = open_site(load_site(site_file).model_copy(update={"gateway": Gateway()}))
    check_outputs(feeder, target)
    write_starter_map(feeder, points.value, target)
    typer.echo(f"Wrote {target}. To use it, end {site_file} with:\n")
    typer.echo(starter_section(points.value, os.path.relpath(target, site_file.parent)), nl=False)


def _map_beside(site_file: Path) -> Path:
    return site_file.with_name(f"{site_file.stem}-points.csv")


def _spare(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise InputError(
            f"{path}: is already there; choose another with --output, or replace it with --force"
        )
