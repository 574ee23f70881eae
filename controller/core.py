"""The controller's core. Events and the time go in; commands, alarms and plan requests come out.

It does no I/O, reads no clock and draws no random number, so the same events at the same times give the
same outputs. `now` is Unix seconds, and never goes backwards.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ssr.config.site import Mode
from ssr.controller import events
from ssr.controller.demand.history import SupplyHistory
from ssr.controller.demand.meters import Meters
from ssr.controller.operator import alarms
from ssr.controller.operator.requests import Desk
from ssr.controller.operator.status import Activity, UnitView, View
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.integrity_poll import Listening
from ssr.controller.outage.settling import Watch
from ssr.controller.outputs import Command, Output, Save
from ssr.controller.planning.cycles import Cycles
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.planning.snapshots import Snapshots
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Memory, recall
from ssr.controller.switching.commands import as_command
from ssr.controller.switching.sequencer import Sequencer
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
        recalled = Memory(mode=mode or feeder.site.control.mode) if memory is None else recall(memory)
        self._state = state = State(feeder, recalled, now, run)
        forgotten = recalled.forget_unknown(feeder.block_of, state.grid.kinds)
        state.strangers |= dict.fromkeys(forgotten, "The saved state has it faulted, tagged or held")
        self._listening = Listening(state)
        self._faults = Faults(state)
        self._watch = Watch(state, self._faults, self._listening)
        self._meters = Meters(state)
        self._supply = SupplyHistory(state, self._meters)
        self._snapshots = Snapshots(state, self._supply)
        self._sequencer = Sequencer(state)
        self._return = Return(state)
        self._cycles = Cycles(state, self._snapshots, self._sequencer, self._return)
        self._desk = Desk(state, self._faults, self._watch, self._cycles, self._sequencer, self._return)
        self._alarms = alarms.Alarms(state)
        self._journal_fault: str | None = None
        self._saved: Mapping[str, Any] | None = memory
        self._saved_at = now
        self._saved_revision = self._alarmed_revision = self._second = -1
        self._contradictions: list[alarms.Cause] = []
        self._disagreements: list[alarms.Cause] = []

    def handle(self, event: events.Event, now: float) -> Sequence[Output]:
        """Take an event in. Nothing is commanded until the next `tick`."""
        if isinstance(event, events.Meter):
            self._meters.take(event, now)
            return ()
        self._state.now = now
        if isinstance(event, events.Report):
            # Reports come in bursts: what they change is saved by the tick, before anything rests on it.
            self._take_report(event)
            return self._flush(save=False)
        self._state.telemetry.expire(now)
        self._take(event)
        return self._flush()

    def tick(self, now: float) -> Sequence[Output]:
        """Decide. Call it after each batch of events, and several times a second."""
        state = self._state
        state.now = now
        state.telemetry.expire(now)
        self._listening.follow()
        self._watch.look()
        if self._listening.done:
            self._watch.settle()
        self._supply.follow()
        self._sequencer.advance(self._halt())
        if self._return.follow(may_begin=not (self._pause() or self._sequencer.busy)):
            self._cycles.want("change of goal")
        was_busy = self._sequencer.busy
        self._cycles.turn(self._pause(), self._halt())
        if self._sequencer.busy and not was_busy:
            self._sequencer.advance(None)
        self._update_alarms()
        return self._flush()

    def objection(self, command: Command, now: float) -> str | None:
        """Why a command from the last tick must not leave after all, given the events since."""
        self._state.now = now
        self._state.telemetry.expire(now)
        if now > command.expires:
            return "it has expired"
        if self._faults.evidence(self._state.feeder.switches, now).seen:
            return "an indicator has seen a fault"
        return self._halt() or self._sequencer.objection(command.id)

    def memory(self) -> dict[str, Any]:
        return self._state.memory.model_dump(mode="json", exclude_none=True)

    def view(self, now: float) -> View:
        state, memory, picture = self._state, self._state.memory, self._state.picture
        shown = self._cycles.shown
        activity, detail = self._activity()
        return View(
            site=state.feeder.site.name,
            ts=now,
            mode=self._desk.mode,
            activity=activity,
            detail=detail,
            goal="normal" if memory.returning else "restore",
            served_kw=self._supply.served_kw,
            total_kw=sum(state.grid.load_kw.values()),
            closed=picture.closed,
            unknown=picture.unknown,
            locked=picture.locked,
            age_s={name: now - at for name, at in state.telemetry.heard_at.items()},
            energised=picture.energised,
            units={name: self._unit_view(name) for name in state.feeder.units},
            faults={name: fault.how for name, fault in memory.faults.items()},
            tags=tuple(sorted(memory.tags)),
            holds={
                name: f"someone opened {device}"
                for device, hold in memory.holds.items()
                for name in hold.blocks or [device]
            },
            given_up=tuple(sorted(memory.given_up)),
            alarms=tuple(self._alarms.active.values()),
            in_flight=tuple(
                as_command(i, state.control.command_timeout) for i in self._sequencer.commands.in_flight()
            ),
            step=memory.step,
            plan_id=shown.cycle.id if shown else None,
            plan=shown.plan if shown else None,
            commands=dict(state.commands),
            dropped=dict(state.dropped),
        )

    def _take_report(self, report: events.Report) -> None:
        state, device = self._state, report.device
        kind = state.grid.kind(device)
        if reason := state.telemetry.take(report, kind, state.now) if kind else "unknown_element":
            state.drop(reason, device)
            return
        if kind == "bus":
            state.painter.buses.add(device)
            block = state.feeder.block_of[device]
            if block in state.painter.dead_since and state.painter.backfeeds(device) != (
                block in state.picture.backfed
            ):
                state.touch()
            return
        if state.status(device):
            self._listening.hear()
        if kind == "unit":
            self._snapshots.follow_charge(device)
            self._cycles.watch_output(device)
        self._sequencer.commands.hear(device)

    def _take(self, event: events.Event) -> None:
        state = self._state
        match event:
            case events.Outage():
                self._take_outage(event)
            case events.Lost():
                state.telemetry.lose(event.devices, event.reason)
            case events.Request():
                self._desk.take(event)
            case events.Forecast():
                self._snapshots.take_forecast(event)
            case events.Planned():
                self._cycles.take(event)
            case events.Interval():
                self._cycles.interval()
                self._saved_revision = -1  # States of charge drift with no event to mark it.
            case events.BrokerLink():
                if self._listening.linked and not event.up:
                    self._sequencer.commands.discount_in_flight()
                self._listening.link(event.up)
                self._resume()
            case events.JournalHealth() if event.ok != (self._journal_fault is None):
                self._journal_fault = None if event.ok else event.reason or "no reason was given"
                self._saved = None if event.ok else self._saved
                self._resume()
            case events.Unsent():
                self._take_unsent(event)
            case events.Rival():
                self._desk.rival = event.who or "unnamed" if event.present else None
                self._desk.stood_down |= event.present
                state.touch()

    def _take_outage(self, report: events.Outage) -> None:
        state = self._state
        if self._faults.take(report):
            self._watch.explain_holds(report.element)
            # On a live block protection is about to act, and its reports may be just behind this one.
            if self._watch.settling or state.feeder.block_of[report.element] in state.picture.energised:
                self._watch.stir()

    def _take_unsent(self, event: events.Unsent) -> None:
        outdated = self._halt() or self._sequencer.objection(event.command)
        if intent := self._sequencer.commands.unsend(event.command, event.reason):
            if not outdated:
                self._sequencer.refused[intent.action.device] = (
                    f"{intent.action.action} could not be sent: {event.reason}"
                )
            self._sequencer.abandon(f"a command could not be sent: {event.reason}")

    def _resume(self) -> None:
        self._cycles.forgive()
        self._cycles.want("recovery")
        self._state.touch()

    def _pause(self) -> str | None:
        """Why nothing is planned now."""
        if self._desk.mode == "off":
            return "the mode is off"
        if not self._listening.done:
            return (
                "the field has yet to be heard" if self._listening.linked else "the broker is not connected"
            )
        return "protection may not have finished" if self._watch.settling else None

    def _halt(self) -> str | None:
        """Why nothing is commanded now."""
        return self._pause() or (self._journal_fault and "the journal cannot be written")

    def _activity(self) -> tuple[Activity, str]:
        cycles = self._cycles
        if not self._listening.done:
            return (
                "listening",
                "Waiting to hear from every device." if self._listening.linked else "Waiting for the broker.",
            )
        if self._watch.settling:
            return "settling", "Waiting for protection to finish."
        if self._sequencer.busy:
            return "switching", f"Carrying out step {self._state.memory.step}."
        if halt := self._halt():
            return "watching", f"Commanding nothing: {halt}."
        if cycles.shown and cycles.awaiting_approval:
            return "awaiting_approval", f"Plan {cycles.shown.cycle.id} awaits approval."
        if cycles.out:
            return "planning", "Planning the next step."
        if cycles.more_to_come:
            return "waiting", "Waiting for the next step."
        return (
            "watching",
            "Nothing more can be restored now." if self._state.memory.outage else "No outage to restore.",
        )

    def _unit_view(self, name: str) -> UnitView:
        state = self._state
        kw, kvar = (state.telemetry.value(name, point) for point in ("kw", "kvar"))
        return UnitView(
            state.picture.running.get(name), kw and sum(kw), kvar and sum(kvar), state.memory.soc.get(name)
        )

    def _update_alarms(self) -> None:
        state = self._state
        at_rest = self._listening.done and not (self._watch.settling or self._sequencer.busy)
        each_second = int(state.now) != self._second
        if each_second:
            self._second = int(state.now)
            self._supply.update_cold_load()
            if at_rest and (self._meters.count or state.painter.buses):
                self._disagreements = alarms.disagreements(state, self._meters)
        if each_second or self._alarmed_revision != state.revision:
            if at_rest:
                self._contradictions = list(alarms.contradictions(state))
            self._alarms.update(self._causes())
            self._alarmed_revision = state.revision

    def _causes(self) -> Iterator[alarms.Cause]:
        state, site = self._state, self._state.feeder.site.name
        yield from (*alarms.remembered(state), *self._disagreements, *self._contradictions)
        if self._listening.done:
            yield from alarms.silences(state)
        if self._listening.deaf:
            yield "no_telemetry", site, "The broker is connected, but no device has been heard."
        if self._listening.was_linked and not self._listening.linked:
            yield "broker", site, "The broker has been lost. Nothing is commanded."
        if self._journal_fault:
            yield (
                "journal",
                site,
                f"The journal cannot be written, so nothing is commanded: {self._journal_fault}",
            )
        if self._desk.stood_down:
            yield (
                "rival",
                site,
                "Another controller runs this site. This one is off until that has gone and a mode is set.",
            )
        if self._cycles.failure:
            yield "planner", site, f"Planning failed: {self._cycles.failure}"
        for device, reason in self._sequencer.refused.items():
            yield "withheld", device, f"{device}: {reason}."

    def _flush(self, save: bool = True) -> Sequence[Output]:
        state = self._state
        again = self._journal_fault is not None and state.now >= self._saved_at + JOURNAL_RETRY_S
        if save and (again or self._saved_revision != state.revision):
            self._saved_revision, memory = state.revision, self.memory()
            if again or memory != self._saved:
                self._saved, self._saved_at = memory, state.now
                state.outputs.insert(0, Save(memory))
        if not state.outputs:
            return ()
        outputs, state.outputs = state.outputs, []
        return outputs
