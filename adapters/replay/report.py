"""A replay's findings, in words and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from typing import Any

from ssr.adapters.phrases import action_text
from ssr.adapters.replay.differences import Difference
from ssr.adapters.replay.story import Story

REPLAY_VERSION = 1
SHOWN_DIFFERENCES = 20


def figures(story: Story) -> dict[str, str]:
    cost = story.cost
    return {
        "Energy not served": f"{cost.energy_not_served_kwh:,.1f} kWh",
        "Loads interrupted": f"{cost.loads_interrupted:,}",
        "Mean interruption": f"{cost.mean_interruption_min:,.1f} min",
        "Longest interruption": f"{cost.longest_interruption_min:,.1f} min",
        "Unserved at the end": f"{cost.unserved_at_end_kw:,.0f} kW",
    }


def difference_lines(story: Story) -> list[str]:
    found = story.differences
    lines = [f"{_local(each.ts):%H:%M:%S}  {_difference(each)}" for each in found[:SHOWN_DIFFERENCES]]
    return lines + [f"and {len(found) - len(lines)} more"] * (len(found) > len(lines))


def text_lines(story: Story) -> Iterator[str]:
    day = None
    for ts, text in story.timeline:
        when = _local(ts)
        if when.date() != day:
            day = when.date()
            yield f"{when:%Y-%m-%d %Z}"
        yield f"{when:%H:%M:%S}  {text}"
    yield ""
    yield from (f"{label:<21} {value}" for label, value in figures(story).items())
    yield ""
    if story.plans_reused:
        yield f"Plans taken from the record, because they were not solved to the end: {story.plans_reused}."
    if not story.differences:
        yield f"Today's decisions are the same: all {len(story.recorded)} recorded commands, and no others."
        return
    yield "Today's decisions differ. The record cannot answer them, so the rest may follow from the first."
    yield from difference_lines(story)


def to_json(site: str, story: Story) -> dict[str, Any]:
    return {
        "version": REPLAY_VERSION,
        "site": site,
        **{key: round(value, 3) for key, value in asdict(story.cost).items()},
        "timeline": [{"ts": ts, "text": text.strip()} for ts, text in story.timeline],
        "commands": story.today,
        "plans_reused": story.plans_reused,
        "differences": [asdict(each) for each in story.differences],
    }


def _difference(difference: Difference) -> str:
    recorded, today = (
        action_text(each) if each else "nothing" for each in (difference.recorded, difference.today)
    )
    return f"recorded: {recorded}; today: {today}"


def _local(ts: float) -> datetime:
    return datetime.fromtimestamp(ts).astimezone()
