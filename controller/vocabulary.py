"""The names of the core's log events and alarms. They are part of the interface: add, never rename."""

from collections.abc import Mapping

from ssr.controller.outputs import Level

EVENTS: Mapping[str, tuple[Level, str]] = {
    "listening.finished": ("info", "Enough is known to decide. `unheard` lists the devices still silent."),
    "report.dropped": ("warning", "A report was not used. Logged at the 1st, 10th, 100th… for each reason."),
    "disturbance.seen": (
        "info",
        "Something moved that we did not command. Nothing is sent until it settles.",
    ),
    "disturbance.settled": ("info", "Protection has finished, and each change has been given a cause."),
    "opening.recorded": (
        "warning",
        "A device opened uncommanded at the field's time `opened`. The `rule` gave it a `cause`.",
    ),
    "supply.changed": ("info", "Load has lost supply, or got it back."),
    "fault.fused": ("info", "A reported fault lies behind a fuse, which has cleared it."),
    "indicator.late": (
        "warning",
        "An indicator lit after its trip was judged, so the fault is located again.",
    ),
    "inhibit.placed": ("warning", "A switch reports a hot-line tag, or a substation load shed."),
    "inhibit.lifted": ("info", "It reports so no longer, or an operator released it."),
    "site.accepted": ("info", "An operator accepted an edited site, or a saved state that was in doubt."),
    "fault.reported": ("warning", "An outage report or an operator names a fault."),
    "fault.located": ("warning", "Indicators, a lockout or a closing that tripped put a fault in `blocks`."),
    "fault.cleared": ("info", "A report or an operator cleared a fault, or better evidence moved it."),
    "indicator.confirmed": ("info", "An indicator has shown since the trip that no fault is behind it."),
    "tag.placed": ("info", "An outage report or an operator tags an element."),
    "tag.lifted": ("info", "A report or an operator lifted a tag."),
    "hold.placed": ("warning", "An opening's cause keeps what it left dark so."),
    "hold.lifted": ("info", "A hold was released, or its section was made live by hand."),
    "unit.tripped": ("warning", "A unit stopped without a command."),
    "outage.ended": ("info", "All load is served and no fault is left, so planning stops."),
    "return.started": ("info", "Planning now aims at the normal configuration."),
    "return.ended": ("info", "The return is complete, can go no further, or was interrupted."),
    "plan.requested": ("info", "A snapshot was frozen. Its id, `plan`, follows it to each confirmation."),
    "plan.ready": ("info", "The planner's answer, with the actions of its first step."),
    "plan.failed": ("error", "No plan came. It is asked for again."),
    "plan.withheld": ("info", "The plan's first step is not carried out now, for `reason`."),
    "plan.rejected": ("info", "An operator refused a plan."),
    "approval.given": ("info", "An operator approved a plan."),
    "approval.ended": ("info", "An approval was used up, or lapsed."),
    "step.started": ("info", "A step begins, on the `authority` of the mode or an approval."),
    "step.finished": ("info", "Every command of the step was sent and followed up."),
    "step.abandoned": ("warning", "The rest of the step, `unsent`, will not be commanded."),
    "command.sent": ("info", "The interlock passed a command."),
    "command.withheld": ("warning", "An interlock `rule` refused a command."),
    "command.unsent": ("warning", "A command could not be journalled or published."),
    "command.confirmed": ("info", "Telemetry shows that the command took effect."),
    "command.tripped": ("warning", "A closing was answered by a fault indication."),
    "command.timed_out": ("warning", "No confirmation came in time."),
    "command.recovered": (
        "info",
        "It was in flight at the last stop. It is watched for, and not sent again.",
    ),
    "device.given_up": ("error", "A device is not commanded again until an operator resets it."),
    "mode.changed": ("info", "An operator set the mode."),
    "request.answered": ("info", "An operator's request, and our answer."),
    "alarm.raised": ("warning", "See the alarm kinds."),
    "alarm.cleared": ("info", "Its cause has gone."),
}

ALARMS = (
    *("fault", "hold", "substation_lost", "load_shed", "hot_line", "lockout", "open_phase", "indicator"),
    *("given_up", "unit_trip", "withheld", "abnormal_position", "sources_joined", "backfeed"),
    *("unexplained_outage", "overload", "contradiction", "reading", "stale", "no_telemetry", "clock"),
    *("unknown_element", "site_changed", "state_lost", "planner", "broker", "meters", "journal", "rival"),
)
"""docs/alarms.md says what each means."""
