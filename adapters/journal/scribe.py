"""Decides when records go to disk, keeps that off the event loop, and knows whether it is working."""

import asyncio
import math
import time

import structlog

from ssr.adapters.journal.format import JournalError
from ssr.adapters.journal.recorder import Recorder
from ssr.adapters.journal.store import Journal

EVERY_S = 0.5
RETRY_S = 2.0

log = structlog.get_logger()


class Scribe:
    def __init__(self, journal: Journal) -> None:
        self.problem: str | None = None
        """Why the last write failed. While it is set, no intent is known to be on disk."""
        self._journal = journal
        self._tried = -math.inf

    async def write(self, recorder: Recorder, now: float, *, at_once: bool = False) -> None:
        """A changed memory is written at once and synced; plain history waits a little, and is not."""
        durable = at_once or recorder.unsaved is not None
        waited_s = time.monotonic() - self._tried
        if waited_s < (RETRY_S if self.problem else 0.0 if durable else EVERY_S):
            return
        await self._write(recorder, now, durable)

    async def finish(self, recorder: Recorder, now: float) -> None:
        """The last chance for this run's memory, however lately a write has failed."""
        await self._write(recorder, now, durable=True)

    async def _write(self, recorder: Recorder, now: float, durable: bool) -> None:
        self._tried = time.monotonic()
        records = recorder.take(now, after_gap=self.problem is not None)
        if not records and recorder.unsaved is None:
            return
        try:
            await asyncio.to_thread(
                self._journal.write, records, recorder.unsaved, durable=durable or self.problem is not None
            )
        except JournalError as error:
            if str(error) != self.problem:
                log.error("journal.failed", reason=str(error))
            self.problem = str(error)
        else:
            if self.problem:
                log.info("journal.recovered")
            self.problem = recorder.unsaved = None
