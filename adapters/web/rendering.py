"""Fills the templates. Every value is escaped, so a name from a user's model stays text."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from importlib.resources import files
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ssr.adapters.remedies import remedy
from ssr.adapters.timeline.entries import condensed
from ssr.adapters.timeline.words import CAUSES, clock, stamp
from ssr.adapters.web.diagram import packed
from ssr.adapters.web.layout import HEIGHT, WIDTH
from ssr.adapters.web.voltage import GLYPHS
from ssr.formulation.plan import Action


def _static(name: str) -> Markup:
    return Markup((files("ssr.adapters.web") / "static" / name).read_text(encoding="utf-8"))


def _script_hashes(names: Iterable[str]) -> Markup:
    """For the page's security policy, under which no script but these can run."""
    digests = (hashlib.sha256(_static(name).encode()).digest() for name in names)
    return Markup(" ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests))


def _number(value: float) -> str:
    return f"{round(value, 1) + 0.0:,.1f}" if abs(value) < 10 and round(value, 1) % 1 else f"{round(value):,}"


def _duration(seconds: float) -> str:
    seconds = max(seconds, 0)
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _setting(action: Action) -> str:
    parts = (
        action.mode,
        None if action.voltage_pu is None else f"{action.voltage_pu:.3f} pu",
        None if action.kw is None else f"{_number(action.kw)} kW",
        None if action.kvar is None else f"{_number(action.kvar)} kvar",
        None if action.tap is None else f"tap {action.tap:+d}",
    )
    return ", ".join(filter(None, parts))


def _runs(actions: Iterable[Action]) -> Iterator[tuple[str, str, list[str]]]:
    """Neighbours in the order that differ only in their device: the verb, the setting and the devices."""
    for (verb, setting, _), run in groupby(actions, lambda act: (act.action, _setting(act), act.stage)):
        yield verb, setting, [action.device for action in run]


_TEMPLATES = Environment(
    loader=PackageLoader("ssr.adapters.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
_TEMPLATES.globals.update(
    static=_static,
    script_hashes=_script_hashes,
    WIDTH=WIDTH,
    HEIGHT=HEIGHT,
    GLYPHS=GLYPHS,
    CAUSES=CAUSES,
    VERSION=version("ssr-controller"),
)
_TEMPLATES.filters.update(
    number=_number,
    duration=_duration,
    clock=clock,
    stamp=stamp,
    condensed=condensed,
    remedy=remedy,
    counted=_count,
    setting=_setting,
    runs=_runs,
    packed=packed,
)


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)
