"""Open a site or a bare model with every file that it names, and gather all that is wrong or doubtful."""

import os
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from ssr.adapters.intake.draft import open_model
from ssr.adapters.intake.report import survey
from ssr.adapters.mqtt.codecs import check_gateway
from ssr.adapters.mqtt.credentials import load_credentials
from ssr.adapters.opendss.compiling import thread_engine
from ssr.adapters.opendss.model_files import MAX_BYTES
from ssr.adapters.sites import open_site
from ssr.config.errors import InputError
from ssr.config.forecast import SolarProfile, read_forecast
from ssr.config.loading import salvage_site, site_path
from ssr.config.site import Site
from ssr.config.text import read_text
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.operating_point import PowerFlow


def examine(path: Path) -> tuple[Feeder, PowerFlow, dict[str, Any]]:
    """The site as opened, and the report on it. A mistyped key does not hide the errors in the model."""
    if _is_model(path):
        draft = open_model(path, thread_engine())
        left_out = [f"{name}: is not taken as remote, since {why}" for name, why in draft.left_out.items()]
        return draft.feeder, draft.flow, survey(draft.feeder, draft.flow, left_out)
    site, problems = salvage_site(site_path(path))
    warnings, forecast = list(_credentials(site)), None
    if site.solar and (file := site.solar.forecast):
        try:
            profile = read_forecast(file)
            forecast = _describe(profile)
            if profile.is_past(time.time()):
                warnings.append(
                    f"solar.forecast: {file} lies wholly in the past, so the controller would take its last "
                    f"share, {profile.points[-1][1]:g}, by day and by night"
                )
        except InputError as error:
            problems += error.problems
    try:
        feeder, flow = open_site(site, thread_engine())
        gateway = check_gateway(feeder)
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    if problems:
        raise InputError(*problems)
    return feeder, flow, survey(feeder, flow, warnings) | {"gateway": gateway, "forecast": forecast}


def _is_model(path: Path) -> bool:
    if path.suffix.lower() in (".dss", ".toml") or not os.path.isfile(path):  # noqa: PTH113
        return path.suffix.lower() == ".dss"
    text = read_text(path, MAX_BYTES)
    return "[feeder]" not in text and "feeder.model" not in text


def _describe(profile: SolarProfile) -> dict[str, Any]:
    """With its times as they were understood, so that a misread shows."""

    def clock(at: float) -> str:
        if profile.daily:
            return f"{at // 3600:02.0f}:{at % 3600 // 60:02.0f}"
        return f"{datetime.fromtimestamp(at, profile.zone):%Y-%m-%d %H:%M}"

    return {
        "points": len(profile.points),
        "daily": profile.daily,
        "first": clock(profile.points[0][0]),
        "last": clock(profile.points[-1][0]),
        "zone": profile.zone_taken,
        "peak_share": max(share for _, share in profile.points),
    }


def _credentials(site: Site) -> Iterator[str]:
    """Only a warning: a site is often checked by a user, or on a machine, that cannot read the secrets."""
    try:
        load_credentials(site.broker)
    except InputError as error:
        yield from error.problems
