"""A site with its model's files in one value, so that a worker needs no disk in common with us."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ssr.adapters.opendss.compiling import model_files
from ssr.config.forecast import read_forecast
from ssr.config.site import Site

DEADLINE_S = 60.0
"""The least time for one cycle. The daemon's own would make a row depend on how busy the machine is."""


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
    """It changes with anything that could change a result."""

    def unpack(self, folder: Path) -> Site:
        moved = {os.fsencode(Path(self.top, name)): os.fsencode(folder / name) for name in self.files}
        full_path = re.compile(rb"(?<![\w./])(?:%b)" % b"|".join(map(re.escape, moved)))
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(full_path.sub(lambda found: moved[found[0]], content))
        return Site.model_validate(self.settings, context={"folder": folder})


def pack(site: Site) -> Bundle:
    paths = [Path(os.path.abspath(path)) for path in model_files(site.feeder.model)]  # noqa: PTH100
    top = Path(os.path.commonpath([path.parent for path in paths]))
    files = {path.relative_to(top).as_posix(): path.read_bytes() for path in paths}
    # The broker's settings also stay behind because they say where its secrets are kept.
    aside: dict[str, Any] = {"broker": True, "gateway": True, "solar": {"forecast"}, "control": {"mode"}}
    settings = site.model_dump(mode="json", exclude=aside)
    settings["feeder"]["model"] = next(iter(files))
    settings["control"]["deadline_s"] = max(site.control.deadline, DEADLINE_S)
    solar = read_forecast(site.solar.forecast).from_start() if site.solar and site.solar.forecast else ()
    digests = sorted((name, hashlib.sha256(content).hexdigest()) for name, content in files.items())
    fingerprint = hashlib.sha256(repr((release(), settings, digests, solar)).encode()).hexdigest()
    return Bundle(settings, files, str(top), solar, release(), fingerprint)
