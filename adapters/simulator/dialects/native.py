"""The controller's own topics."""

import json
from collections.abc import Collection, Mapping
from typing import Any

from ssr.adapters.simulator.dialects.dialect import Dialect, Native, Wire
from ssr.config.topics import from_topic


class NativeDialect(Dialect):
    """Beside a foreign gateway it carries only the meters and outage reports that are not `mapped`."""

    def __init__(self, site: str, mapped: Collection[str] | None = None) -> None:
        self._root = f"ssr/{site}/"
        self._mapped = mapped
        self.subscriptions = (f"{self._root}command/#",) if mapped is None else ()

    def report(self, suffix: str, message: Mapping[str, Any]) -> list[Wire]:
        branch, _, name = suffix.partition("/")
        if self._mapped is not None and (
            branch == "scada" or f"{branch}/{name.split('/')[0]}" in self._mapped
        ):
            return []
        return [Wire(self._root + suffix, json.dumps(message).encode(), qos=int(branch != "ami"))]

    def hear(self, topic: str, payload: bytes, now: float) -> tuple[list[Native], list[Wire]]:
        try:
            command = json.loads(payload)
        except (ValueError, RecursionError):
            return [], []
        # The demo's broker also delivers retained messages that nobody here subscribed to.
        wanted = topic.startswith(f"{self._root}command/") and isinstance(command, dict)
        return [(from_topic(topic.removeprefix(self._root)), command)] if wanted else [], []
