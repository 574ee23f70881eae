"""`ssr status`."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import typer

from ssr.adapters.cli.options import BrokerOption, JsonOption, SiteArgument, site_at
from ssr.adapters.phrases import action_text, printable
from ssr.adapters.remedies import operate_command, remedy
from ssr.adapters.timeline.words import CAUSES, clock, some

Document = dict[str, Any]


def status(site: SiteArgument, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Show why load is dark, and what the running controller is doing. Exits 1 if it is not running."""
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
        where = [site, "--broker", str(settings.broker.address)] if broker else [site]
        try:
            lines = list(status_lines(settings.name, found, plan, where))
        except (KeyError, TypeError, ValueError, AttributeError):
            typer.echo("error: the status is not one that this release can read; try --json", err=True)
            raise typer.Exit(1) from None
        typer.echo("\n".join(map(printable, lines)))
    if not found["online"]:
        raise typer.Exit(1)


def status_lines(name: str, found: Document, plan: Document | None, where: Sequence[str]) -> Iterator[str]:
    """`where` is what `ssr operate` needs to reach this controller. An older one sends fewer fields."""
    yield f"{name}: {found['mode']}. {found['detail']}"
    sections = {
        "Link": [f"NOT HEALTHY: {found['link']}"] if found.get("link") else [],
        "Served": [f"{found['served_kw']:,.0f} of {found['total_kw']:,.0f} kW"],
        "Dark": [line for group in found.get("unserved", ()) for line in _dark_lines(group, where)],
        "Opened": [_opening(opening) for opening in found.get("openings", ())],
        "Faults": found["faults"],
        "Tags": found["tags"],
        "Holds": [f"{hold['element']}: {hold['reason']}" for hold in found["holds"]],
        "Given up": found["given_up"],
        "Unknown": [some(found["unknown"])] if found["unknown"] else [],
        "Alarms": [f"{alarm['kind']}: {alarm['text']}" for alarm in found["alarms"]],
        "In flight": [action_text(command) for command in found["in_flight"]],
        "Plan": list(_plan_lines(plan)) if plan else [],
        "Crew": list(_crew_lines(plan, where)) if plan else [],
    }
    for title, lines in sections.items():
        for number, line in enumerate(lines):
            yield f"  {'' if number else title:<10} {line}"
    for what, document in (("status", found), ("plan", plan or {})):
        if cut := document.get("truncated"):
            yield f"INCOMPLETE: the {what} was too large for the broker, and lacks some of: {', '.join(cut)}."
    if plan and found["activity"] == "awaiting_approval":
        if {"actions", "steps"}.intersection(plan.get("truncated", ())):
            yield "An approval covers actions that are not shown here. Read the plan on the live page first."
        yield f"To reject it:  {operate_command(where, 'reject', plan['id'])}"
        yield f"To approve it: {operate_command(where, 'approve', plan['id'])}"


def _dark_lines(group: Document, where: Sequence[str]) -> Iterator[str]:
    before, command, after = remedy(group["remedy"], where)
    yield f"{group['kw']:,.0f} kW: {group['reason']}"
    yield f"  in {some(group['blocks'])}"
    yield f"  {before}`{command}`{after}" if command else f"  {before}"


def _opening(opening: Document) -> str:
    cause = CAUSES.get(opening["cause"], opening["cause"])
    return f"{opening['device']} at {clock(opening['ts'])}: {cause}" + ("; held" if opening["held"] else "")


def _plan_lines(plan: Document) -> Iterator[str]:
    steps = [step for step in plan["steps"] if step["actions"]]
    yield f"{plan['id']}: {plan.get('reason') or plan['status']}" + ("" if steps else ", nothing to do")
    for step in steps:
        yield f"step {step['step']}, to {step['restored_kw']:,.0f} kW" + " (forecast)" * step["forecast"]
        if loads := step.get("interrupted"):
            yield f"  interrupts {step['interrupted_kw']:,.0f} kW for a moment, to move it: {some(loads)}"
        yield from (f"  {action_text(action)}" for action in step["actions"])
    yield from (f"note: {note}" for note in plan.get("notes", ()))


def _crew_lines(plan: Document, where: Sequence[str]) -> Iterator[str]:
    if actions := plan.get("crew_actions"):
        yield f"to serve {plan['crew_restored_kw']:,.0f} kW, in this order:"
        yield from (f"  {number}. {action_text(action)}" for number, action in enumerate(actions, 1))
        yield f"Enter each move made by hand: {remedy('`position`', where).command}"
