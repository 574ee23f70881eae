"""`ssr operate`."""

from typing import Annotated, Literal, get_args

import typer

from ssr.adapters.cli.options import BrokerOption, SiteArgument, site_at
from ssr.adapters.phrases import printable
from ssr.config.errors import InputError
from ssr.config.site import Mode

_ARGUMENT = {"mode": "mode", "approve": "plan", "release": "element", "reset": "element", "return": None}


def operate(
    site: SiteArgument,
    action: Annotated[
        Literal["mode", "approve", "release", "reset", "return"], typer.Argument(metavar="ACTION")
    ],
    argument: Annotated[str | None, typer.Argument(help="The mode, the plan's id or the element.")] = None,
    broker: BrokerOption = None,
) -> None:
    """Make a request of the running controller, and show its answer. Exits 1 unless it is taken.

    \b
    mode off|advisory|automatic   change the mode
    approve PLAN                  carry out the plan that `ssr status` shows
    release ELEMENT               lift the hold on the section that it is in
    reset ELEMENT                 clear its fault, or trust a given-up device again
    return                        go back to the normal configuration
    """
    from ssr.adapters.mqtt.console import Console, Unanswered

    arguments = _arguments(action, argument)
    try:
        with Console(site_at(site, broker)) as console:
            answer = console.request(action, **arguments)
    except Unanswered as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    text = printable(str(answer.get("text", "")))
    if answer.get("ok") is not True:
        typer.echo(f"refused: {text}", err=True)
        raise typer.Exit(1)
    typer.echo(text)


def _arguments(action: str, argument: str | None) -> dict[str, str]:
    key = _ARGUMENT[action]
    if key is None:
        if argument is not None:
            raise InputError(f"{action} takes no argument, but was given {argument!r}")
        return {}
    if key == "mode" and (argument or "").lower() not in get_args(Mode):
        raise InputError(f"mode needs one of: {', '.join(get_args(Mode))}")
    if not argument:
        raise InputError(f"{action} needs the {key}: `ssr status` shows it")
    return {key: argument}
