"""The daemon's side of the worker: start it, give it work, and replace it when it overruns or dies."""

import asyncio
import contextlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any, Self

import structlog

from ssr.adapters.fingerprint import fingerprint
from ssr.adapters.logs import Throttle
from ssr.adapters.worker.wire import LENGTH, frame
from ssr.config.errors import InputError
from ssr.config.site import Site
from ssr.controller.events import Planned
from ssr.controller.outputs import PlanRequest
from ssr.formulation.feeder.feeder import Feeder

GRACE_S = 2.0
"""Past `control.deadline`, by which the planner should have stopped itself."""
START_S = 240.0
RESTART_WAIT_S = (1.0, 30.0)

log = structlog.get_logger()


class WorkerError(Exception):
    """The worker died, or had to be killed."""


class _Process:
    """One life of the worker. It is a fresh interpreter: a fork after a threaded solve would hang."""

    def __init__(self, child: asyncio.subprocess.Process) -> None:
        if child.stdin is None or child.stdout is None or child.stderr is None:
            raise WorkerError("the worker has no pipes")
        self.child, self._requests, self._replies = child, child.stdin, child.stdout
        self._relay = asyncio.create_task(_relay(child.stderr))

    @classmethod
    async def spawn(cls) -> Self:
        environment = {key: value for key, value in os.environ.items() if not key.startswith("SSR_BROKER_")}
        # With -P, a folder named `ssr` where the user stands is not taken for our package.
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        command = (sys.executable, "-P", "-m", "ssr.adapters.worker.process", str(os.getpid()))
        pipe = asyncio.subprocess.PIPE
        try:
            return cls(
                await asyncio.create_subprocess_exec(
                    *command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment
                )
            )
        except OSError as error:
            raise WorkerError(f"the worker cannot be started: {error}") from None

    async def ask(self, question: object, timeout_s: float) -> Any:
        try:
            async with asyncio.timeout(timeout_s):
                self._requests.write(frame(question))
                await self._requests.drain()
                (length,) = LENGTH.unpack(await self._replies.readexactly(LENGTH.size))
                return pickle.loads(await self._replies.readexactly(length))
        except TimeoutError:
            raise WorkerError(f"the worker gave no answer in {timeout_s:g} s and was killed") from None
        except (asyncio.IncompleteReadError, ConnectionError):
            raise WorkerError("the worker died") from None

    async def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            self.child.kill()
        await self.child.wait()
        await self._relay


async def _relay(output: asyncio.StreamReader) -> None:
    throttle = Throttle()
    while text := await output.read(4096):
        throttle.turn()
        throttle.warning("worker.output", text=text.decode(errors="replace").strip())


class Worker:
    """`async with Worker(site) as worker` has `worker.feeder`; then keep `worker.serve` running."""

    feeder: Feeder

    def __init__(self, site: Site) -> None:
        self.problem: str | None = None
        """Why there is no worker, while there is none."""
        self._site = site
        self._process: _Process | None = None
        self._waiting: PlanRequest | None = None
        self._asked = asyncio.Event()

    async def __aenter__(self) -> Self:
        try:
            self.feeder = await self._start()
        except BaseException:
            await self._kill()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._kill()

    @property
    def pid(self) -> int | None:
        return self._process.child.pid if self._process else None

    def submit(self, request: PlanRequest) -> None:
        """Return at once. A request that has not begun gives way to a newer one."""
        self._waiting = request
        self._asked.set()

    async def serve(self, answer: Callable[[Planned, float], None]) -> None:
        """Run until cancelled, calling `answer` with each result and the wall seconds that it took."""
        while True:
            request = await self._next_request()
            started = time.monotonic()
            try:
                if request is None or self._process is None:
                    raise WorkerError("the worker died")
                plan = await self._process.ask(request.snapshot, self._site.control.deadline + GRACE_S)
            except WorkerError as error:
                if request:
                    answer(Planned(request.id, error=str(error)), time.monotonic() - started)
                await self._replace(str(error), answer)
            else:
                answer(Planned(request.id, plan), time.monotonic() - started)

    async def _next_request(self) -> PlanRequest | None:
        """None if the worker dies while idle, so that it is replaced before it is needed."""
        while self._waiting is None and self._process and self._process.child.returncode is None:
            self._asked.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await self._asked.wait()
        request, self._waiting = self._waiting, None
        return request

    async def _replace(self, reason: str, answer: Callable[[Planned, float], None]) -> None:
        wait_s = RESTART_WAIT_S[0]
        while True:
            self.problem = reason
            log.error("worker.lost", reason=reason, pid=self.pid)
            await self._kill()
            try:
                if fingerprint(await self._start()) == fingerprint(self.feeder):
                    self.problem = None
                    return
                # Its plans would be for another network than the one that the interlock knows.
                reason = "the feeder model has changed on disk: restart the controller"
                await self._kill()
            except (WorkerError, InputError) as error:
                reason = str(error)
            if self._waiting:
                answer(Planned(self._waiting.id, error=reason), 0.0)
                self._waiting = None
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, RESTART_WAIT_S[1])

    async def _start(self) -> Feeder:
        started = time.monotonic()
        self._process = await _Process.spawn()
        reply: Feeder | InputError = await self._process.ask(self._site, START_S)
        if isinstance(reply, InputError):
            raise reply
        log.info("worker.started", pid=self.pid, took_s=round(time.monotonic() - started, 2))
        return reply

    async def _kill(self) -> None:
        process, self._process = self._process, None
        if process:
            await process.kill()
