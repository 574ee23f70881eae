"""The names that the core uses are the ones that it lists, and that the manual gives."""

import re
from typing import get_args

from ssr.controller.operator.status import Activity
from ssr.controller.operator.unserved import REMEDIES
from ssr.controller.outage import causes
from ssr.controller.switching import interlock
from ssr.controller.vocabulary import ALARMS, EVENTS
from tests.needs import ROOT

SOURCE = "".join(
    path.read_text() for path in (ROOT / "controller").rglob("*.py") if path.stem != "vocabulary"
)


def test_the_events_that_are_logged_are_those_listed():
    assert set(re.findall(r'"([a-z]+\.[a-z_]+)"', SOURCE)) == EVENTS.keys()


def test_each_alarm_kind_is_in_use():
    assert all(f'"{kind}"' in SOURCE for kind in ALARMS)


def rows(page):
    lines = (ROOT / "docs" / page).read_text().splitlines()
    return [line.strip("| ").split(" | ") for line in lines if line.startswith("| `")]


def names(page):
    return {name for cells in rows(page) for name in re.findall(r"`(\w+)`", cells[0])}


def test_the_manual_has_a_row_for_each_alarm_rule_reason_and_activity():
    assert names("alarms.md") == set(ALARMS)
    rules = (rule.__name__ for rule in interlock.RULES)
    assert names("reference/interlock.md") - {"activity", "kind"} == {*rules, *REMEDIES, *get_args(Activity)}


def test_the_manuals_table_of_causes_is_the_codes():
    table = [(row[0], row[2], row[3].startswith("Held")) for row in rows("operation.md") if len(row) == 4]
    assert table == [(f"`{rule.name}`", f"`{rule.cause}`", rule.holds) for rule in causes.RULES]
