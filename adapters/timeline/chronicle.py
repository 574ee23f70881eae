"""Divides the core's log records into outages. The daemon, a restart and a replay all read them here.

An outage begins with a disturbance, a reported fault or a loss of load. It ends once all load has supply and
nothing is under way. A further loss belongs to it, unless its switching has long been over: that loss begins
another outage, which takes over the load that is still dark.
"""

import math
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.timeline.entries import MALFORMED, RESUMED, STARTED, Entry, Fields, entries
from ssr.adapters.timeline.outage import Outage
from ssr.adapters.timeline.repeats import Repeats
from ssr.controller.outage.causes import RECLOSING_S
from ssr.controller.outputs import Log, Output

SUMMARY = "outage.summary"
OUTAGES_KEPT = 10
LEAD_IN = 50
RECORDS_RECALLED = 20_000
"""At a restart. A week of an outage that is planned each minute."""

_BEGINNINGS = ("disturbance.seen", "opening.recorded", "fault.reported")
_SPELLS = {
    "disturbance.seen": ("disturbance.settled",),
    "fault.reported": ("disturbance.settled", "plan.ready"),
    "plan.requested": ("plan.ready", "plan.failed"),
    "step.started": ("step.finished", "step.abandoned"),
    "return.started": ("return.ended",),
}
"""What is under way from one record until any of the others."""


class Chronicle:
    def __init__(self, kept: int | None = OUTAGES_KEPT) -> None:
        self.outages: deque[Outage] = deque(maxlen=kept)
        """The oldest first."""
        self._open: Outage | None = None
        self._under_way: set[str] = set()
        self._lead_in: deque[Entry] = deque(maxlen=LEAD_IN)
        """Since the last step, with no outage open. If the next drops load, the outage began with these."""
        self._repeats = Repeats()
        self._to_do = False
        """Whether the outage's last plan would switch anything."""
        self._summed_up_kw: float | None = None
        self._resting_since = math.inf
        self._read_to: float | None = None

    def follow(self, outputs: Sequence[Output], now: float, *, decided: bool) -> Sequence[Output]:
        """The core's outputs, each log record marked with its outage. `decided` is for those of a tick."""
        marked: list[Output] = []
        losses = (each for each in outputs if isinstance(each, Log) and self._is_another(now, each.fields))
        if self._open and any(losses):
            marked.append(Log(SUMMARY, "info", self._hand_over(self._open, now).summary(now)))
        marked += [self._marked(each, now) if isinstance(each, Log) else each for each in outputs]
        if decided and (outage := self._rest(now)):
            marked.append(Log(SUMMARY, "info", outage.summary(now)))
        return marked

    def read(self, record: Record) -> list[Entry]:
        """Take one of a journal's records, and give its entries."""
        ts, kind, data = record
        if self._read_to != ts:
            self.finish_reading()
        self._read_to = ts
        if kind is Kind.LOG:
            summary = data["event"] == SUMMARY
            if self._open and (data["ended"] and data["dark_kw"] if summary else self._is_another(ts, data)):
                self._hand_over(self._open, ts)
            return [] if summary else self._take(ts, data["event"], data)
        if kind is Kind.START or (kind is Kind.CHECKPOINT and data["gap"]):
            self._under_way.clear()
            self._to_do = False
            return self._take(ts, STARTED if kind is Kind.START else RESUMED, {})
        return []

    def finish_reading(self) -> None:
        if self._read_to is not None:
            self._rest(self._read_to)
        self._read_to = None

    def recall(self, records: Iterable[Record]) -> None:
        """A damaged record costs a line of the story, and must not keep the controller from starting."""
        for record in records:
            with suppress(*MALFORMED):
                self.read(record)
        self.finish_reading()

    def _marked(self, log: Log, now: float) -> Log:
        self._take(now, log.event, log.fields)
        return replace(log, fields={**log.fields, "outage": self._open.id}) if self._open else log

    def _take(self, ts: float, event: str, fields: Fields) -> list[Entry]:
        dark_kw = fields.get("dark_kw") if event == "supply.changed" else None
        if self._open is None and (event in _BEGINNINGS or dark_kw):
            self._begin(ts)
        self._under_way = {spell for spell in self._under_way if event not in _SPELLS[spell]}
        self._under_way |= _SPELLS.keys() & {event}
        if event in ("plan.ready", "plan.rejected"):
            self._to_do = any(not act.startswith(("dispatch ", "tap ")) for act in fields.get("actions", ()))
        if event in ("step.finished", "step.abandoned", "return.started"):
            self._lead_in.clear()
        if event == "step.started" and self._to_do:
            self._resting_since = math.inf
        idle = self._open is None and event == "plan.ready" and not self._to_do
        told = entries(ts, event, fields) if self._repeats.is_news(event, fields) and not idle else []
        if self._open is None:
            self._lead_in += told
            return told
        if dark_kw is not None:
            self._open.supply_changed(ts, dark_kw, by_us="step.started" in self._under_way)
        return [entry for each in told if self._open.add(entry := replace(each, outage=self._open.id))]

    def _is_another(self, ts: float, fields: Fields) -> bool:
        """Whether it tells of a loss too late to be a recloser's next shot, or the doing of our last step."""
        lost = self._open is not None and fields.get("dark_kw", 0) > self._open.dark_kw
        return lost and ts > self._resting_since + RECLOSING_S

    def _hand_over(self, earlier: Outage, ts: float) -> Outage:
        earlier.ended = ts
        self._begin(ts).take_over(earlier.dark_kw)
        return earlier

    def _begin(self, ts: float) -> Outage:
        name = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(ts))
        lead_in = list(self._lead_in) if "step.started" in self._under_way else []
        self._open = Outage(name, ts, entries=[replace(entry, outage=name) for entry in lead_in])
        self.outages.append(self._open)
        self._lead_in.clear()
        self._to_do, self._summed_up_kw, self._resting_since = False, None, math.inf
        return self._open

    def _rest(self, now: float) -> Outage | None:
        """The outage, if it has now ended, or has been restored as far as it can be for the present."""
        outage = self._open
        if outage is None or self._under_way:
            return None
        # A reported fault may await leave to be isolated, and has then yet to make anything dark.
        if not outage.dark_kw and (outage.interrupted_kw or not self._to_do):
            outage.ended, self._open = now, None
            return outage
        if self._to_do:
            return None
        self._resting_since = min(self._resting_since, now)
        if self._summed_up_kw != outage.dark_kw:
            self._summed_up_kw, self._resting_since = outage.dark_kw, now
            return outage
        return None
