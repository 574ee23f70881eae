"""Each rule of the table of causes is needed: without it, a case of the acceptance suite fails."""

import pytest

from ssr.controller.outage import causes
from tests.acceptance.case import load_cases
from tests.acceptance.virtual import run_case

NEEDED_BY = {
    "opened_by_a_crew": "A tagged recloser trips",
    "opened_for_load_shed": "A cause of under-frequency holds one breaker",
    "differential_trip": "A differential trip faults the bus",
    "between_shots": "A recloser is open between shots",
    "saw_a_fault": "A cause of overcurrent is a fault",
    "closed_onto_a_fault": "still lit is closed onto a second fault",
    "lost_its_supply": "A differential trip faults the bus",
    "found_in_a_blackout": "A site found dark with one fault reported",
    "locked_out_alone": "A lone lockout with no indicator anywhere",
    "anything_else": "A crew opens a switch, which is held",
}


def fails(case):
    return any(run_case(case, relays).failures for relays in case.variants)


@pytest.mark.parametrize("rule", causes.RULES, ids=lambda rule: rule.name)
def test_removing_a_rule_fails_an_acceptance_case(rule, monkeypatch):
    case = next(case for case in load_cases() if NEEDED_BY[rule.name] in case.name)
    assert not fails(case)
    # Something must fit last, so that rule is removed by having it hold nothing.
    last = [rule._replace(holds=False)] if rule is causes.RULES[-1] else []
    monkeypatch.setattr(causes, "RULES", (*(other for other in causes.RULES if other is not rule), *last))
    assert fails(case)
