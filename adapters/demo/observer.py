"""What the demo hears of the controller, on the same topics as any other client."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ssr.adapters.mqtt.client import Connection, Message
from ssr.config.site import Site

ECHO = "demo/echo"
ECHO_WAIT_S = 3.0


class Observer:
    def __init__(self, site: Site, send_last: Callable[[Message], None]) -> None:
        """`send_last` publishes behind all that the field has said."""
        self._send_last = send_last
        self._echoes = 0
        self._loop = asyncio.get_running_loop()
        self._root = f"ssr/{site.name}/"
        self._echoed = asyncio.Event()
        self.status: dict[str, Any] = {}
        self.plan: dict[str, Any] = {}
        self.news: deque[tuple[str, str]] = deque(maxlen=1000)
        """Alarms raised and requests refused, each as a label and a text."""
        topics = [ECHO, *(self._root + name for name in ("status", "plan", "alarm", "answer"))]
        self.connection = Connection(
            site.broker, "demo", [(topic, 0) for topic in topics], on_message=self._hand_over
        )

    @property
    def activity(self) -> str:
        return str(self.status.get("activity", "starting")) if self.status.get("online") else "starting"

    def unfinished(self, served_kw: float) -> str | None:
        """Why the controller's own account is not that of a finished restoration, if it is not."""
        believed_kw = self.status.get("served_kw", 0.0)
        if abs(believed_kw - served_kw) > 0.5:
            return f"the controller counts {believed_kw:,.0f} kW as served, and the field {served_kw:,.0f}"
        planned_kw = max((step["restored_kw"] for step in self.plan.get("steps", ())), default=0.0)
        if planned_kw > served_kw + 0.5:
            return f"the plan reaches {planned_kw:,.0f} kW, and the field has stopped at {served_kw:,.0f}"
        if self.plan.get("status") == "failed":
            return "the planner failed"
        return None

    async def round_trip(self) -> bool:
        """Wait until the broker has passed on all that the field has said."""
        self._echoed.clear()
        self._echoes += 1
        self._send_last(Message(ECHO, b"%d" % self._echoes, qos=1))
        with suppress(TimeoutError):
            await asyncio.wait_for(self._echoed.wait(), ECHO_WAIT_S)
        return self._echoed.is_set()

    def _hand_over(self, message: Message) -> None:
        self._loop.call_soon_threadsafe(self._hear, message)

    def _hear(self, message: Message) -> None:
        match message.topic.removeprefix(self._root):
            case "status":
                self.status = json.loads(message.payload)
            case "plan":
                self.plan = json.loads(message.payload or "{}")
            case "alarm" if (alarm := json.loads(message.payload))["state"] == "raised":
                self.news.append(("alarm", alarm["text"]))
            case "answer" if not (answer := json.loads(message.payload))["ok"]:
                self.news.append(("refused", answer["text"]))
            case topic if topic == ECHO and message.payload == b"%d" % self._echoes:
                self._echoed.set()
