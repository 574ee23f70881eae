"""Feeds a journal's records to a new core, and plans afresh whatever that core asks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from ssr.adapters.fingerprint import fingerprint
from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.journal.plans import plan_from_record
from ssr.controller.core import Core
from ssr.controller.events import Event, Meter, Planned, Report, Request, Unsent, event_from_json
from ssr.controller.outputs import Command, Output, PlanRequest
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Plan
from ssr.formulation.state.snapshot import Snapshot

_RESULTS = (Kind.ASK, Kind.COMMAND, Kind.LOG)


class Player:
    """Ids differ once a replay departs from the record or begins in mid-run, so they are matched by order."""

    def __init__(self, feeder: Feeder, plan: Callable[[Snapshot], Plan], start: Record) -> None:
        self._feeder, self._plan, self._fingerprint = feeder, plan, fingerprint(feeder)
        self.plans_reused = 0
        self._start(start)

    def _start(self, record: Record) -> None:
        data = record.data
        events = [event_from_json(event) for event in data.get("events", ())]
        began = record.ts - 2 * self._feeder.site.control.stale_after if events else record.ts
        self.core = Core(self._feeder, began, run=data["run"], memory=data["memory"], mode=data["mode"])
        self._now = record.ts
        self._same_feeder = data["feeder"] == self._fingerprint
        self._unmatched: PlanRequest | None = None
        self._asked: dict[str, PlanRequest] = {}
        self._todays_id: dict[str, str] = {}
        self._last_command: dict[str, str] = {}
        # The recorded core had long been listening. A new one must have too, or it would act later.
        for event in events:
            if isinstance(event, Report):
                event = replace(event, ts=min(event.ts, began), retained=True)
            self.core.handle(event, began)
        for event in events:
            self.core.handle(event, record.ts)

    def play(self, record: Record) -> Iterator[Command]:
        """The commands that today's core gives at this record."""
        ts, kind, data = record
        if kind not in _RESULTS and (request := self._unmatched):
            # The recorded core did not ask this, so the record holds no time for the answer.
            self._unmatched = None
            yield from self._note(self.core.handle(self._solved(request), self._now))
            yield from self._note(self.core.tick(self._now))
        self._now = ts
        if kind is Kind.START or (kind is Kind.CHECKPOINT and data["gap"]):
            self._start(record)
        elif kind is Kind.EVENT and (event := self._translated(data)):
            yield from self._note(self.core.handle(event, ts))
        elif kind is Kind.METERS:
            for row in data["rows"]:
                self.core.handle(Meter(*row), ts)
        elif kind in _RESULTS:
            self._match(kind, data)
        if kind is Kind.TICK or (kind is Kind.METERS and data["tick"]):
            yield from self._note(self.core.tick(ts))

    def _match(self, kind: Kind, data: dict[str, Any]) -> None:
        if kind is Kind.ASK and self._unmatched:
            self._asked[data["id"]], self._todays_id[data["id"]] = self._unmatched, self._unmatched.id
            self._unmatched = None
        elif kind is Kind.COMMAND and data["device"] in self._last_command:
            self._todays_id[data["id"]] = self._last_command.pop(data["device"])

    def _translated(self, data: dict[str, Any]) -> Event | None:
        event = event_from_json({key: value for key, value in data.items() if key != "cut_short"})
        if isinstance(event, Planned):
            if (request := self._asked.pop(event.request, None)) is None:
                return None
            if self._same_feeder and "cut_short" in data and (plan := plan_from_record(data["cut_short"])):
                self.plans_reused += 1
                return Planned(request.id, plan)
            return replace(event, request=request.id) if event.error else self._solved(request)
        if isinstance(event, Request) and event.plan in self._todays_id:
            return replace(event, plan=self._todays_id[event.plan])
        if isinstance(event, Unsent):
            return replace(event, command=self._todays_id.get(event.command, ""))
        return event

    def _solved(self, request: PlanRequest) -> Planned:
        return Planned(request.id, self._plan(request.snapshot))

    def _note(self, outputs: Iterable[Output]) -> Iterator[Command]:
        for output in outputs:
            if isinstance(output, PlanRequest):
                self._unmatched = output
            elif isinstance(output, Command):
                self._last_command[output.device] = output.id
                yield output
