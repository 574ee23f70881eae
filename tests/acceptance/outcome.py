"""What a case may expect, and how the field's truth and the controller's messages are held against it."""

import re


def shortfalls(stage, expect):
    for key, wanted in expect.items():
        if (found := CHECKS[key](stage, wanted)) != wanted:
            yield f"{key}: expected {wanted}, found {found}"
    status = stage.status
    if status and "unserved" in status:
        grouped, dark = (
            sum(group["kw"] for group in status["unserved"]),
            status["total_kw"] - status["served_kw"],
        )
        if abs(grouped - dark) > 0.01:
            yield f"the status's unserved adds up to {grouped:g} kW, and {dark:g} kW is dark"


def spoken(action, device):
    return f"{action} {_short(device)}"


def _short(name):
    return name.partition(".")[2] if name.startswith(("line.", "load.")) else name


def _dark(stage, wanted):
    dark = {_short(name) for name in stage.truth.model.loads if name not in stage.truth.served}
    return wanted if dark == set(wanted) else sorted(dark)


def _served(stage, wanted):
    return [name for name in wanted if f"load.{name}" in stage.truth.served]


def _closed(stage, wanted):
    return [name for name in wanted if f"line.{name}" in stage.truth.closed]


def _open(stage, wanted):
    return [name for name in wanted if f"line.{name}" not in stage.truth.closed]


def _commands(stage, wanted):
    return [spoken(action, device) for _, action, device in stage.commands if action != "dispatch"]


def _never(stage, wanted):
    return [one for one in wanted if not any(re.fullmatch(one, sent) for sent in _commands(stage, None))]


def _first_command_s(stage, wanted):
    """After the last event."""
    waits = [round(ts - stage.struck_at, 2) for ts, *_ in stage.commands if ts >= stage.struck_at]
    return wanted if waits and wanted[0] <= waits[0] <= wanted[1] else waits[:1]


def _most_kw_a_step(stage, wanted):
    """The most load that came back within less than a step."""
    served, step_s = stage.served, stage.step_s
    rises = [after - before for t0, before in served for t1, after in served if 0 < t1 - t0 < 0.8 * step_s]
    return max(wanted, *rises, 0)


def _names(alarm, element):
    return element == alarm["element"] or re.search(rf"{re.escape(element)}\b", alarm["text"])


def _alarmed(stage, wanted):
    return [name for name in wanted if any(_names(alarm, name) for alarm in stage.status["alarms"])]


def _alarms(stage, wanted):
    """All of these kinds, or if there are none, no alarm at all."""
    raised = {alarm["kind"] for alarm in stage.status["alarms"]}
    return wanted if wanted and raised.issuperset(wanted) else sorted(raised)


def _unserved(stage, wanted):
    found = {}
    for group in stage.status.get("unserved", ()):
        kind = group["kind"] if group["reason"] and group["remedy"] else "unexplained"
        found[kind] = found.get(kind, 0) + round(group["kw"])
    return found


def _causes(stage, wanted):
    causes = {_short(one["device"]): one["cause"] for one in stage.status.get("openings", ())}
    return {device: causes.get(device) for device in wanted}


def _most_loaded(stage, wanted):
    """Each line's true current, in A, is at most this."""
    return {name: max(amps, round(max(stage.field.amps(f"line.{name}")), 1)) for name, amps in wanted.items()}


CHECKS = {
    "dark": _dark,
    "served": _served,
    "closed": _closed,
    "open": _open,
    "normal": lambda stage, wanted: stage.truth.is_normal,
    "commands": _commands,
    "never": _never,
    "first_command_s": _first_command_s,
    "most_kw_a_step": _most_kw_a_step,
    "most_amps": _most_loaded,
    "alarmed": _alarmed,
    "alarms": _alarms,
    "unknown": lambda stage, wanted: [_short(name) for name in stage.status["unknown"]],
    "activity": lambda stage, wanted: stage.status["activity"],
    "crew_actions": lambda stage, wanted: [spoken(**move) for move in stage.plan.get("crew_actions", ())],
    "unserved": _unserved,
    "causes": _causes,
    "logged": lambda stage, wanted: [text for text in wanted if text in stage.log],
    "unforeseeable": lambda stage, wanted: sorted(set(stage.unforeseeable)),
    "limits": lambda stage, wanted: sorted(set(stage.limits)),
}
