"""`ssr.check`."""

import copy
import math
from typing import Any

from ssr.adapters.api.arguments import PathLike, file_path
from ssr.adapters.api.display import Record
from ssr.config.errors import InputError


class CheckResult(Record):
    """The fields of `ssr check --json`. Printed, it is the report."""

    ok: bool
    site: str
    buses: int
    nodes: int
    loads: int
    load_kw: float
    blocks: int
    switches: int
    ties: list[str]
    substations: list[str]
    generators: list[str]
    max_voltage_error_pu: float
    broken_when_healthy: list[dict[str, Any]]
    relays: list[dict[str, Any]]
    approximated: list[str]
    warnings: list[str]
    _text = ""

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self))

    def __str__(self) -> str:
        return self._text


def check(site: PathLike, *, broker: str | None = None, listen: float | None = None) -> CheckResult:
    """Validate a site file, a bundled case or a bare OpenDSS model, and report what was read from it.

    The arguments are the options of `ssr check`. Bad input raises `ssr.InputError`, with every cause found.
    """
    from ssr.adapters.intake.examination import examine
    from ssr.adapters.intake.report import report_lines

    if listen is not None and not (isinstance(listen, int | float) and 0 <= listen < math.inf):
        raise InputError(f"listen: must be a number of seconds, not {listen!r}")
    feeder, _, report = examine(file_path("site", site))
    lines = list(report_lines(report))
    if broker is not None or listen is not None:
        from ssr.adapters.mqtt.commissioning import commission

        findings = commission(feeder, broker, listen)
        report |= {"ok": findings.ok, "commissioning": findings.to_json()}
        lines += ["", *findings.lines()]
    result = CheckResult(report)
    result._text = "\n".join(lines)
    return result
