"""Cases in real time, through `ssr run` on a broker. Any harm at all fails one."""

import asyncio
import json
import threading
import time
from contextlib import ExitStack, contextmanager
from itertools import count

from ssr.adapters.clock import Clock
from ssr.adapters.simulator.field import Field
from ssr.adapters.simulator.runner import Runner
from ssr.config.scenario import Scenario
from tests.acceptance.case import merged
from tests.acceptance.play import play
from tests.broker import Listener, wait_for
from tests.processes import controller
from tests.simulation.witness import SWITCHING

QUIET_STEPS = 1.5
_starting = threading.Semaphore(1)
"""Starting takes a core for some seconds, which the cases under way cannot spare twice over."""


@contextmanager
def field_loop():
    """One thread for all the fields, since OpenDSS is used from no other."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def run_live(case, relays, folder, broker, loop):
    """The folder's name is the site's, which keeps its topics apart from the other cases'."""
    with ExitStack() as stack:
        stage = Stage(case, relays, folder, broker, loop, stack)
        stage.start(None)
        return play(case, stage)


class Stage:
    def __init__(self, case, relays, folder, broker, loop, stack):
        self._case, self._folder, self._broker, self._loop, self._stack = case, folder, broker, loop, stack
        self._ours, self._root = {"name": folder.name, "broker": {"url": broker.url}}, f"ssr/{folder.name}/"
        self._numbers, self._daemon = count(1), None
        site = case.load_site(folder, self._ours)
        scenario = Scenario.model_validate({"version": 1, **case.scenario_table(relays)})
        topics = (self._root + name for name in ("status", "answer", "command/#"))
        self._heard = stack.enter_context(Listener(broker.settings, *topics))
        self.field = stack.enter_context(self._on_loop(lambda: Field(site, scenario, time.time())))
        self.truth, self.step_s = self.field.truth, site.control.step_s
        self.served, self.unforeseeable = [], []
        self._runner = self._on_loop(lambda: Runner(site, self.field, Clock(), self._look))
        stack.callback(asyncio.run_coroutine_threadsafe(self._runner.run(), loop).result)
        stack.callback(self._on_loop, self._runner.stop)

    @property
    def status(self):
        latest = (m for m in reversed(list(self._heard.messages)) if m.topic.endswith("/status"))
        return next((json.loads(message.payload) for message in latest), {})

    @property
    def commands(self):
        sent = (m for m in list(self._heard.messages) if m.topic.startswith(f"{self._root}command/"))
        read = ((json.loads(message.payload), message.topic.rpartition("/")[2]) for message in sent)
        return [(command["ts"], command["action"], device) for command, device in read]

    @property
    def breaches(self):
        return [
            f"{one.kind} at {one.element}: {one.text}" for one in self.field.caused if one.kind in SWITCHING
        ]

    @property
    def limits(self):
        return [entry.kind for entry in self.field.caused if entry.kind not in SWITCHING]

    def strike(self, event):
        self._on_loop(lambda: self._runner.inject(event))

    def wait(self, seconds, until=None):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            if until and until():
                return True
            time.sleep(0.1)
        return False

    def settle(self, seconds):
        began = time.time()

        def calm():
            last = max(began, *(entry.at for entry in list(self.field.happenings)), 0)
            idle = self.status.get("activity") in ("watching", "awaiting_approval", "waiting")
            return idle and self.status["ts"] > last + QUIET_STEPS * self.step_s

        return self.wait(seconds, calm)

    def stop(self):
        self._daemon.kill()

    def start(self, change):
        path, number = self._folder / "site.toml", next(self._numbers)
        path.write_text(_toml(merged(self._case.site_table(self._folder, change or {}), self._ours)))
        options, run = ("--mode", self._case.mode), self.status.get("run")
        with _starting:
            self._daemon = controller(self._folder, path, self._broker.url, *options, name=f"run{number}")
            self._stack.enter_context(self._daemon).wait_for("worker.started")
            self._daemon.wait_until(lambda: self.status.get("run") != run and self.status.get("online"))
        self._daemon.wait_for("listening.finished")

    def ask(self, action, **arguments):
        request = {"ts": time.time(), "id": f"q{next(self._numbers)}", "action": action, **arguments}
        self._heard.publish(f"{self._root}operator", request)
        [answer] = wait_for(
            lambda: [a for a in self._heard.json(f"{self._root}answer") if a["id"] == request["id"]]
        )
        return answer["ok"], answer["text"]

    def _look(self):
        self.served.append((self.field.now, self.truth.served_kw))

    def _on_loop(self, task):
        async def call():
            return task()

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result()


def _toml(table, prefix=""):
    """With dotted keys. It has no lists of tables."""
    return "".join(
        _toml(value, f"{prefix}{key}.")
        if isinstance(value, dict)
        else f"{prefix}{key} = {json.dumps(value)}\n"
        for key, value in table.items()
    )
