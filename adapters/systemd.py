"""systemd's notify protocol: one datagram to `$NOTIFY_SOCKET` for each piece of news."""

import contextlib
import math
import os
import socket
import time


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + path[1:] if path.startswith("@") else path
        self._every_s = _watchdog_s() / 4
        self._fed = -math.inf
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status:
            self._status = text
            self._send("STATUS=" + " ".join(text.split()))

    def feed_watchdog(self) -> None:
        """Only the control loop calls this, so a loop that hangs gets the service restarted."""
        now = time.monotonic()
        if self._every_s and now - self._fed >= self._every_s:
            self._fed = now
            self._send("WATCHDOG=1")

    def _send(self, news: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.setblocking(False)
                link.sendto(news.encode(), self._address)


def _watchdog_s() -> float:
    """Zero if there is no watchdog, or if it watches another process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0
