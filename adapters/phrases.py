"""Messages and records as lines for a terminal."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """What came over the network must not drive the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]


def action_text(action: Mapping[str, Any]) -> str:
    """An action or a command in its JSON form, such as `start dg1 (forming, 1.02 pu)`."""
    forms = {
        "mode": "{}",
        "voltage_pu": "{:.3f} pu",
        "kw": "{:,.1f} kW",
        "kvar": "{:,.1f} kvar",
        "tap": "to {}",
    }
    details = ", ".join(form.format(action[key]) for key, form in forms.items() if key in action)
    return f"{action['action']} {action['device']}" + (f" ({details})" if details else "")
