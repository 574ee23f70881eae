"""Why a device opened without our command. The first rule that fits gives the cause.

A section is energised only on evidence of why it went dark, so the last rule holds it.
"""

from collections.abc import Callable
from typing import NamedTuple

from ssr.controller.state.persistent import Cause, Evidence

RECLOSING_S = 60.0
"""No reclosing sequence lasts longer."""


def opened_by_a_crew(it: Evidence) -> bool:
    return it.tagged or it.hot_line or it.trip_cause == "manual"


def opened_for_load_shed(it: Evidence) -> bool:
    return it.trip_cause in ("under_frequency", "load_shed")


def differential_trip(it: Evidence) -> bool:
    return it.trip_cause == "differential"


def between_shots(it: Evidence) -> bool:
    """With no indicator, a recloser's trip looks like any other opening until it locks out."""
    unmarked = it.watched and it.indicator is None and not (it.supply_dark or it.source_lost)
    tripped = saw_a_fault(it) or closed_onto_a_fault(it) or unmarked
    in_time = it.open_s < RECLOSING_S and not (it.first_start and it.site_dark)
    return it.lockout is False and tripped and in_time and not _dropped_out(it)


def saw_a_fault(it: Evidence) -> bool:
    return bool(it.lit or it.reported) or it.trip_cause == "overcurrent"


def closed_onto_a_fault(it: Evidence) -> bool:
    return bool(it.closings)


def lost_its_supply(it: Evidence) -> bool:
    """One that drops out of a dark area holds nothing itself. Whatever made the area dark decides that."""
    by_hand = it.local and it.watched and it.trip_cause != "loss_of_voltage"
    return (it.source_lost or _dropped_out(it)) and not by_hand


def found_in_a_blackout(it: Evidence) -> bool:
    return it.first_start and it.site_dark and it.outage_known


def locked_out_alone(it: Evidence) -> bool:
    return bool(it.lockout) and it.indicator is None and it.alone and not (it.local or it.shedding)


def anything_else(it: Evidence) -> bool:
    return True


def _dropped_out(it: Evidence) -> bool:
    return it.trip_cause == "loss_of_voltage" or (it.supply_dark and it.let_go)


class Rule(NamedTuple):
    fits: Callable[[Evidence], bool]
    cause: Cause
    holds: bool
    """Whether what it left dark stays so."""

    @property
    def name(self) -> str:
        return self.fits.__name__


RULES: tuple[Rule, ...] = (
    Rule(opened_by_a_crew, "crew", holds=True),
    Rule(opened_for_load_shed, "load_shed", holds=True),
    Rule(differential_trip, "station_fault", holds=False),
    Rule(between_shots, "reclosing", holds=True),
    Rule(saw_a_fault, "fault", holds=False),
    Rule(closed_onto_a_fault, "fault", holds=False),
    Rule(lost_its_supply, "lost_supply", holds=False),
    Rule(found_in_a_blackout, "lost_supply", holds=False),
    Rule(locked_out_alone, "fault", holds=False),
    Rule(anything_else, "unknown", holds=True),
)


def rule_for(evidence: Evidence) -> Rule:
    return next(rule for rule in RULES if rule.fits(evidence))
