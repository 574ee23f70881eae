"""The demo's own broker."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker as Amqtt

from config.broker import Broker

SHUTDOWN_S = 3.0


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[Broker]:
    """A broker on a free loopback port. Left to itself amqtt would listen on every interface."""
    broker = Amqtt(
        {
            "listeners": {"default": {"type": "tcp", "bind": "127.0.0.1:0"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    try:
        # amqtt has no public way to tell the port that it was given, and choosing one first is a race.
        port = broker._servers["default"].instance.sockets[0].getsockname()[1]
        yield Broker.model_validate({"url": f"mqtt://127.0.0.1:{port}", "protocol": "3.1.1"})
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), SHUTDOWN_S)
