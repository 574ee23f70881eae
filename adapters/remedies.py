"""The `ssr operate` commands that a status suggests, spelt so that they can be pasted into a shell."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

_REQUEST = re.compile(r"`(\w+)(?: (.+))?`", re.DOTALL)


class Remedy(NamedTuple):
    before: str
    command: str
    """Empty if no request helps."""
    after: str


def operate_command(site: Sequence[str], *words: str) -> str:
    """`site` is the site's argument, with any option that finds its broker."""
    return shlex.join(["ssr", "operate", *site, *words])


def remedy(text: str, site: Sequence[str] = ("SITE",)) -> Remedy:
    """The core puts a request in backquotes, such as `reset line.l55`."""
    if (found := _REQUEST.search(text)) is None:
        return Remedy(text, "", "")
    command = operate_command(site, *filter(None, found.groups()))
    command += " SWITCH open|closed" * (found[0] == "`position`")
    return Remedy(text[: found.start()], command, text[found.end() :])
