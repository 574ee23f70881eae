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
    """The first cell of each row that begins with a name, with the cells after it."""
    text = (ROOT / "docs" / page).read_text()
    return {
        name: rest.split(" | ") for name, rest in re.findall(r"^\| `(\w+)` \| (.*) \|$", text, re.MULTILINE)
    }


def test_the_manual_has_a_row_for_each_rule_alarm_reason_and_activity():
    assert rows("alarms.md").keys() >= {*ALARMS, *REMEDIES, *get_args(Activity)}
    assert rows("reference/interlock.md").keys() >= {rule.__name__ for rule in interlock.RULES}


def test_the_manuals_table_of_causes_is_the_codes():
    table = [
        (name, cells[1], cells[2].startswith("Held"))
        for name, cells in rows("operation.md").items()
        if len(cells) == 3
    ]
    assert table == [(rule.name, f"`{rule.cause}`", rule.holds) for rule in causes.RULES]
