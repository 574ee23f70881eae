"""The control loop: take in what has arrived, let the core decide, write it down, carry it out."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterable

import structlog

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.election import Role
from ssr.adapters.daemon.field_link import FieldLink
from ssr.adapters.daemon.forecast_file import ForecastFile
from ssr.adapters.daemon.status_link import StatusLink
from ssr.adapters.daemon.thinning import Thinning
from ssr.adapters.daemon.timing import Beat, Timeline
from ssr.adapters.journal.recorder import Recorder
from ssr.adapters.journal.scribe import Scribe
from ssr.adapters.journal.store import Journal
from ssr.adapters.logs import Throttle
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.devices import device_kinds
from ssr.adapters.systemd import Notifier
from ssr.adapters.timeline.chronicle import RECORDS_RECALLED, Chronicle
from ssr.adapters.web.metrics import Metrics
from ssr.adapters.worker.supervisor import Worker
from ssr.config.errors import InputError
from ssr.config.site import Mode
from ssr.controller.events import (
    Event,
    Interval,
    JournalHealth,
    MeterLink,
    Planned,
    Request,
    Rival,
    StateLost,
    Unsent,
)
from ssr.controller.operator.status import View
from ssr.controller.outputs import Alarm, Answer, Command, Log, Output, PlanRequest, Publish

POLL_S = 0.05
STALLED_S = 10.0
_AT_FIRST: dict[type, Event] = {
    type(told): told for told in (Rival(False), JournalHealth(True), MeterLink(True))
}
"""What a new core takes for granted."""

log = structlog.get_logger()


class ControlLoop:
    def __init__(self, worker: Worker, journal: Journal, clock: Clock, mode: Mode) -> None:
        self.metrics, self.chronicle = Metrics(), Chronicle()
        self.chronicle.recall(journal.recent_logs(RECORDS_RECALLED))
        self._worker, self._clock, self._mode = worker, clock, mode
        self._site = site = worker.feeder.site
        self._throttle, self._timeline, self._scribe = Throttle(), Timeline(clock), Scribe(journal)
        self._beat = Beat(clock, site.control.step_s)
        self._event_loop, self._woken = asyncio.get_running_loop(), asyncio.Event()
        codec = open_codec(worker.feeder)
        self._field = FieldLink(site.broker, codec, clock, self.metrics, self._throttle, self._wake)
        self._status = StatusLink(site, journal.controller, clock, self._throttle, self._wake)
        self._forecast = ForecastFile(site.solar.forecast) if site.solar and site.solar.forecast else None
        self._answers: list[Planned] = []
        self._outputs: list[Output] = []
        self._told = dict(_AT_FIRST)
        self._thinning = Thinning(site.control, device_kinds(worker.feeder))
        self._turned = time.monotonic()
        self._stopping = False
        try:
            self._recorder = Recorder(
                worker.feeder, self._timeline.now(), journal.memory, mode, self.chronicle
            )
        except InputError as error:
            raise InputError(*(f"{journal.path}: {problem}" for problem in error.problems)) from None
        if journal.loss:
            self._tell(StateLost(journal.loss), self._timeline.now())

    def view(self) -> View:
        return self._recorder.core.view(self._timeline.now())

    def problems(self) -> list[str]:
        """Why it could not command now, if it had to."""
        link, blocked = self._field.health, self._recorder.core.blocked()
        found = {
            link.reason or "the broker is not connected: no answer yet": not link.up,
            blocked or "": blocked,
            "the control loop has stalled": time.monotonic() - self._turned > STALLED_S,
            "another controller runs this site": self._status.election.role is Role.STANDBY,
            f"the journal has failed: {self._scribe.problem}": self._scribe.problem,
            f"there is no planner: {self._worker.problem}": self._worker.problem,
        }
        return [text for text, holds in found.items() if holds]

    def planned(self, answer: Planned, took_s: float) -> None:
        plan = answer.plan
        self.metrics.cycle(plan.status if plan else "killed", plan.timing if plan else None, took_s)
        self._answers.append(answer)
        self._woken.set()

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()

    async def run(self, notifier: Notifier) -> None:
        self._status.connection.start()
        try:
            with self._beat:
                while not self._stopping:
                    await self._turn()
                    self._turned = time.monotonic()
                    notifier.feed_watchdog()
                    notifier.status("; ".join(self.problems()) or self._status.election.role.value)
                    await self._pause()
        finally:
            await self._scribe.finish(self._recorder, self._timeline.now())
            await asyncio.gather(asyncio.to_thread(self._field.close), asyncio.to_thread(self._status.close))

    async def _pause(self) -> None:
        if self._field.busy or self._outputs:
            await asyncio.sleep(0)
        else:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(self._clock.wall_s(POLL_S), 0.01)):
                    await self._woken.wait()
        self._woken.clear()

    def _wake(self) -> None:
        """From any thread, even one that outlives the event loop."""
        with contextlib.suppress(RuntimeError):
            self._event_loop.call_soon_threadsafe(self._woken.set)

    async def _turn(self) -> None:
        if step_s := self._timeline.stepped():
            await self._start_over(step_s)
        now = self._timeline.now()
        self._throttle.turn()
        self._hear(self._field.readings(now), now)
        self._take_in(now)
        if self._forecast and (forecast := self._forecast.news(now)):
            self._tell(forecast, now)
        if self._beat.take():
            self._tell(Interval(), now)
        # With the field in reach, nothing is decided until it is known who is in charge.
        if not self._field.health.up or self._status.election.role in (Role.IN_CHARGE, Role.STANDBY):
            self._outputs += self._recorder.tick(now)
        await self._carry_out(now)
        self._status.speak(self.view, listening=self._field.connected)

    def _take_in(self, now: float) -> None:
        self._status.listen()
        election = self._status.election
        standby = election.role is Role.STANDBY
        if election.role is not Role.LISTENING:
            self._field.open(silent=standby)
        self._keep_told(Rival(True, election.rival) if standby else Rival(False), now)
        self._keep_told(self._field.meter_health, now)
        self._hear(self._thinning.sift(self._field.reports(now, self._status.problem), now), now)
        while self._answers:
            self._tell(self._answers.pop(0), now)

    def _hear(self, events: Iterable[Event], now: float) -> None:
        standby = self._status.election.role is Role.STANDBY
        for event in events:
            # Requests are for the controller in charge.
            if standby and isinstance(event, Request):
                continue
            try:
                self._tell(event, now)
            except Exception:
                self.metrics.dropped("internal_error")
                self._throttle.warning("daemon.error", where=f"taking in {event!r:.200}", exc_info=True)

    def _tell(self, event: Event, now: float) -> None:
        self._outputs += self._recorder.handle(event, now)

    def _keep_told(self, condition: Rival | JournalHealth | MeterLink, now: float) -> None:
        if self._told[type(condition)] != condition:
            self._told[type(condition)] = condition
            self._tell(condition, now)

    async def _carry_out(self, now: float) -> None:
        outputs, self._outputs = self._outputs, []
        commanding = any(isinstance(output, Command) for output in outputs)
        await self._scribe.write(self._recorder, now, at_once=commanding)
        now = self._timeline.now()
        self._keep_told(JournalHealth(not self._scribe.problem, self._scribe.problem or ""), now)
        if commanding:
            # A tag or a trip may have come in while the disk was busy.
            self._take_in(now)
        for output in outputs:
            match output:
                case Command():
                    self._thinning.commanded(output.device, now)
                    if reason := self._objection(output, now) or self._field.send(output):
                        self._tell(Unsent(output.id, reason), now)
                case PlanRequest():
                    self._worker.submit(output)
                case Alarm() | Answer() | Publish():
                    self._status.queue(output)
                case Log(event, level, fields):
                    if event == "command.timed_out":
                        self._field.unconfirmed(fields["device"])
                    # Any rubbish that has an id is answered, so refusals could fill the log.
                    if fields.get("ok") is not False or self._throttle.allows(event, "refused"):
                        getattr(log, level)(event, **fields)
        if outputs:
            self._status.changed()

    def _objection(self, command: Command, now: float) -> str | None:
        if self._scribe.problem:
            return "its intent could not be written to the journal"
        if self._status.election.role is not Role.IN_CHARGE:
            return "this controller is not known to be in charge"
        if self._stopping:
            return "the controller is stopping"
        return self._recorder.core.objection(command, now)

    async def _start_over(self, step_s: float) -> None:
        """Every age and timeout is now wrong. So do as after a crash: keep the memory, and listen afresh."""
        log.warning("clock.stepped", by_s=round(step_s, 3))
        now = self._timeline.now()
        await self._scribe.finish(self._recorder, now)
        memory = self._recorder.core.memory()
        self._recorder = Recorder(self._worker.feeder, now, memory, self._mode, self.chronicle)
        self._told = dict(_AT_FIRST)
        self._thinning = Thinning(self._site.control, device_kinds(self._worker.feeder))
        self._outputs.clear()
        if self._status.election.since == math.inf:
            # Having stood by for a rival, it stays off until an operator sets a mode.
            self._keep_told(Rival(True, self._status.election.rival), now)
        if self._forecast:
            self._forecast.repeat()
        self._beat.restart()
        self._field.start_over()
