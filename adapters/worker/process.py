"""The worker's own side: compile the model once, then plan each snapshot that arrives."""

import ctypes
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any, BinaryIO

from ssr.adapters.worker.wire import LENGTH, frame
from ssr.config.errors import InputError

_PR_SET_PDEATHSIG = 1


def main(parent: int) -> None:
    _die_with(parent)
    # These may be sent to the whole process group, and stopping is the daemon's business.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # A library that prints must not corrupt the pipe.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    _serve(sys.stdin.buffer, replies)


def _serve(requests: BinaryIO, replies: BinaryIO) -> None:
    from ssr.adapters.sites import open_site

    site = _receive(requests)
    try:
        feeder, flow = open_site(site)
    except InputError as error:
        _send(replies, error)
        return

    from ssr.formulation.planner import Planner

    planner = Planner(feeder, flow)
    _send(replies, feeder)
    while True:
        _send(replies, planner.plan(_receive(requests), deadline_s=site.control.deadline))


def _receive(requests: BinaryIO) -> Any:
    header = requests.read(LENGTH.size)
    if len(header) < LENGTH.size:
        sys.exit(0)
    return pickle.loads(requests.read(*LENGTH.unpack(header)))


def _send(replies: BinaryIO, message: object) -> None:
    replies.write(frame(message))
    replies.flush()


def _die_with(parent: int) -> None:
    """A closed pipe ends an idle worker, but one stuck in the solver would never look at it."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # For other systems, and for a parent that died before the call above.
    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    main(int(sys.argv[1]))
