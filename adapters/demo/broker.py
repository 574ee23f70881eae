"""The demo's own broker.

It has a process to itself: amqtt takes several turns of its event loop for each message, so on a loop
shared with the controller and the simulator it passes on a dozen a second.
"""

import asyncio
import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

START_S = 60.0


class BrokerError(Exception):
    """It did not start."""


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[str]:
    """Give the URL of a broker on a free loopback port."""
    pipe = asyncio.subprocess.PIPE
    # In a session of its own it does not get the terminal's Ctrl-C, and so outlives its clients.
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", __file__, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        port = b""
        with suppress(TimeoutError):
            port = await asyncio.wait_for(child.stdout.readline(), START_S) if child.stdout else b""
        if port.strip().isdigit():
            yield f"mqtt://127.0.0.1:{int(port)}"
            return
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        _, said = await child.communicate()
    reason = said.decode(errors="replace").strip().rpartition("\n")[2] or "it gave no answer"
    raise BrokerError(f"the embedded broker did not start: {reason}")


async def _serve() -> None:
    """Run until standard input closes, as it does however the demo ends."""
    from amqtt.broker import Broker

    # Left to itself amqtt would listen on every interface.
    broker: Any = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": "127.0.0.1:0"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    # amqtt has no public way to tell the port that it was given, and choosing one first is a race.
    print(broker._servers["default"].instance.sockets[0].getsockname()[1], flush=True)
    # Nobody reads its warnings from here on, and a full pipe would stop it.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(_serve())
