"""The connections of a check.

It sets no will, and publishes only a test message and Sparkplug's requests for a rebirth, so it can run
beside the daemon.
"""

import json
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from paho.mqtt.client import topic_matches_sub

from ssr.adapters.mqtt.client import Connection, Message
from ssr.adapters.mqtt.codec import Decoded
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.commissioning.findings import Findings
from ssr.adapters.mqtt.commissioning.survey import Survey
from ssr.adapters.mqtt.native import TEST_TOPIC
from ssr.formulation.feeder.feeder import Feeder

CONNECT_S = 8.0
MAX_LISTEN_S = 60.0
DELIVERY_S = 3.0
"""The time that the test message has to arrive, however short the check."""


def commission(feeder: Feeder, url: str | None, listen_s: float | None = None) -> Findings:
    """By default listen for as long as the daemon would wait before calling a device stale."""
    listen_s = min(feeder.site.control.stale_after, MAX_LISTEN_S) if listen_s is None else listen_s
    check = _Check(feeder, url)
    with check.as_daemon as listener, check.bystander:
        address = str(listener.address)
        if not listener.wait_up(CONNECT_S):
            return Findings(address, 0, f"Cannot reach {address}: {listener.problem}")
        check.listen(listen_s)
        error = None if listener.connected else f"The broker was lost: {listener.problem}"
        unheard = check.unheard_topics()
    findings = check.survey.findings(address, listen_s)
    return replace(findings, error=error, tags_arrive=check.tag_heard.is_set(), unheard_topics=unheard)


class _Check:
    """One connection subscribes exactly as the daemon does, and so meets the same access rules.

    The other sends the test message, and listens more widely for points that the map leaves out.
    """

    def __init__(self, feeder: Feeder, url: str | None) -> None:
        self.survey, self.tag_heard = Survey(feeder), threading.Event()
        self._codec, self._lock = open_codec(feeder, survey=True), threading.Lock()
        self._tags = f"ssr/{feeder.site.name}/oms/"
        self._test_topic = f"ssr/{feeder.site.name}/{TEST_TOPIC}"
        self._test_refused: str | None = None
        self._topics = {each.topic for each in self._codec.subscriptions}
        self._wildcards = [topic for topic in self._topics if topic.endswith("#")]
        broker = feeder.site.broker.at(url)
        self.as_daemon = Connection(
            broker,
            "check",
            [(each.topic, each.qos) for each in self._codec.subscriptions],
            on_message=self._heard,
            on_up=lambda: self._run(self._codec.connected),
        )
        self.bystander = Connection(
            broker,
            "check",
            [(topic, 0) for topic in self._codec.surroundings],
            on_message=self._overheard,
            on_answer=self._answered,
        )

    def listen(self, listen_s: float) -> None:
        started = time.monotonic()
        self.bystander.wait_up(DELIVERY_S)
        self._send_test()
        ticks = max(math.ceil(listen_s), 1)
        for tick in range(1, ticks + 1):
            time.sleep(max(started + listen_s * tick / ticks - time.monotonic(), 0))
            self._run(self._codec.tick)
            self._send_test()
        if self._test_refused is None:
            self.tag_heard.wait(max(DELIVERY_S - listen_s, 0))

    def unheard_topics(self) -> dict[str, str]:
        """Mosquitto's `acl_file` grants every subscription, so only a message that arrives proves one."""
        refused = self.as_daemon.refused.items()
        unheard = {topic: f"the broker refused the subscription: {why}" for topic, why in refused}
        if not self.tag_heard.is_set():
            sent = (
                f"was refused ({self._test_refused}), so nothing shows that a tag would arrive"
                if self._test_refused
                else "did not arrive, so a tag may not either"
            )
            unheard.setdefault(
                f"{self._tags}#",
                f"a test message {sent}. Let this user read that, and write {self._test_topic}; "
                "or publish anything there as another user during the check",
            )
        return unheard

    def _send_test(self) -> None:
        """With neither `tagged` nor `faulted` it could change nothing, even on an element's topic."""
        if not self.tag_heard.is_set() and self._test_refused is None:
            payload = json.dumps({"ts": time.time(), "test": "ssr check"}).encode()
            self.bystander.publish(Message(self._test_topic, payload, qos=1))

    def _run(self, step: Callable[[float], Decoded], messages: int = 0) -> None:
        with self._lock:
            now = time.time()
            decoded = step(now)
            self.survey.note(decoded, now, messages)
        for reply in decoded.replies:
            self.as_daemon.publish(reply)

    # These run on the network threads.

    def _heard(self, message: Message) -> None:
        if message.topic.startswith(self._tags):
            self.tag_heard.set()
        if message.topic != self._test_topic:
            self._run(lambda now: self._codec.decode(message.topic, message.payload, message.retain, now), 1)

    def _overheard(self, message: Message) -> None:
        topic = message.topic
        if topic not in self._topics and not any(topic_matches_sub(each, topic) for each in self._wildcards):
            self._heard(message)

    def _answered(self, _: Message, refusal: str | None) -> None:
        self._test_refused = refusal
