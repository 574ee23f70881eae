"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ssr.config.loading import load_site
from ssr.config.site import Site

SiteArgument = Annotated[str, typer.Argument(help="A site file, or the name of a bundled case.")]
BrokerOption = Annotated[
    str | None,
    typer.Option(metavar="URL", help="mqtt://host:port or mqtts://host:port", show_default="the site file's"),
]
StateDirOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The journal's folder.",
        show_default="$STATE_DIRECTORY, or ~/.local/state/ssr/NAME",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
LoadScaleOption = Annotated[
    float, typer.Option(metavar="X", help="Multiply every load by this, for a heavy or a light day.")
]


def site_at(site: str, broker: str | None) -> Site:
    loaded = load_site(site)
    return loaded.model_copy(update={"broker": loaded.broker.at(broker)})
