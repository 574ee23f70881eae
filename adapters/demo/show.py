"""Running the three parts together until restoration is complete, or plainly will not be."""

import asyncio
import signal
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

from ssr.adapters.daemon.service import Daemon
from ssr.adapters.demo.broker import embedded_broker
from ssr.adapters.demo.observer import Observer
from ssr.adapters.demo.pace import Pace
from ssr.adapters.demo.plot import NOTHING_TO_COMMAND, default_event, shortfall
from ssr.adapters.demo.screen import Screen
from ssr.adapters.demo.story import Story
from ssr.adapters.simulator.field import HEALTHY, Field
from ssr.adapters.simulator.runner import Runner
from ssr.adapters.web.address import Address
from ssr.config.broker import Broker
from ssr.config.field_events import Event
from ssr.config.scenario import Scenario
from ssr.config.site import Site

BEAT_S = 0.025
FRAME_S = 0.1
START_S = 180.0
"""Wall seconds for the daemon to compile the model and come online."""
QUIET_STEPS = 2.5
PATIENCE_STEPS = 20
"""Of quiet, before a field that falls short is taken to be staying so."""
LAST_STEP = 200
"""After the scenario's end, for a controller that never comes to rest."""


class Show:
    def __init__(self, site: Site, scenario: Scenario | None, screen: Screen, http: Address | None) -> None:
        self._site, self._scenario, self._screen, self._http = site, scenario or HEALTHY, screen, http
        self._scripted = scenario is not None
        self._improvised: Event | None = None
        """What is to happen, for want of a scenario, once the controller has seen the feeder healthy."""
        self._step_s = site.control.step_s
        self._pace = Pace(site.control, self._scenario.length_s, watched=http is not None)
        self._clock = self._pace.clock
        self._interrupted = False

    async def run(self) -> str | None:
        """Return why it failed, if it did. A signal is a failure, unless the verdict is already given."""
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._interrupt)
        async with AsyncExitStack() as stack:
            field = stack.enter_context(Field(self._site, self._scenario, self._clock.now()))
            self._improvised = None if self._scripted else default_event(field.truth, self._step_s)
            story = Story(field)
            state_dir = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ssr-demo-")))
            url = await stack.enter_async_context(embedded_broker())
            broker = Broker.model_validate({"url": url, "protocol": "3.1.1"})
            site = self._site.model_copy(update={"broker": broker})
            daemon = Daemon(site, state_dir=state_dir, mode="automatic", clock=self._clock, http=self._http)
            runner = Runner(site, field, self._clock, story.follow)
            observer = Observer(site, runner.send_last)
            observer.connection.start()
            stack.push_async_callback(asyncio.to_thread, observer.connection.close)
            parts = [_launch(stack, runner), _launch(stack, daemon)]
            stack.callback(self._screen.close)
            self._screen.say(
                f"Broker at {broker.address}. Starting the controller, in automatic mode.", "dim"
            )
            failure = await self._await_controller(observer, parts)
            if failure is None:
                if daemon.url:
                    self._screen.say(f"Live page: {daemon.url}", "bold")
                if not field.truth.model.switches and not any(u.black_start for u in site.generator):
                    self._screen.say(NOTHING_TO_COMMAND, "yellow")
                self._screen.say("")
                failure = await self._play(field, story, observer, parts)
                self._screen.close()
                self._screen.summarise(field, story, observer.plan, complete=failure is None)
                if daemon.url and self._screen.is_watched and not self._halted(parts):
                    await self._linger(daemon.url, parts)
            return failure

    async def _linger(self, url: str, parts: list[asyncio.Task[None]]) -> None:
        self._screen.say(f"The live page stays at {url} until Ctrl-C.", "dim")
        while not self._halted(parts):  # noqa: ASYNC110
            await asyncio.sleep(FRAME_S)

    def _interrupt(self) -> None:
        self._interrupted = True

    def _halted(self, parts: list[asyncio.Task[None]]) -> str | None:
        if self._interrupted:
            return "interrupted"
        return "the simulator or the controller stopped" if any(part.done() for part in parts) else None

    async def _await_controller(self, observer: Observer, parts: list[asyncio.Task[None]]) -> str | None:
        deadline = time.monotonic() + START_S
        while observer.activity == "starting":
            if failure := self._halted(parts):
                return failure
            if time.monotonic() > deadline:
                return f"the controller did not come online in {START_S:.0f} s"
            await asyncio.sleep(BEAT_S)
        return None

    async def _play(
        self, field: Field, story: Story, observer: Observer, parts: list[asyncio.Task[None]]
    ) -> str | None:
        drawn = 0.0
        story.last_change = field.now
        while not (failure := self._halted(parts)):
            await self._beat(observer)
            if self._improvised and observer.activity == "watching":
                field.inject(self._improvised, self._clock.now())
                self._improvised = None
                story.follow()
            while observer.news:
                story.hear(*observer.news.popleft())
            story.end_step_after(self._step_s / 4, working=observer.activity == "switching")
            if time.monotonic() - drawn >= FRAME_S:
                drawn = time.monotonic()
                self._screen.show(field, story, observer.activity)
            over, failure = self._verdict(field, story, observer)
            if over:
                break
        story.end_step()
        self._screen.show(field, story, observer.activity)
        return "a limit was broken" if field.caused else failure

    async def _beat(self, observer: Observer) -> None:
        began = time.monotonic()
        caught_up = await observer.round_trip()
        await asyncio.sleep(BEAT_S - (time.monotonic() - began))
        if caught_up:
            self._pace.make_up(time.monotonic() - began, observer.activity)

    def _verdict(self, field: Field, story: Story, observer: Observer) -> tuple[bool, str | None]:
        """Whether it is over, and why it failed if it did."""
        if story.elapsed_s > self._scenario.length_s + LAST_STEP * self._step_s:
            return True, f"the controller had not finished after {LAST_STEP} steps"
        quiet_steps = (field.now - story.last_change) / self._step_s
        if self._improvised or not field.at_rest or quiet_steps < QUIET_STEPS:
            return False, None
        failure = shortfall(field.truth, self._scenario.expect) or observer.unfinished(field.truth.served_kw)
        done = failure is None and observer.activity == "watching"
        return done or quiet_steps >= PATIENCE_STEPS, failure


def _launch(stack: AsyncExitStack, part: Runner | Daemon) -> asyncio.Task[None]:
    """Run a part until the stack unwinds, when whatever it raised comes out."""

    async def finish() -> None:
        part.stop()
        await task

    task = asyncio.create_task(part.run())
    stack.push_async_callback(finish)
    return task
