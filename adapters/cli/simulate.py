"""`ssr simulate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ssr.adapters.cli.options import BrokerOption, SiteArgument, site_at

if TYPE_CHECKING:
    from ssr.config.scenario import Scenario
    from ssr.config.site import Site


def simulate(
    site: SiteArgument,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A scenario file or a bundled name. Default: a healthy feeder."),
    ] = None,
    broker: BrokerOption = None,
) -> None:
    """Play the field: obey commands and publish SCADA and AMI, with OpenDSS physics.

    Runs until interrupted. Exits 1 if any limit was broken.
    """
    import asyncio

    from ssr.adapters.logs import configure_logging
    from ssr.adapters.simulator.field import HEALTHY
    from ssr.config.scenario import load_scenario

    loaded = site_at(site, broker)
    script = HEALTHY if scenario is None else load_scenario(scenario)
    configure_logging()
    raise typer.Exit(1 if asyncio.run(_serve(loaded, script)) else 0)


async def _serve(site: "Site", scenario: "Scenario") -> int:
    """Run until a signal, and return the number of violations."""
    import asyncio
    import signal

    from ssr.adapters.clock import Clock
    from ssr.adapters.simulator.field import Field
    from ssr.adapters.simulator.logbook import Logbook
    from ssr.adapters.simulator.runner import Runner

    clock = Clock()
    with Field(site, scenario, clock.now()) as field:
        logbook = Logbook(field, site, scenario)
        runner = Runner(site, field, clock, logbook.write)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, runner.stop)
        await runner.run()
        logbook.close()
        return len(field.violations)
