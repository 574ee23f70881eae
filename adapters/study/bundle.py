"""A site with its model's files in one value, so that a worker needs no disk in common with us."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ssr.config.forecast import offline_forecast
from ssr.config.site import Site
from ssr.formulation.feeder.feeder import Feeder

DEADLINE_S = 60.0
"""The least time for one cycle. The daemon's own would make a row depend on how busy the machine is."""
_ADDED_SINCE_VERSION_1 = {
    "": ("relay",),
    "feeder": ("manual_switches", "dead_break_switches"),
    "limits": ("load_margin", "relay_reach"),
    "control": ("gather_s", "restore_within_s", "overload_s", "live_transfers"),
    "demand": ("scada",),
}
"""Site keys, by table, that the fingerprints in a store of version 1 did not have."""


def release() -> str:
    return version("ssr-controller")


@dataclass(frozen=True)
class Bundle:
    settings: Mapping[str, Any]
    """The site file, less what has no bearing on a plan."""
    files: Mapping[str, bytes]
    """By path, from the folder that holds them all."""
    top: str
    """Where that folder is here. Some models name their other files by full paths."""
    solar: tuple[tuple[float, float], ...]
    """The forecast, from its start."""
    release: str
    fingerprint: str
    """It changes with anything in the site or its files that could change a result."""
    fingerprint_in_version_1: str

    def unpack(self, folder: Path) -> Site:
        moved = {os.fsencode(Path(self.top, name)): os.fsencode(folder / name) for name in self.files}
        full_path = re.compile(rb"(?<![\w./])(?:%b)" % b"|".join(map(re.escape, moved)))
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(full_path.sub(lambda found: moved[found[0]], content))
        return Site.model_validate(self.settings, context={"folder": folder})


def pack(feeder: Feeder) -> Bundle:
    site = feeder.site
    paths = [Path(os.path.abspath(path)) for path in feeder.network.files]  # noqa: PTH100
    top = Path(os.path.commonpath([path.parent for path in paths]))
    files = {path.relative_to(top).as_posix(): path.read_bytes() for path in paths}
    digests = sorted((name, hashlib.sha256(content).hexdigest()) for name, content in files.items())
    solar = offline_forecast(site)

    def settings(exclude_defaults: bool) -> dict[str, Any]:
        # The broker's settings also stay behind because they say where its secrets are kept.
        aside: dict[str, Any] = {"broker": True, "gateway": True, "solar": {"forecast"}, "control": {"mode"}}
        keys = site.model_dump(mode="json", exclude=aside, exclude_defaults=exclude_defaults)
        keys["feeder"]["model"] = next(iter(files))
        keys.setdefault("control", {})["deadline_s"] = max(site.control.deadline, DEADLINE_S)
        return keys

    # Without the defaults, a key that a later release adds does not change the fingerprint.
    given = settings(exclude_defaults=True)
    fingerprint = _digest(json.dumps(given, sort_keys=True), digests, solar)
    first = _digest("0.1.0", _as_in_version_1(settings(exclude_defaults=False), given), digests, solar)
    return Bundle(settings(exclude_defaults=False), files, str(top), solar, release(), fingerprint, first)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _as_in_version_1(settings: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Less the keys that have been added since, unless the site uses them."""
    for table, added in _ADDED_SINCE_VERSION_1.items():
        for key in set(added) - set(given.get(table, ()) if table else given):
            del (settings[table] if table else settings)[key]
    return settings
