"""docs/reference/logs.md against the source."""

import ast
import re

from ssr.controller.vocabulary import EVENTS
from tests.needs import ROOT

LEVELS = {"debug", "info", "warning", "error", "exception", "log"}


def logged_by_adapters():
    """The first literal argument of each call that logs."""
    for path in (ROOT / "adapters").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in LEVELS:
                literals = [each.value for each in node.args if isinstance(each, ast.Constant)]
                yield from [value for value in literals if isinstance(value, str)][:1]


def test_the_page_lists_every_event_and_no_other():
    text = (ROOT / "docs" / "reference" / "logs.md").read_text()
    documented = dict(re.findall(r"(?m)^\| `([a-z_.]+)` \| ((?:debug|info|warning|error)[a-z, ]*) \|", text))
    assert set(documented) == {*EVENTS, *logged_by_adapters()}
    assert {event: documented[event] for event in EVENTS} == {
        event: level for event, (level, _) in EVENTS.items()
    }
