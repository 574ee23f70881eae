"""The site's solar forecast file, read again each hour so that another program can keep it current."""

import logging
import math
from pathlib import Path

import structlog

from ssr.config.errors import InputError
from ssr.config.forecast import Points, read_forecast
from ssr.controller.events import Forecast

EVERY_S = 3600.0

log = structlog.get_logger()


class ForecastFile:
    """A file that is bad at start-up raises InputError. If it goes bad later, the last good one stands."""

    def __init__(self, path: Path) -> None:
        self._path, self._profile = path, read_forecast(path)
        self._read_at = -math.inf
        self._told: Points | None = None
        self._logged: tuple[str, bool] | None = None

    def news(self, now: float) -> Forecast | None:
        if abs(now - self._read_at) < EVERY_S:
            return None
        self._read_at = now
        try:
            self._profile = read_forecast(self._path)
        except InputError as error:
            log.warning("forecast.unreadable", reason=error.problems[0])
        zone, past = found = self._profile.zone_taken, self._profile.is_past(now)
        if found != self._logged:
            self._logged = found
            log.log(
                logging.WARNING if past else logging.INFO,
                "forecast.read",
                file=str(self._path),
                zone=zone,
                past=past,
            )
        before, self._told = self._told, self._profile.at(now)
        return None if self._told == before else Forecast(now, self._told)

    def repeat(self) -> None:
        """For a new core, which has not been told."""
        self._read_at, self._told = -math.inf, None
