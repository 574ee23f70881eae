"""`ssr demo`."""

from importlib.util import find_spec
from typing import Annotated

import typer

from ssr.config.errors import InputError


def demo(
    site: Annotated[
        str | None,
        typer.Argument(help="A site file, or the name of a bundled case.", show_default="ieee123"),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A scenario file or a bundled name.", show_default="the site's"),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve the live page; port 0 is any that is free."),
    ] = None,
) -> None:
    """Run a broker, the simulator and the controller together, with time compressed.

    Exits 0 once restoration is complete with no limit broken.
    """
    if find_spec("amqtt") is None:
        raise InputError('the demo needs its embedded broker: pip install "ssr-controller[demo]"')

    import asyncio
    import io

    from rich.console import Console

    from ssr.adapters.demo.broker import BrokerError
    from ssr.adapters.demo.plot import choose
    from ssr.adapters.demo.screen import Screen
    from ssr.adapters.demo.show import Show
    from ssr.adapters.journal.format import JournalError
    from ssr.adapters.logs import configure_logging
    from ssr.adapters.web.address import parse_address
    from ssr.adapters.worker.supervisor import WorkerError

    address = parse_address(http) if http else None
    loaded, script = choose(site, scenario)
    screen = Screen(Console(highlight=False))
    about = "An outage chosen from its layout" if script is None else script.description or script.source
    screen.say(f"{loaded.name}: {about}", "bold")
    errors = io.StringIO()
    configure_logging("error", errors)
    try:
        failure = asyncio.run(Show(loaded, script, screen, address).run())
    except (BrokerError, JournalError, WorkerError) as error:
        failure = str(error)
    if failure:
        typer.echo(f"{errors.getvalue()}error: {failure}", err=True)
        raise typer.Exit(1)
