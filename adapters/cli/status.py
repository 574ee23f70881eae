"""`ssr status`."""

import json
import shlex
from collections.abc import Iterator
from typing import Any

import typer

from ssr.adapters.cli.options import BrokerOption, JsonOption, SiteArgument, site_at
from ssr.adapters.phrases import action_text, printable


def status(site: SiteArgument, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Show what the running controller sees and is doing. Exits 1 if it is not running."""
    from ssr.adapters.mqtt.console import Console, Unanswered

    settings = site_at(site, broker)
    try:
        with Console(settings) as console:
            found, plan = console.status(), console.plan
    except Unanswered as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    if as_json:
        typer.echo(json.dumps(found, indent=2))
    elif not found["online"]:
        typer.echo(f"{settings.name}: the controller is OFFLINE")
    else:
        try:
            lines = list(_describe(settings.name, found, plan))
            if plan and found["activity"] == "awaiting_approval":
                where = ["--broker", str(settings.broker.address)] if broker else []
                command = ["ssr", "operate", site, *where, "approve", plan["id"]]
                lines.append(f"To approve it: {shlex.join(command)}")
        except (KeyError, TypeError, ValueError, AttributeError):
            typer.echo("error: the status is not one that this release can read; try --json", err=True)
            raise typer.Exit(1) from None
        typer.echo("\n".join(map(printable, lines)))
    if not found["online"]:
        raise typer.Exit(1)


def _describe(name: str, found: dict[str, Any], plan: dict[str, Any] | None) -> Iterator[str]:
    yield f"{name}: {found['mode']}. {found['detail']}"
    unknown = found["unknown"]
    sections = {
        "Served": [f"{found['served_kw']:,.0f} of {found['total_kw']:,.0f} kW"],
        "Faults": found["faults"],
        "Tags": found["tags"],
        "Holds": [f"{hold['element']}: {hold['reason']}" for hold in found["holds"]],
        "Given up": found["given_up"],
        "Unknown": [", ".join(unknown[:6]) + f" and {len(unknown) - 6} more" * (len(unknown) > 6)]
        * bool(unknown),
        "Alarms": [f"{alarm['kind']}: {alarm['text']}" for alarm in found["alarms"]],
        "In flight": [action_text(command) for command in found["in_flight"]],
        "Plan": list(_plan_lines(plan)) if plan else [],
    }
    for title, lines in sections.items():
        for number, line in enumerate(lines):
            yield f"  {'' if number else title:<10} {line}"


def _plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    steps = [step for step in plan["steps"] if step["actions"]]
    yield f"{plan['id']}: {plan.get('reason') or plan['status']}" + ("" if steps else ", nothing to do")
    for step in steps:
        yield f"step {step['step']}, to {step['restored_kw']:,.0f} kW" + " (forecast)" * step["forecast"]
        yield from (f"  {action_text(action)}" for action in step["actions"])
