"""Writes docs/reference/events.md from the core's source: `python -m tests.event_table`."""

import ast
from collections import defaultdict

from ssr.controller.vocabulary import EVENTS
from tests.needs import ROOT

PAGE = ROOT / "docs" / "reference" / "events.md"
HEAD = """# Events

What the controller [logs](logs.md) about its decisions. Each `command.*` record also has `plan`, `step`,
`device`, `action` and any set-points. All but a withheld one have `command`, the `id` that the device got.
`python -m tests.event_table` writes this page from `controller/vocabulary.py`.

| Event | Level | Fields | Meaning |
|---|---|---|---|
"""


def calls(folder):
    """Each call whose first literal argument is text, with that text."""
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call):
                literals = [each.value for each in node.args if isinstance(each, ast.Constant)]
                if literals and isinstance(literals[0], str):
                    yield node, literals[0]


def page():
    fields = defaultdict(dict)
    for call, event in calls("controller"):
        fields[event] |= dict.fromkeys(f"`{keyword.arg}`" for keyword in call.keywords if keyword.arg)
    rows = (
        f"| `{event}` | {level} | {', '.join(fields[event])} | {text} |\n"
        for event, (level, text) in EVENTS.items()
    )
    return HEAD + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page())
