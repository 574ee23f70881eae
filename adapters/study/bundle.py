"""A site with its model's files in one value, so that a worker needs no disk in common with us."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from adapters.opendss.compiling import model_files
from config.site import Site


def release() -> str:
    return version("ssr-controller")


@dataclass(frozen=True)
class Bundle:
    settings: Mapping[str, Any]
    """The site file, less what has no bearing on a plan."""
    files: Mapping[str, bytes]
    """By path, from the folder that holds them all."""
    release: str
    fingerprint: str
    """It changes with anything that could change a result."""

    def unpack(self, folder: Path) -> Site:
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return Site.model_validate(self.settings, context={"folder": folder})


def pack(site: Site) -> Bundle:
    paths = [Path(os.path.abspath(path)) for path in model_files(site.feeder.model)]  # noqa: PTH100
    top = Path(os.path.commonpath([path.parent for path in paths]))
    files = {path.relative_to(top).as_posix(): path.read_bytes() for path in paths}
    # The broker's settings also stay behind because they say where its secrets are kept.
    aside: dict[str, Any] = {"broker": True, "gateway": True, "solar": {"forecast"}, "control": {"mode"}}
    settings = site.model_dump(mode="json", exclude=aside)
    settings["feeder"]["model"] = next(iter(files))
    digests = sorted((name, hashlib.sha256(content).hexdigest()) for name, content in files.items())
    fingerprint = hashlib.sha256(repr((release(), settings, digests)).encode()).hexdigest()
    return Bundle(settings, files, release(), fingerprint)
