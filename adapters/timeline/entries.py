"""A log record as lines of a timeline."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

from ssr.adapters.phrases import action_text
from ssr.adapters.timeline.words import CAUSES, some

Fields = Mapping[str, Any]

STARTED, RESUMED = "controller.started", "journal.resumed"
"""The timeline's own names for two of the journal's records."""
LEAST_RUN = 4
MALFORMED = (KeyError, TypeError, ValueError, AttributeError)


@dataclass(frozen=True, slots=True)
class Entry:
    ts: float
    """When the controller recorded it."""
    kind: str
    text: str
    device: str = ""
    field_ts: float | None = None
    """When it happened, by the device's own clock."""
    operator: str = ""
    outage: str = ""
    heading: str = ""
    """What it says, less its device. A run that shares one can be told in one line."""

    @property
    def shown(self) -> float:
        return self.ts if self.field_ts is None else self.field_ts

    @property
    def when(self) -> float:
        """Its place in the sequence. A clock that is ahead cannot put a cause after its effect."""
        return min(self.shown, self.ts)


_ROUTINE = {
    *("listening.finished", "report.dropped", "disturbance.settled", "indicator.confirmed", "approval.ended"),
    *("plan.requested", "step.finished"),
    *("mode.changed", "approval.given", "plan.rejected", "site.accepted"),  # The request's answer says it.
}
_ALARMS_TOLD = ("fault", "hold", "hot_line", "load_shed", "given_up", "unit_trip", "withheld")
"""Each has a record of its own."""
_FORMS = {
    STARTED: ("controller", "controller started"),
    RESUMED: (
        "controller",
        "the record resumes here, after a time in which the journal could not be written",
    ),
    "disturbance.seen": ("report", "{changes}"),
    "fault.reported": ("fault", "fault reported at {element}"),
    "fault.located": ("fault", "fault located in {blocks}"),
    "fault.fused": ("fault", "{fuse} has cleared the fault at {element}"),
    "fault.cleared": ("fault", "fault at {elements} cleared by {by}"),
    "indicator.late": ("indicator", "fault indicator of {switch} lit, and was heard late"),
    "hold.placed": ("hold", "hold placed behind {device}: {blocks}"),
    "hold.lifted": ("hold", "hold behind {device} lifted by {by}"),
    "inhibit.placed": ("hold", "{device} reports {inhibit}"),
    "inhibit.lifted": ("hold", "{inhibit} at {device} lifted by {by}"),
    "tag.placed": ("tag", "{element} tagged"),
    "tag.lifted": ("tag", "tag on {element} lifted by {by}"),
    "outage.ended": ("supply", "all load is served, and no fault is left"),
    "return.started": ("plan", "return to normal begun"),
    "return.ended": ("plan", "return to normal ended: {reason}"),
    "plan.failed": ("plan", "planning failed: {reason}"),
    "plan.withheld": ("plan", "plan {plan} waits: {reason}"),
    "step.started": ("step", "step {step} of plan {plan} ({authority})"),
    "step.abandoned": ("step", "step {step} abandoned: {reason}"),
    "command.withheld": ("failure", "{action} {device} withheld: {reason}"),
    "command.unsent": ("failure", "{action} {device} not sent: {reason}"),
    "command.timed_out": ("failure", "{action} {device} not confirmed"),
    "command.recovered": ("command", "{action} {device} was in flight at the last stop"),
    "device.given_up": ("failure", "{device} given up: {reason}"),
}
_EVIDENCE = {
    ("tagged", True): "it is tagged",
    ("hot_line", True): "it has a hot-line tag",
    ("local", True): "it is in local control",
    ("lockout", True): "it locked out",
    ("lockout", False): "it has not locked out",
    ("indicator", "clear"): "its indicator is clear",
    ("indicator", "old"): "its indicator was lit beforehand",
    ("indicator", "missing"): "its indicator has not reported",
    ("backfed", True): "its indicator points back",
    ("source_lost", True): "its source is lost",
    ("shedding", True): "its substation reports load shed",
    ("supply_dark", True): "its supply had already gone",
    ("let_go", True): "the switches around it opened too",
    ("first_start", True): "it was open at the first start",
}
_NAMED_EVIDENCE = {
    "trip_cause": "its relay reports {}",
    "lit": "indicator lit at {}",
    "reported": "a fault is reported at {}",
    "closings": "{} had just been closed",
}


def entries(ts: float, event: str, fields: Fields) -> list[Entry]:
    """Nothing for what a reader need not see. A record of another release is told as well as it can be."""
    if event in _ROUTINE:
        return []
    device = next((fields[key] for key in ("device", "element", "unit", "switch") if key in fields), "")
    blank = Entry(ts, "other", "", str(device), operator=str(fields.get("operator", "")))
    try:
        if event in _TELLERS:
            return list(_TELLERS[event](blank, fields))
        kind, form = _FORMS[event]
        words = {key: _plain(value) for key, value in fields.items()}
        if words.get("by") == "operator":
            words["by"] = blank.operator or "an operator"
        text = form.format_map(words).removesuffix(": ")
        return [replace(blank, kind=kind, text=text, field_ts=fields["lit"] if kind == "indicator" else None)]
    except MALFORMED:
        details = "; ".join(
            f"{key} {_plain(value)}" for key, value in fields.items() if key not in ("event", "outage")
        )
        return [
            replace(blank, text=event.replace(".", " ").replace("_", " ") + f": {details}" * bool(details))
        ]


def condensed(sequence: Iterable[Entry]) -> Iterator[Entry]:
    """In the order in which they happened, with a run such as 80 loads closed together as one line."""
    ordered: list[Entry] = []
    for (kind, _), group in groupby(in_order(sequence), lambda entry: (entry.kind, entry.ts)):
        ordered += sorted(group, key=attrgetter("heading" if kind == "cause" else "ts"))
    for heading, group in groupby(ordered, lambda entry: entry.heading):
        run = list(group)
        if heading and len(run) >= LEAST_RUN:
            yield replace(run[0], text=f"{heading}: {some([entry.device for entry in run])}", device="")
        else:
            yield from run


def in_order(sequence: Iterable[Entry]) -> list[Entry]:
    """An outage's entries stay together, whatever the field's clocks say."""
    runs = (run for _, run in groupby(sequence, lambda entry: entry.outage))
    return [entry for run in runs for entry in sorted(run, key=lambda it: (it.when, it.field_ts is None))]


def _plain(value: object) -> str:
    if isinstance(value, Mapping):
        value = [f"{key} {_plain(item)}" for key, item in value.items()]
    return some([_plain(item) for item in value], 8) if isinstance(value, list | tuple) else str(value)


def _opening(blank: Entry, fields: Fields) -> Iterator[Entry]:
    device, evidence, cause = blank.device, fields["evidence"], CAUSES[fields["cause"]]
    for switch, since in sorted(evidence.get("lit", {}).items()):
        text = f"fault indicator of {switch} lit"
        yield replace(
            blank, kind="indicator", text=text, device=switch, field_ts=since, heading="fault indicators lit"
        )
    what = "opened" if evidence.get("watched") else "found open"
    what = "was lost" if device.startswith("vsource.") else what
    yield replace(blank, kind="trip", text=f"{device} {what}", field_ts=fields["opened"], heading=what)
    signs = list(_signs(evidence, fields["rule"]))
    verdict = cause + f" ({'; '.join(signs)})" * bool(signs)
    yield replace(blank, kind="cause", text=f"{device}: {verdict}", heading=verdict)


def _signs(evidence: Fields, rule: str) -> Iterator[str]:
    if evidence.get("first_start") and evidence.get("let_go"):
        # Every switch of a site that is found dark has a record, and they are best told together.
        reported = ["a fault is reported beyond it"] * bool(evidence.get("reported"))
        evidence = {
            key: evidence[key]
            for key in ("tagged", "hot_line", "local", "trip_cause", "lit")
            if key in evidence
        }
        yield from (*reported, "the site was found dark")
    for key, form in _NAMED_EVIDENCE.items():
        if found := evidence.get(key):
            yield form.format(found.replace("_", " ") if isinstance(found, str) else some(sorted(found)))
    yield from (text for (key, value), text in _EVIDENCE.items() if evidence.get(key) == value)
    if rule == "locked_out_alone":
        yield "it has no indicator, and no other feeder opened"


def _trip(what: str, blank: Entry, fields: Fields) -> Iterator[Entry]:
    yield replace(blank, kind="trip", text=f"{blank.device} {what}", heading=what)


def _supply(blank: Entry, fields: Fields) -> Iterator[Entry]:
    dark = f", {fields['dark_kw']:,.0f} kW dark" if fields["dark_kw"] else ""
    yield replace(blank, kind="supply", text=f"{fields['served_kw']:,.0f} kW served{dark}")


def _plan(blank: Entry, fields: Fields) -> Iterator[Entry]:
    what = "nothing to switch now"
    if fields["actions"]:
        what = f"{some(fields['actions'], 8)}, to serve {fields['restored_kw']:,.0f} kW"
    why = f" ({fields['reason']})" if fields.get("reason") else ""
    yield replace(blank, kind="plan", text=f"plan {fields['plan']}: {what}{why}")


def _request(blank: Entry, fields: Fields) -> Iterator[Entry]:
    action, taken = fields["action"], fields["ok"]
    text = f"{action} by {blank.operator or 'an operator'}{'' if taken else ' refused'}: {fields['text']}"
    yield replace(
        blank, kind="approval" if taken and action in ("approve", "reject") else "request", text=text
    )


def _command(blank: Entry, fields: Fields) -> Iterator[Entry]:
    yield replace(blank, kind="command", text=action_text(fields), heading=fields["action"])


def _confirmation(blank: Entry, fields: Fields) -> Iterator[Entry]:
    action = fields["action"]
    text = f"{action} {blank.device} confirmed after {fields['after_s']:.1f} s"
    yield replace(blank, kind="confirmation", text=text, heading=f"{action} confirmed")


def _alarm(blank: Entry, fields: Fields) -> Iterator[Entry]:
    if fields["kind"] not in _ALARMS_TOLD:
        yield replace(blank, kind="alarm", text=fields["text"], heading=f"alarm, {fields['kind']}")


def _alarm_cleared(blank: Entry, fields: Fields) -> Iterator[Entry]:
    if fields["kind"] not in _ALARMS_TOLD:
        heading = f"alarm cleared: {fields['kind']}"
        yield replace(blank, kind="alarm", text=f"{heading} at {blank.device}", heading=heading)


_TELLERS: Mapping[str, Callable[[Entry, Fields], Iterator[Entry]]] = {
    "opening.recorded": _opening,
    "unit.tripped": partial(_trip, "stopped without a command"),
    "command.tripped": partial(_trip, "closed and tripped"),
    "supply.changed": _supply,
    "plan.ready": _plan,
    "request.answered": _request,
    "command.sent": _command,
    "command.confirmed": _confirmation,
    "alarm.raised": _alarm,
    "alarm.cleared": _alarm_cleared,
}
