"""An operator's side of the broker: read the controller's status, and make requests of it."""

import json
import queue
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from pydantic_core import from_json

from ssr.adapters.mqtt.client import Connection, Message
from ssr.config.site import Site

Document = dict[str, Any]

PATIENCE_S = 5.0


class Unanswered(Exception):
    """The broker or the controller did not answer."""


def parse_object(payload: bytes) -> Document:
    """One of the controller's own messages; empty if it is not a JSON object."""
    try:
        document = from_json(payload, allow_inf_nan=False)
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


class Console:
    def __init__(self, site: Site) -> None:
        self._name, self._root = site.name, f"ssr/{site.name}/"
        self._news: queue.Queue[Message | Unanswered | None] = queue.Queue(1000)
        self._latest: dict[str, Document] = {}
        self._live = False
        self._connection = Connection(
            site.broker,
            "console",
            [(self._root + topic, 1) for topic in ("plan", "status", "answer")],
            on_message=self._news.put,
            on_up=lambda: self._news.put(None),
            on_down=lambda why: self._news.put(Unanswered(f"no broker at {site.broker.address}: {why}")),
            on_denied=self._denied,
        )

    def __enter__(self) -> Self:
        self._connection.start()
        if not self._wait(lambda: self._connection.connected, 3 * PATIENCE_S):
            raise Unanswered(f"no broker at {self._connection.address}: {self._connection.problem}")
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    @property
    def plan(self) -> Document | None:
        """The plan that the status names. A retained plan may be from a controller that has since ended."""
        plan, status = self._latest.get("plan", {}), self._latest.get("status", {})
        return plan if status.get("plan") and plan.get("id") == status["plan"] else None

    def status(self) -> Document:
        """Wait for a live status: a broker that restarts may keep `online` for a controller that has gone."""
        self._wait(lambda: self._live or self._latest.get("status", {}).get("online") is False, PATIENCE_S)
        if not (status := self._latest.get("status")):
            raise Unanswered(f"no controller of {self._name!r} has been heard at {self._connection.address}")
        return {**status, "online": self._live and status.get("online") is True}

    def request(self, fields: Mapping[str, object]) -> Document:
        request = {"id": secrets.token_hex(8), "ts": time.time(), **fields}
        message = Message(f"{self._root}operator", json.dumps(request).encode(), qos=1)
        if not self._connection.publish(message, expiry_s=PATIENCE_S):
            raise Unanswered(f"lost the broker at {self._connection.address}: the request was not sent")
        if not self._wait(lambda: self._latest.get("answer", {}).get("id") == request["id"], PATIENCE_S):
            raise Unanswered(
                f"no answer in {PATIENCE_S:g} s: the controller of {self._name!r} is not running, or the "
                "broker does not let this user make requests. See `ssr status` before asking again"
            )
        return self._latest["answer"]

    def _denied(self, what: str) -> None:
        self._news.put(Unanswered(f"the broker's access rules refused this user's {what}"))

    def _wait(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        limit = time.monotonic() + timeout_s
        while not condition():
            try:
                news = self._news.get(timeout=max(limit - time.monotonic(), 0))
            except queue.Empty:
                return False
            if isinstance(news, Unanswered):
                raise news
            if news is not None:
                topic = news.topic.removeprefix(self._root)
                self._latest[topic] = parse_object(news.payload)
                self._live |= topic == "status" and not news.retain
        return True
