"""`ssr operate`."""

import getpass
from typing import Annotated, get_args

import typer

from ssr.adapters.cli.options import BrokerOption, SiteArgument, site_at
from ssr.adapters.phrases import printable
from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.schema import choice
from ssr.config.site import Mode

LONGEST_NAME = 256
"""The controller takes a request with a longer name, but drops the name."""

_TAKES = {
    "mode": ("mode",),
    "approve": ("plan",),
    "reject": ("plan",),
    "tag": ("element",),
    "release": ("element",),
    "fault": ("element",),
    "reset": ("element",),
    "position": ("element", "position"),
    "return": (),
    "accept_site": (),
}
_CHOICES = {"mode": get_args(Mode), "position": ("open", "closed")}


def operate(
    site: SiteArgument,
    action: Annotated[str, typer.Argument(metavar="ACTION", help="One of those above.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="ARGUMENT", help="What the action takes.")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Who asks, for the record.", show_default="the login name"),
    ] = None,
    broker: BrokerOption = None,
) -> None:
    """Make a request of the running controller, and show its answer. Exits 1 unless it is taken.

    \b
    mode off|advisory|automatic
        Only watch, or switch on approval, or switch unasked.
    approve PLAN
        Carry out the plan that `ssr status` shows.
    reject PLAN
        Refuse it. It is not offered again until something changes.
    tag ELEMENT
        Keep its section from being energised, or a switch from being moved.
        A tag does not make a live section dead.
    release ELEMENT
        Lift a hold on its section, or else its tag.
    fault ELEMENT
        Report a fault there. Its section is isolated and kept dead.
    reset ELEMENT
        Clear its fault once repaired, or trust a given-up device again.
    position SWITCH open|closed
        Enter a crew's move, or the position of a switch that is not reporting.
    return
        Go back to the configuration before the outage.
    accept_site
        Confirm an edited site, with the faults, tags and holds in `ssr status`.
    """
    from ssr.adapters.mqtt.console import Console, Unanswered

    request = {**_request(action, arguments or []), **_signature(by)}
    try:
        with Console(site_at(site, broker)) as console:
            answer = console.request(request)
    except Unanswered as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    text = printable(str(answer.get("text", "")))
    if answer.get("ok") is not True:
        typer.echo(f"refused: {text}", err=True)
        raise typer.Exit(1)
    typer.echo(text)


def _request(asked: str, arguments: list[str]) -> dict[str, str | bool]:
    if (action := choice(asked, _TAKES)) is None:
        raise InputError(f"{asked!r} is none of the actions in `ssr operate --help`{hint(asked, _TAKES)}")
    keys = _TAKES[action]
    if len(arguments) > len(keys):
        takes = f"only the {' and the '.join(keys)}" if keys else "no argument"
        raise InputError(f"{action} takes {takes}, but was also given {arguments[len(keys)]!r}")
    given = dict(zip(keys, arguments, strict=False))
    request: dict[str, str | bool] = {"action": action}
    for key in keys:
        word = given.get(key, "").strip()
        if key in _CHOICES and not (word := choice(word, _CHOICES[key]) or ""):
            raise InputError(f"{action} needs one of: {', '.join(_CHOICES[key])}")
        if not word:
            raise InputError(f"{action} needs the {key}, as `ssr status` or the model names it")
        request |= {"closed": word == "closed"} if key == "position" else {key: word}
    return request


def _signature(by: str | None) -> dict[str, str]:
    if by is None:
        try:
            return {"by": getpass.getuser()}
        except (KeyError, OSError):
            # A container's user may have no name, and that must not stand in the way of a tag.
            return {}
    name = " ".join(by.split())
    if not 0 < len(name) <= LONGEST_NAME or not name.isprintable():
        raise InputError(f"--by: must be a name of 1 to {LONGEST_NAME} printable characters")
    return {"by": name}
