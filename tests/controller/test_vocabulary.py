"""The names that the core uses are the ones that it lists, and that the manual gives."""

import re
from typing import get_args

from ssr.controller.operator.status import Activity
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


def test_the_manual_has_a_row_for_each_rule_alarm_and_activity():
    rows = set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/operation.md").read_text(), re.MULTILINE))
    assert rows >= {*ALARMS, *get_args(Activity), *(rule.__name__ for rule in interlock.RULES)}
