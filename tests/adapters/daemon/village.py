"""`ssr run` on the plain field's village, over a real broker."""

import contextlib
import json
import urllib.error
import urllib.request

from tests.adapters.daemon.plain_field import PlainField, write_village
from tests.broker import Listener, Mosquitto
from tests.processes import controller

ROOT = "ssr/village/"
TRANSFER = ["open line.far", "close line.tie"]


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()


class Village:
    def __init__(self, stack, folder, site, broker):
        self.folder, self.site, self.broker = folder, site, stack.enter_context(broker)
        self.field = stack.enter_context(PlainField(broker.port))
        topics = (ROOT + name for name in ("status", "answer", "plan"))
        self.heard = stack.enter_context(Listener(broker.settings, *topics))
        self._stack = stack

    def start(self, *options, url=None, mode="automatic"):
        self.heard.messages.clear()
        daemon = controller(self.folder, self.site, url or self.broker.url, "--mode", mode, *options)
        self.daemon = self._stack.enter_context(daemon)
        self.daemon.wait_for("daemon.started")
        self.daemon.wait_until(lambda: self.status().get("online"))
        return self.daemon

    def status(self):
        return (self.heard.json(f"{ROOT}status") or [{}])[-1]

    def alarms(self):
        return {alarm["kind"]: alarm["text"] for alarm in self.status().get("alarms", ())}

    def problems(self):
        """Of /healthz, which needs `--http`."""
        code, body = get(self.daemon.wait_for("daemon.started")["page"] + "healthz")
        problems = json.loads(body)["problems"]
        assert code == (503 if problems else 200)
        return problems

    def settle(self, kw):
        self.daemon.wait_until(
            lambda: (self.status().get("served_kw"), self.status().get("activity")) == (kw, "watching")
        )
        assert self.field.served_kw() == kw


@contextlib.contextmanager
def unstarted_village(folder, *site_options, broker=None):
    with contextlib.ExitStack() as stack:
        run = Village(stack, folder, write_village(folder, *site_options), broker or Mosquitto(folder))
        yield run
        assert run.field.unsafe == []


@contextlib.contextmanager
def village(folder, *site_options, mode="automatic"):
    """A healthy feeder, with a controller that has heard it all."""
    with unstarted_village(folder, *site_options) as run:
        run.start(mode=mode)
        run.settle(1000)
        assert run.field.commands == []
        yield run
