"""The core, with a record kept of all that a replay needs."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from ssr.adapters.fingerprint import fingerprint
from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.journal.plans import plan_to_record, repeatable
from ssr.adapters.timeline.chronicle import Chronicle
from ssr.config.site import Mode
from ssr.controller.core import Core
from ssr.controller.events import (
    BrokerLink,
    Event,
    Forecast,
    JournalHealth,
    Lost,
    Meter,
    MeterLink,
    Planned,
    Report,
    Rival,
    event_to_json,
)
from ssr.controller.outputs import Command, Log, Output, PlanRequest, Save
from ssr.formulation.feeder.feeder import Feeder

CHECKPOINT_EVERY = 20_000
"""Records."""


class _Latest:
    """The events that a core started at a checkpoint must hear first, to stand where this one does."""

    def __init__(self) -> None:
        self._conditions: dict[type, dict[str, Any]] = {}
        self._reports: dict[str, dict[frozenset[str], dict[str, Any]]] = {}

    def note(self, event: Event, record: dict[str, Any]) -> None:
        if isinstance(event, Report):
            if not event.partial:
                self._reports.pop(event.device, None)
            parts = self._reports.setdefault(event.device, {})
            parts.pop(frozenset(record), None)
            parts[frozenset(record)] = record
        elif isinstance(event, Lost):
            for device in event.devices:
                self._reports.pop(device, None)
        elif isinstance(event, BrokerLink | Forecast | JournalHealth | MeterLink | Rival):
            self._conditions[type(event)] = record
            if isinstance(event, BrokerLink) and not event.up:
                self._reports.clear()

    def events(self) -> list[dict[str, Any]]:
        return [*self._conditions.values(), *(r for parts in self._reports.values() for r in parts.values())]


class Recorder:
    """One run of the core. Whoever writes the journal calls `take`."""

    def __init__(
        self,
        feeder: Feeder,
        now: float,
        memory: Mapping[str, Any] | None,
        mode: Mode,
        chronicle: Chronicle | None = None,
    ) -> None:
        self.run = secrets.token_hex(4)
        self.core = Core(feeder, now, run=self.run, memory=memory, mode=mode)
        self._heading = {"run": self.run, "mode": mode, "feeder": fingerprint(feeder)}
        self._records = [Record(now, Kind.START, {**self._heading, "memory": memory})]
        self._chronicle = chronicle or Chronicle()
        self._chronicle.recall(self._records)
        self._latest = _Latest()
        self._since_checkpoint = 0
        self._tick_owed = False
        self.unsaved: Mapping[str, Any] | None = self.core.memory()
        """The memory, from when it changes until the writer has it on disk."""

    def handle(self, event: Event, now: float) -> Sequence[Output]:
        if isinstance(event, Meter):
            self._note_meter(event, now)
            return self.core.handle(event, now)
        record = event_to_json(event)
        if isinstance(event, Planned) and event.plan and not repeatable(event.plan):
            record["cut_short"] = plan_to_record(event.plan)
        self._records.append(Record(now, Kind.EVENT, record))
        self._latest.note(event, record)
        self._tick_owed = True
        return self._noted(self._chronicle.follow(self.core.handle(event, now), now, decided=False), now)

    def tick(self, now: float) -> Sequence[Output]:
        """A tick that follows no event and gives nothing changes nothing, and is left out."""
        outputs = self._chronicle.follow(self.core.tick(now), now, decided=True)
        if outputs or self._tick_owed:
            self._records.append(Record(now, Kind.TICK, {}))
            self._tick_owed = False
        elif meters := self._open_meters(now):
            meters["tick"] = True
        return self._noted(outputs, now)

    def take(self, now: float, *, after_gap: bool) -> list[Record]:
        """The records since the last call. `after_gap` says that some taken earlier were never written."""
        records, self._records = self._records, []
        self._since_checkpoint += len(records)
        if after_gap or self._since_checkpoint >= CHECKPOINT_EVERY:
            self._since_checkpoint = 0
            state = {**self._heading, "memory": self.core.memory()}
            checkpoint = Record(
                now, Kind.CHECKPOINT, {**state, "events": self._latest.events(), "gap": after_gap}
            )
            return [checkpoint] if after_gap else [*records, checkpoint]
        return records

    def _note_meter(self, reading: Meter, now: float) -> None:
        meters = self._open_meters(now)
        if meters is None:
            meters = {"rows": [], "tick": False}
            self._records.append(Record(now, Kind.METERS, meters))
        meters["rows"].append(
            (
                reading.load,
                reading.ts,
                reading.powered,
                reading.kw,
                reading.kvar,
                reading.meter,
                reading.quality,
            )
        )

    def _open_meters(self, now: float) -> dict[str, Any] | None:
        last = self._records[-1] if self._records else None
        return (
            last.data
            if last and last.kind is Kind.METERS and last.ts == now and not last.data["tick"]
            else None
        )

    def _noted(self, outputs: Sequence[Output], now: float) -> Sequence[Output]:
        for output in outputs:
            if isinstance(output, Save):
                self.unsaved = output.memory
            elif isinstance(output, Command):
                intent = {"device": output.device, **output.to_json(), "plan": output.plan}
                intent["stage"] = int(output.action.stage)
                self._records.append(Record(now, Kind.COMMAND, intent))
            elif isinstance(output, PlanRequest):
                self._records.append(Record(now, Kind.ASK, {"id": output.id}))
            elif isinstance(output, Log) and output.level != "debug":
                self._records.append(Record(now, Kind.LOG, {**output.fields, "event": output.event}))
        return outputs
