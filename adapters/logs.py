"""Logging: readable on a terminal, one JSON object to a line anywhere else."""

import contextlib
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, TextIO

import structlog

from ssr.adapters.phrases import printable

log = structlog.get_logger()


class _Libraries(logging.Handler):
    """Gives what libraries log the form of our own records."""

    def emit(self, record: logging.LogRecord) -> None:
        level = logging.ERROR if record.levelno >= logging.ERROR else logging.WARNING
        log.log(
            level, "library.message", logger=record.name, text=record.getMessage(), exc_info=record.exc_info
        )


class _Lines(structlog.WriteLogger):
    """A log on a full disk, or a reader that has gone, must not stop the controller."""

    def msg(self, message: str) -> None:
        with contextlib.suppress(OSError):
            super().msg(message)

    debug = info = warning = error = critical = exception = msg


def _escape_controls(_logger: object, _level: str, record: Any) -> Any:
    """Topics and payloads are other people's text: it must not move the cursor or forge a line."""
    for key, value in record.items():
        if isinstance(value, str) and key != "exception":
            record[key] = printable(value)
    return record


def _heading_first(_logger: object, _level: str, record: Any) -> Any:
    return dict.fromkeys(("timestamp", "level", "event")) | record


def configure_logging(level: str = "info", file: TextIO | None = None) -> None:
    file = file or sys.stderr
    # Tracebacks are made text here: structlog's richer forms would show local variables, passwords too.
    processors: list[Any] = [structlog.processors.add_log_level, structlog.processors.format_exc_info]
    if file.isatty():
        processors += [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            _escape_controls,
            structlog.dev.ConsoleRenderer(sort_keys=False, exception_formatter=structlog.dev.plain_traceback),
        ]
    else:
        processors += [
            structlog.processors.TimeStamper("iso"),
            _heading_first,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: _Lines(file),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Libraries()], force=True)
    logging.captureWarnings(True)


class Throttle:
    """Bounds the records that others can provoke: a few of each kind a minute, then only their number."""

    BURST = 5
    WINDOW_S = 60.0

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._monotonic = monotonic
        self._opened = monotonic()
        self._counts: Counter[tuple[str, str]] = Counter()

    def warning(self, event: str, kind: str = "", /, **fields: object) -> None:
        if self.allows(event, kind):
            log.warning(event, **fields)

    def allows(self, event: str, kind: str) -> bool:
        """Count one. `kind` is one of a few fixed words, each with an allowance of its own."""
        self._counts[event, kind] += 1
        return self._counts[event, kind] <= self.BURST

    def turn(self) -> None:
        """Call often. At the end of each window it says how much was left out."""
        if self._monotonic() - self._opened < self.WINDOW_S:
            return
        for (event, kind), count in self._counts.items():
            if count > self.BURST:
                log.warning("log.suppressed", of=event, kind=kind, count=count - self.BURST)
        self._counts.clear()
        self._opened = self._monotonic()
