"""Each rule of the table of causes is needed: without it, a case of the acceptance suite fails."""

import pytest

from ssr.controller.outage import causes
from tests.acceptance.case import load_cases
from tests.acceptance.virtual import run_case


def fails(case):
    return any(run_case(case, relays).failures for relays in case.variants)


@pytest.mark.parametrize("rule", causes.RULES, ids=lambda rule: rule.name)
def test_removing_a_rule_fails_an_acceptance_case(rule, monkeypatch):
    # Something must fit last, so that rule is removed by having it hold nothing.
    others = [other for other in causes.RULES if other is not rule]
    others += [rule._replace(holds=False)] * (rule is causes.RULES[-1])
    with monkeypatch.context() as patch:
        patch.setattr(causes, "RULES", tuple(others))
        cases = sorted(load_cases(), key=lambda case: case.group != "openings")
        failing = next(filter(fails, cases), None)
    assert failing is not None and not fails(failing)
