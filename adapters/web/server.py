"""The daemon's read-only HTTP side: the live page, `/metrics` and `/healthz`."""

import asyncio
import os
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from ssr.adapters.timeline.outage import Outage
from ssr.adapters.web.address import Address, is_loopback
from ssr.adapters.web.live import LivePage
from ssr.adapters.web.loading import Loadings
from ssr.adapters.web.metrics import Metrics
from ssr.config.errors import InputError
from ssr.controller.operator.status import View
from ssr.formulation.feeder.feeder import Feeder

_REUSE_S = 0.5
"""Every client shares one look at the controller for this long, so their number costs the loop little."""

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "frame-ancestors 'self'",
}


class _Routes:
    def __init__(
        self,
        feeder: Feeder,
        view: Callable[[], View],
        problems: Callable[[], Sequence[str]],
        metrics: Metrics,
        outages: Sequence[Outage],
    ) -> None:
        self._outages, self._loadings = outages, Loadings(feeder)
        self._feeder, self._view, self._problems, self._metrics = feeder, view, problems, metrics
        self._run = secrets.token_hex(8)
        self._page: asyncio.Task[LivePage] | None = None
        self._seen: tuple[float, View, Sequence[str]] | None = None
        self._state: bytes | None = None

    def _look(self) -> tuple[View, Sequence[str]]:
        if self._seen is None or time.monotonic() - self._seen[0] >= _REUSE_S:
            self._seen, self._state = (time.monotonic(), self._view(), self._problems()), None
        return self._seen[1:]

    async def _drawn(self) -> LivePage:
        # Laying out a large feeder takes a while: do it off the loop, once, and only if someone looks.
        if self._page is None:
            self._page = asyncio.create_task(asyncio.to_thread(LivePage, self._feeder, self._run))
        return await asyncio.shield(self._page)

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(body=(await self._drawn()).html, content_type="text/html", charset="utf-8")

    async def state(self, _: web.Request) -> web.Response:
        page = await self._drawn()
        view, problems = self._look()
        self._state = self._state or page.state(view, problems, self._outages, self._loadings.of(view.flows))
        return web.Response(body=self._state, content_type="application/json")

    async def metrics(self, _: web.Request) -> web.Response:
        view, problems = self._look()
        text = self._metrics.exposition(view, problems, self._loadings.of(view.flows))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(self, _: web.Request) -> web.Response:
        _view, problems = self._look()
        return web.json_response(
            {"ok": not problems, "problems": list(problems)}, status=503 if problems else 200
        )


@web.middleware
async def _local_names_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Else a web site could point its own name at loopback, and read the feeder through a browser here."""
    host = request.host.rsplit(":", 1)[0] if not request.host.endswith("]") else request.host
    if not is_loopback(host.strip("[]")):
        raise web.HTTPMisdirectedRequest(text="Listening on loopback: ask for localhost or 127.0.0.1.\n")
    return await handler(request)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


@asynccontextmanager
async def serve(
    address: Address,
    feeder: Feeder,
    *,
    view: Callable[[], View],
    problems: Callable[[], Sequence[str]],
    metrics: Metrics,
    outages: Sequence[Outage] = (),
) -> AsyncIterator[str]:
    """Listen until the block ends, and give the page's URL.

    `problems` is empty while all is well. `outages` is kept up to date by its owner, on this event loop.
    """
    routes = _Routes(feeder, view, problems, metrics, outages)
    app = web.Application(middlewares=[_local_names_only] if is_loopback(address.host) else [])
    app.on_response_prepare.append(_add_headers)
    app.router.add_get("/", routes.page)
    app.router.add_get("/state", routes.state)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/healthz", routes.health)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"cannot listen on {address.url}: {cause}") from error
        yield Address(address.host, runner.addresses[0][1]).url
    finally:
        await runner.cleanup()
