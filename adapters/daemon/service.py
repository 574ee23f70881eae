"""Starting and stopping the daemon's parts, in order."""

import asyncio
import contextlib
import errno
import os
import time
from importlib.metadata import version
from pathlib import Path

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.loop import ControlLoop
from ssr.adapters.daemon.state_dir import Unavailable, default_state_dir, locked
from ssr.adapters.journal.second_copy import DRAFT_NAME, FILE_NAME
from ssr.adapters.journal.store import Journal
from ssr.adapters.mqtt.credentials import load_credentials
from ssr.adapters.outputs import spare_inputs
from ssr.adapters.systemd import Notifier
from ssr.adapters.web.address import Address
from ssr.adapters.worker.supervisor import Worker
from ssr.config.errors import InputError
from ssr.config.site import Mode, Site

PORT_WAIT_S = 5.0
"""For whoever has the --http port to let it go."""

log = structlog.get_logger()


class Daemon:
    """`await daemon.run()` until `daemon.stop()`. Bad input raises InputError before it connects."""

    def __init__(
        self,
        site: Site,
        *,
        state_dir: Path | None = None,
        mode: Mode | None = None,
        clock: Clock | None = None,
        http: Address | None = None,
    ) -> None:
        self.url: str | None = None
        """Of the live page, once it is served."""
        self._site, self._mode, self._http = site, mode, http
        self._state_dir = state_dir or default_state_dir(site.name)
        self._clock = clock or Clock()
        self._notifier = Notifier()
        self._starting: asyncio.Task[tuple[Worker, ControlLoop]] | None = None
        self._control: ControlLoop | None = None
        self._stopping = False

    def stop(self) -> None:
        """Call it on the daemon's event loop, at any time."""
        self._stopping = True
        self._notifier.stopping()
        if self._control:
            self._control.stop()
        elif self._starting:
            self._starting.cancel()

    async def run(self) -> None:
        if self._stopping:
            return
        async with contextlib.AsyncExitStack() as stack:
            self._starting = asyncio.create_task(self._start(stack))
            try:
                worker, control = await self._starting
            except asyncio.CancelledError:
                if not self._stopping:
                    raise
            else:
                await self._serve(worker, control)
        log.info("daemon.stopped")

    async def _start(self, stack: contextlib.AsyncExitStack) -> tuple[Worker, ControlLoop]:
        """The quick checks come before the model is compiled."""
        site = self._site
        load_credentials(site.broker)
        stack.enter_context(locked(self._state_dir))
        journal = stack.enter_context(contextlib.closing(Journal(self._state_dir, site.name)))
        worker = await stack.enter_async_context(Worker(site))
        spare_inputs(worker.feeder, *(self._state_dir / name for name in (FILE_NAME, DRAFT_NAME)))
        control = ControlLoop(worker, journal, self._clock, self._mode or site.control.mode)
        if self._http:
            self.url = await _open_pages(stack, self._http, worker, control)
        self._control = control
        return worker, control

    async def _serve(self, worker: Worker, control: ControlLoop) -> None:
        mode = control.view().mode
        log.info(
            "daemon.started",
            site=self._site.name,
            mode=mode,
            broker=str(self._site.broker.address),
            state_dir=str(self._state_dir),
            page=self.url,
            pid=os.getpid(),
            version=version("ssr-controller"),
        )
        if self._mode not in (None, mode):
            log.warning("mode.kept", mode=mode, asked=self._mode, hint="change it with `ssr operate mode`")
        self._notifier.ready()
        async with asyncio.TaskGroup() as tasks:
            planning = tasks.create_task(worker.serve(control.planned))
            await control.run(self._notifier)
            planning.cancel()


async def _open_pages(
    stack: contextlib.AsyncExitStack, address: Address, worker: Worker, control: ControlLoop
) -> str:
    from ssr.adapters.web.server import serve

    limit = time.monotonic() + PORT_WAIT_S
    while True:
        pages = serve(
            address,
            worker.feeder,
            view=control.view,
            problems=control.problems,
            metrics=control.metrics,
            outages=control.chronicle.outages,
        )
        try:
            return await stack.enter_async_context(pages)
        except InputError as error:
            # A port may come free, and an interface or a name server may come up. A privileged port stays so.
            if not isinstance(cause := error.__cause__, OSError) or cause.errno == errno.EACCES:
                raise
            if time.monotonic() > limit:
                raise Unavailable(error.problems[0]) from None
        await asyncio.sleep(0.25)
