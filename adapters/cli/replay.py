"""`ssr replay`."""

import json
import math
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ssr.adapters.cli.options import JsonOption, SiteArgument, StateDirOption
from ssr.adapters.cli.progress import working
from ssr.adapters.phrases import printable
from ssr.config.errors import InputError
from ssr.config.loading import load_site

PATIENCE = 20
"""Times the site's deadline: what was solved in time must not differ because this machine is slower."""


def replay(
    site: SiteArgument,
    state_dir: StateDirOption = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Such as 2026-03-01T14:05; local unless it has an offset."),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="In the same form.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the outage as a page.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the sequence of events.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Tell each outage in a journal, and run it through the controller again, with no broker.

    Exits 1 if the controller would now decide otherwise.
    """
    from ssr.adapters.daemon.state_dir import default_state_dir
    from ssr.adapters.journal import second_copy
    from ssr.adapters.journal.reading import History

    start, end = _time("--since", since, -math.inf), _time("--until", until, math.inf)
    loaded = load_site(site)
    state = state_dir or default_state_dir(loaded.name)
    with History(state) as history:
        if history.site != loaded.name:
            raise InputError(
                f"{history.path}: this journal is of the site {history.site!r}, not {loaded.name!r}"
            )

        from ssr.adapters.outputs import check_outputs
        from ssr.adapters.replay import report
        from ssr.adapters.replay.story import MAX_MOMENTS, tell
        from ssr.adapters.sites import open_site
        from ssr.formulation.planner import Planner

        with working("Replaying"):
            feeder, flow = open_site(loaded)
            check_outputs(feeder, html, csv, inputs=[state, history.path.with_name(second_copy.FILE_NAME)])
            plan = partial(Planner(feeder, flow).plan, deadline_s=PATIENCE * loaded.control.deadline)
            story = tell(feeder, plan, history, start, end)
    if story is None:
        raise InputError(
            f"{history.path}: nothing is recorded" + " between those times" * bool(since or until)
        )
    if csv:
        report.write_timeline(csv, story)
    if html:
        from ssr.adapters.export import write_page
        from ssr.adapters.web.outage import render_outage

        if len(story.moments) > MAX_MOMENTS:
            raise InputError(
                f"{history.path}: too much happened for one page: narrow it with --since and --until"
            )
        figures, differences = report.figures(story), report.difference_lines(story)
        write_page(html, render_outage(feeder, story.moments, story.timeline, figures, differences))
    if as_json:
        typer.echo(json.dumps(report.to_json(loaded.name, story), indent=2))
    else:
        typer.echo("\n".join(map(printable, report.text_lines(story))))
    if story.differences:
        raise typer.Exit(1)


def _time(option: str, text: str | None, default: float) -> float:
    try:
        return default if text is None else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option}: {text!r} is not a time such as 2026-03-01T14:05") from None
