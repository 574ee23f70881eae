"""How results are held and shown."""

import html
from typing import TYPE_CHECKING, Any


class Record(dict[str, Any]):
    """A JSON object whose fields are also attributes. Being a dict, it is a row to pandas."""

    if not TYPE_CHECKING:  # A type checker knows only the fields that a subclass declares.

        def __getattr__(self, name):
            try:
                return self[name]
            except KeyError:
                raise AttributeError(name) from None

        def __dir__(self):
            return [*super().__dir__(), *self]


def framed(page: str, title: str) -> str:
    """A whole page inside a notebook's, where neither's styles or scripts can reach the other."""
    return (
        f'<iframe title="{html.escape(title)}" sandbox="allow-scripts" '
        f'style="width:100%;height:50rem;border:0" srcdoc="{html.escape(page)}"></iframe>'
    )
