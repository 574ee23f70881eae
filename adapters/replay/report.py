"""A replay's findings, in words and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ssr.adapters.export import write_csv
from ssr.adapters.phrases import action_text
from ssr.adapters.replay.differences import Difference
from ssr.adapters.replay.story import Story
from ssr.adapters.timeline.entries import Entry, condensed, in_order
from ssr.adapters.timeline.words import clock, stamp

REPLAY_VERSION = 1
SHOWN_DIFFERENCES = 20
COLUMNS = ("outage", "time", "clock", "elapsed_s", "kind", "device", "operator", "text", "recorded")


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
    lines = [f"{clock(each.ts)}  {_difference(each)}" for each in found[:SHOWN_DIFFERENCES]]
    return lines + [f"and {len(found) - len(lines)} more"] * (len(found) > len(lines))


def text_lines(story: Story) -> Iterator[str]:
    day, outage = None, ""
    for entry in condensed(story.timeline):
        if (date := clock(entry.when, "%Y-%m-%d %Z")) != day:
            yield (day := date)
        if entry.outage and entry.outage != outage:
            yield from ("", f"Outage {(outage := entry.outage)}")
        yield f"{stamp(entry.shown)}{' ' if entry.field_ts is None else '*'} {entry.kind:<12} {entry.text}"
    if any(entry.field_ts is not None for entry in story.timeline):
        yield "* by the device's own clock"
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
        "timeline": [_entry_json(entry) for entry in story.timeline],
        "outages": [outage.summary(story.ends) for outage in story.outages],
        "commands": story.today,
        "plans_reused": story.plans_reused,
        "differences": [asdict(each) for each in story.differences],
    }


def write_timeline(path: Path, story: Story) -> None:
    began = {outage.id: outage.began for outage in story.outages}
    rows = (
        (
            entry.outage,
            stamp(entry.shown, dated=True),
            "controller" if entry.field_ts is None else "field",
            round(entry.when - began[entry.outage], 3) if entry.outage else None,
            *(entry.kind, entry.device, entry.operator, entry.text),
            stamp(entry.ts, dated=True),
        )
        for entry in in_order(story.timeline)
    )
    write_csv(path, COLUMNS, rows)


def _entry_json(entry: Entry) -> dict[str, Any]:
    known = {key: getattr(entry, key) or None for key in ("outage", "device", "operator")}
    return {"ts": entry.ts, "text": entry.text, "kind": entry.kind, "field_ts": entry.field_ts, **known}


def _difference(difference: Difference) -> str:
    recorded, today = (
        action_text(each) if each else "nothing" for each in (difference.recorded, difference.today)
    )
    return f"recorded: {recorded}; today: {today}"
