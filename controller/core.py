"""The controller's core. Events and the time go in; commands, alarms and plan requests come out.

It does no I/O, reads no clock and draws no random number, so the same events at the same times give the
same outputs. `now` is Unix seconds, and never goes backwards.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ssr.config.site import Mode
from ssr.controller import events
from ssr.controller.operator.alarms import Alarms, Condition
from ssr.controller.operator.requests import Requests
from ssr.controller.operator.status import View, Viewer
from ssr.controller.outputs import Command, Output, Save
from ssr.controller.parts import Parts
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Memory
from ssr.controller.state.recall import recall
from ssr.controller.state.topology import Grid
from ssr.formulation.feeder.feeder import Feeder

JOURNAL_RETRY_S = 5.0


class Core:
    def __init__(
        self,
        feeder: Feeder,
        now: float,
        *,
        run: str,
        memory: Mapping[str, Any] | None = None,
        mode: Mode | None = None,
    ) -> None:
        """`run` makes this start's ids unique. `memory` is the last `Save`; `mode` counts only with none."""
        grid = Grid(feeder)
        recalled = Memory(mode=mode or feeder.site.control.mode) if memory is None else recall(memory, grid)
        self._state = State(grid, recalled, now, run)
        self._parts = parts = Parts(self._state)
        self._requests, self._alarms, self._viewer = Requests(parts), Alarms(parts), Viewer(parts)
        self._journal_fault: str | None = None
        self._meter_fault: str | None = None
        self._saved_at, self._saved_revision = now, -1
        self._second, self._told, self._logged_kw = -1, True, (-1.0, -1.0)

    def handle(self, event: events.Event, now: float) -> Sequence[Output]:
        """Take an event in. Nothing is commanded until the next `tick`."""
        if isinstance(event, events.Meter):
            self._parts.meters.take(event, now)
            return ()
        self._state.now, self._told = now, True
        if isinstance(event, events.Report):
            # Reports come in bursts: what they change is saved by the tick, before anything rests on it.
            self._take_report(event)
            return self._flush(save=False)
        self._state.telemetry.expire(now)
        self._take(event)
        return self._flush()

    def tick(self, now: float) -> Sequence[Output]:
        """Decide. Call it after each batch of events, and several times a second."""
        state, parts = self._state, self._parts
        revision, each_second = state.revision, int(now) != self._second
        state.now, self._second = now, int(now)
        state.telemetry.expire(now)
        if self._told or each_second:
            parts.contradictions.follow()
        parts.poll.follow()
        parts.settling.look()
        if parts.poll.done and not (parts.settling.busy and parts.contradictions.undecided):
            parts.settling.settle()
        self._follow_supply(each_second)
        parts.sequencer.advance(self._halt())
        if parts.back.follow(at_rest=self._at_rest, may_begin=self._at_rest and not self._pause()):
            parts.cycles.want("change of goal")
        was_busy = parts.sequencer.busy
        parts.cycles.turn(self._pause(), self._halt())
        if parts.sequencer.busy and not was_busy:
            parts.sequencer.advance(None)
        if offer := parts.cycles.approvals.offer:
            parts.settling.changes.crew_asked = {action.device for action in offer.plan.crew_actions}
        if self._told or each_second or state.outputs or state.revision != revision:
            self._alarms.update(self._conditions(), at_rest=self._at_rest, each_second=each_second)
        self._told = False
        return self._flush()

    def objection(self, command: Command, now: float) -> str | None:
        """Why a command from the last tick must not leave after all, given the events since."""
        self._state.now = now
        self._state.telemetry.expire(now)
        if now > command.expires:
            return "it has expired"
        if self._parts.settling.has_news_of_fault():
            return "an indicator has seen a fault"
        return self._halt() or self._parts.sequencer.objection(command.id)

    def blocked(self) -> str | None:
        """Why nothing is commanded until an operator accepts the site, if there is a reason."""
        return self._parts.site.reason

    def memory(self) -> dict[str, Any]:
        return self._state.memory.to_json()

    def view(self, now: float) -> View:
        return self._viewer.view(now, self._requests.mode, self._halt(), tuple(self._alarms.active.values()))

    @property
    def _at_rest(self) -> bool:
        parts = self._parts
        return parts.poll.done and not (parts.settling.busy or parts.sequencer.busy)

    def _follow_supply(self, each_second: bool) -> None:
        state, supply = self._state, self._parts.supply
        supply.follow()
        self._parts.flows.follow(supply.not_dark)
        if each_second:
            supply.update_cold_load()
        kw = round(supply.served_kw, 3), round(supply.dark_kw, 3)
        if self._parts.poll.done and kw != self._logged_kw:
            self._logged_kw = kw
            state.log("supply.changed", served_kw=kw[0], dark_kw=kw[1])

    def _take_report(self, report: events.Report) -> None:
        state, parts, device = self._state, self._parts, report.device
        kind = state.grid.kind(device)
        if reason := state.telemetry.take(report, kind, state.now) if kind else "unknown_element":
            state.drop(reason, device)
        if kind in ("switch", "substation"):
            parts.tags.hear(report, in_order=reason != "late")
            if report.closed is True and reason != "late" and not (report.retained or state.reading(device)):
                parts.sequencer.commands.hear_in_doubt(device)
        if reason or kind == "local_capacitor":
            return
        if kind == "bus":
            state.builder.hear_bus(device)
            return
        if state.reading(device):
            parts.poll.hear()
            if report.closed is not None:
                parts.positions.hear(device)
        if kind == "unit":
            parts.snapshots.follow_charge(device)
            parts.cycles.watch_output(device)
        elif kind in ("switch", "substation"):
            parts.flows.hear(device)
            parts.indicators.hear(device)
        parts.sequencer.commands.hear(device)

    def _take(self, event: events.Event) -> None:
        parts = self._parts
        match event:
            case events.Outage():
                if parts.reports.take(event):
                    parts.hear_of_fault(event.element)
            case events.Lost():
                self._state.telemetry.lose(event.devices, event.reason)
            case events.Request():
                self._requests.take(event)
            case events.Forecast():
                parts.snapshots.take_forecast(event)
            case events.Planned():
                parts.cycles.take(event)
            case events.Interval():
                parts.snapshots.save_charge()
                parts.supply.interval(watching=parts.poll.done)
                parts.flows.interval()
                parts.cycles.interval()
            case events.BrokerLink():
                if parts.poll.linked and not event.up:
                    parts.sequencer.commands.discount_in_flight()
                parts.poll.link(event.up, event.reason)
                self._resume()
            case events.MeterLink():
                self._meter_fault = None if event.up else event.reason or "their connection is down"
            case events.StateLost():
                parts.site.doubt("state_lost", event.reason)
            case events.JournalHealth() if event.ok != (self._journal_fault is None):
                self._journal_fault = None if event.ok else event.reason or "no reason was given"
                self._saved_revision = -1 if event.ok else self._saved_revision
                self._resume()
            case events.Unsent():
                parts.sequencer.unsent(event.command, event.reason, self._halt())
            case events.Rival():
                self._requests.hear_of_rival(event.who or "unnamed" if event.present else None)

    def _resume(self) -> None:
        self._parts.sequencer.forgive()
        self._parts.cycles.want("recovery")

    def _pause(self) -> str | None:
        """Why nothing is planned now."""
        poll = self._parts.poll
        if self._requests.mode == "off":
            return "the mode is off"
        if not poll.done:
            return "the field has yet to be heard" if poll.linked else "the broker is not connected"
        return "protection may not have finished" if self._parts.settling.busy else None

    def _halt(self) -> str | None:
        """Why nothing is commanded now."""
        return self._pause() or (self._journal_fault and "the journal cannot be written") or self.blocked()

    def _conditions(self) -> Iterator[Condition]:
        site = self._state.feeder.site.name
        if self._journal_fault:
            yield (
                "journal",
                site,
                f"The journal cannot be written, so nothing is commanded: {self._journal_fault}",
            )
        if self._meter_fault:
            yield "meters", site, f"The meters cannot be heard: {self._meter_fault}."
        if self._requests.stood_down:
            yield (
                "rival",
                site,
                "Another controller runs this site. This one is off until that has gone and a mode is set.",
            )

    def _flush(self, save: bool = True) -> Sequence[Output]:
        state = self._state
        again = self._journal_fault is not None and state.now >= self._saved_at + JOURNAL_RETRY_S
        if save and (again or self._saved_revision != state.memory.revision):
            self._saved_revision, self._saved_at = state.memory.revision, state.now
            state.outputs.insert(0, Save(self.memory()))
        outputs, state.outputs = state.outputs, []
        return outputs
