"""`ssr run`."""

import asyncio
import signal
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ssr.adapters.cli.options import BrokerOption, SiteArgument, StateDirOption, site_at
from ssr.config.errors import InputError
from ssr.config.site import Mode

if TYPE_CHECKING:
    from ssr.adapters.daemon.service import Daemon

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run(
    site: SiteArgument,
    broker: BrokerOption = None,
    mode: Annotated[
        Mode | None,
        typer.Option(
            help="The first mode of a new state directory.",
            show_default="the site file's, or advisory",
            case_sensitive=False,
        ),
    ] = None,
    state_dir: StateDirOption = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT", help="Serve the live page, /metrics and /healthz; on loopback by default."
        ),
    ] = None,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        typer.Option(help="The least that is logged.", case_sensitive=False),
    ] = "info",
) -> None:
    """Run the controller until SIGTERM or Ctrl-C."""
    # Until the event loop takes these over there is nothing to clean up.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))

    import structlog

    from ssr.adapters.daemon.service import Daemon
    from ssr.adapters.daemon.state_dir import Unavailable
    from ssr.adapters.journal.format import JournalError
    from ssr.adapters.logs import configure_logging
    from ssr.adapters.web.address import parse_address
    from ssr.adapters.worker.supervisor import WorkerError

    configure_logging(log_level)
    address = parse_address(http) if http else None
    daemon = Daemon(site_at(site, broker), state_dir=state_dir, mode=mode, http=address)
    try:
        asyncio.run(_until_signalled(daemon))
    except InputError:
        raise
    except (JournalError, Unavailable, WorkerError) as error:
        structlog.get_logger().error("daemon.failed", reason=str(error))
        raise typer.Exit(1) from None
    except Exception:
        structlog.get_logger().exception("daemon.failed", reason="an internal error")
        raise typer.Exit(1) from None


async def _until_signalled(daemon: "Daemon") -> None:
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, daemon.stop)
    await daemon.run()
