"""The reference pages' log events against the source."""

import re

from tests.event_table import PAGE, calls, page

LEVELS = {"debug", "info", "warning", "error", "exception", "log"}


def test_the_cores_page_is_current():
    assert PAGE.read_text() == page(), "run `python -m tests.event_table`"


def test_the_pages_list_every_event_of_the_daemon_and_the_simulator_and_no_other():
    text = "".join(PAGE.with_name(name).read_text() for name in ("logs.md", "simulator.md"))
    documented = re.findall(r"(?m)^\| `([a-z_.]+)` \| (?:debug|info|warning|error)[a-z, ]* \|", text)
    logged = {event for call, event in calls("adapters") if getattr(call.func, "attr", None) in LEVELS}
    assert set(documented) == logged
