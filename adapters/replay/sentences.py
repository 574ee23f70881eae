"""A journal's records as lines of a timeline."""

from typing import Any

from ssr.adapters.journal.format import Kind

_ROUTINE = {
    *("listening.finished", "report.dropped", "disturbance.settled", "indicator.confirmed", "approval.ended"),
    *("plan.requested", "plan.ready", "plan.withheld", "step.finished", "command.sent", "command.confirmed"),
    *("mode.changed", "approval.given"),  # The answer to the request says as much.
}
_FORMS = {
    "disturbance.seen": "{changes}",
    "fault.reported": "fault reported at {element}",
    "fault.located": "fault located in {blocks}",
    "fault.cleared": "fault at {elements} cleared by {by}",
    "tag.placed": "{element} tagged",
    "tag.lifted": "tag on {element} lifted by {by}",
    "step.started": "step {step} of plan {plan} ({authority})",
    "step.abandoned": "step {step} abandoned: {reason}",
    "command.withheld": "{action} {device} withheld: {reason}",
    "command.unsent": "{action} {device} not sent: {reason}",
    "command.timed_out": "{action} {device} not confirmed",
    "command.tripped": "{device} closed and tripped",
    "command.recovered": "{action} {device} was in flight at the last stop",
    "request.answered": "operator's {action} {verdict}: {text}",
    "alarm.raised": "alarm: {text}",
    "alarm.cleared": "alarm cleared: {kind} at {element}",
}
_MOST_LISTED = 8


def sentence(kind: Kind, data: dict[str, Any]) -> str | None:
    """None for what a reader need not see."""
    if kind is Kind.START:
        return "controller started"
    if kind is Kind.CHECKPOINT and data["gap"]:
        return "the record resumes here, after a time in which the journal could not be written"
    if kind is not Kind.LOG or (event := str(data["event"])) in _ROUTINE:
        return None
    fields = {key: _plain(value) for key, value in data.items() if key != "event"}
    try:
        return _FORMS[event].format(**fields, verdict="taken" if data.get("ok") else "refused")
    except KeyError:
        details = "; ".join(f"{key} {text}" for key, text in fields.items() if text)
        return event.replace(".", " ").replace("_", " ") + f": {details}" * bool(details)


def _plain(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key} {_plain(item)}" for key, item in value.items()]
    if isinstance(value, list):
        more = len(value) - _MOST_LISTED
        return ", ".join(map(_plain, value[:_MOST_LISTED])) + f" and {more} more" * (more > 0)
    return str(value)
