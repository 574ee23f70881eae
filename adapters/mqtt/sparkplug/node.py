"""The host's picture of one edge node's session.

A node reports by exception, so a value holds for as long as we are sure of having heard every message since
the birth. Whatever breaks that certainty makes the node's devices unknown.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ssr.adapters.mqtt.assembler import Assembler
from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Decoded, Drop, Unsendable
from ssr.adapters.mqtt.payloads import drop, unix_seconds
from ssr.adapters.mqtt.readings import Reading, read, unknown
from ssr.adapters.mqtt.sparkplug.birth import Birth, has_history
from ssr.adapters.mqtt.sparkplug.schema import (
    BD_SEQ,
    GOOD,
    QUALITY,
    REBIRTH,
    STALE,
    DataType,
    Payload,
    topic_of,
)
from ssr.adapters.mqtt.sparkplug.values import get_value
from ssr.adapters.mqtt.writes import Write, samples
from ssr.config.pointmap import OUTAGE, Point
from ssr.controller.events import Event, Quality

REORDER_S = 2.0
"""How long a missing message may take to turn up, and a device's birth to follow its node's."""
MAX_EARLY = 32
ASK_AGAIN_S = (2.0, 30.0)
"""The first and the longest wait between requests for a rebirth."""
UNANSWERED_S = 10.0
HISTORY_PAUSE_S = 1.0
"""After history, the wait before asking for a rebirth. Asked for sooner, it would be followed by more."""

_UNTIL_LIFTED = ("hot_line", "load_shed", *OUTAGE)


@dataclass
class Outcome:
    now: float
    events: list[Event] = field(default_factory=list)
    replies: list[Message] = field(default_factory=list)
    drops: list[Drop] = field(default_factory=list)

    def decoded(self) -> Decoded:
        return Decoded(self.events, self.replies, self.drops)


class EdgeNode:
    """An address is `group/node`, or `group/node/device` for a device behind it."""

    def __init__(self, name: str, points: Sequence[Point], assembler: Assembler, survey: bool) -> None:
        self.name = name
        self._assembler = assembler
        self._survey = survey
        self._metrics: dict[str, dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
        for point in points:
            self._metrics[point.topic][point.path].append(point)
        self._births: dict[str, Birth] = {}
        self._bd_seq: object = None
        self._next_seq: int | None = None
        self._early: dict[int, tuple[str, str, Any]] = {}
        self._gap_ends = math.inf
        self._awaited: dict[str, float] = {}
        self._doubted_at: float | None = None
        self._flushing = False
        self._history_ends = -math.inf
        self._unconfirmed: set[Point] = set()
        """Points that have had no live value since a historical one."""
        self._ask_at = -math.inf
        self._ask_wait_s = ASK_AGAIN_S[0]

    def receive(self, kind: str, address: str, payload: Any, out: Outcome) -> None:
        if kind == "NDEATH":
            self._node_death(payload, out)
        elif kind == "NBIRTH":
            self._node_birth(payload, out)
        elif self._next_seq is None:
            out.drops.append(drop("out_of_sequence", f"{address}: {kind} before the node's birth"))
            self.doubt(out)
        else:
            self._in_order(kind, address, payload, out)

    def tick(self, out: Outcome) -> None:
        if out.now >= self._gap_ends:
            out.drops.append(drop("out_of_sequence", f"{self.name}: message {self._next_seq} never came"))
            self.end_session("messages were lost", out)
        if self._doubted_at is not None and out.now >= self._doubted_at + UNANSWERED_S:
            self.end_session("it does not answer a request for a rebirth", out)
        for address in [address for address, until in self._awaited.items() if out.now >= until]:
            self._lose([address], f"{address} was not born again with its node", out)
        after_history = (self._flushing or self._unconfirmed) and out.now >= self._history_ends
        if self._next_seq is None or self._doubted_at is not None or after_history:
            self._ask(out)

    def doubt(self, out: Outcome) -> None:
        """Something that we could not read may have been a change."""
        if self._next_seq is not None and self._doubted_at is None:
            self._doubted_at = out.now
        self._ask(out)

    def unreadable(self, kind: str, address: str, out: Outcome) -> None:
        """A death's topic says all that matters."""
        if kind == "NDEATH":
            self.end_session("it has died", out)
        elif kind == "DDEATH" and address in self._metrics:
            self._lose([address], f"{address} has died", out)
        self.doubt(out)

    def restart(self, out: Outcome) -> None:
        """Births are not retained, so a host that has just connected must ask for them."""
        self.end_session("the broker was lost", out)
        self._ask_at, self._ask_wait_s = out.now, ASK_AGAIN_S[0]
        self._ask(out)

    def end_session(self, why: str, out: Outcome) -> None:
        self._lose([*self._births, *self._awaited], f"edge node {self.name} is offline: {why}", out)
        self._next_seq, self._doubted_at, self._gap_ends = None, None, math.inf
        self._early.clear()
        self._flushing = False

    def command(self, address: str, writes: Iterable[Write], now: float) -> Message:
        if address not in self._births or self._early:
            raise Unsendable(f"{address} is offline")
        if self._flushing:
            raise Unsendable(f"{self.name} is sending history")
        payload = Payload(timestamp=round(now * 1e3))
        for point, value in writes:
            try:
                self._births[address].write(payload, point.path, value)
            except ValueError as error:
                raise Unsendable(f"{point.where}: cannot write {point.path} of {address}: {error}") from None
        return Message(topic_of(address, "CMD"), payload.SerializeToString())

    def _ask(self, out: Outcome) -> None:
        if out.now >= self._ask_at:
            self._ask_at = out.now + self._ask_wait_s
            self._ask_wait_s = min(2 * self._ask_wait_s, ASK_AGAIN_S[1])
            payload = Payload(timestamp=round(out.now * 1e3))
            payload.metrics.add(
                name=REBIRTH.encode(),
                timestamp=payload.timestamp,
                datatype=DataType.BOOLEAN,
                boolean_value=True,
            )
            out.replies.append(Message(topic_of(self.name, "CMD"), payload.SerializeToString()))

    def _node_death(self, payload: Any, out: Outcome) -> None:
        bd_seq = _bd_seq(payload)
        if None in (bd_seq, self._bd_seq) or bd_seq == self._bd_seq:
            self.end_session("it has died", out)
        else:
            out.drops.append(drop("out_of_sequence", f"{self.name}: the death of an earlier session"))
            # A node that misnumbers its will would otherwise live for ever.
            self.doubt(out)

    def _node_birth(self, payload: Any, out: Outcome) -> None:
        if self._early or _bd_seq(payload) != self._bd_seq:
            self.end_session("it has started a new session", out)
        # Any host may ask for a rebirth. The session is unbroken, so values stand while the births follow.
        self._awaited |= dict.fromkeys(self._births, out.now + REORDER_S)
        self._births.clear()
        self._bd_seq, self._next_seq = _bd_seq(payload), (payload.seq + 1) % 256
        self._doubted_at, self._ask_wait_s, self._flushing = None, ASK_AGAIN_S[0], False
        self._ask_at = min(self._ask_at, out.now + ASK_AGAIN_S[0])
        self._apply("NBIRTH", self.name, payload, out)

    def _in_order(self, kind: str, address: str, payload: Any, out: Outcome) -> None:
        had_gap = bool(self._early)
        self._early[payload.seq] = (kind, address, payload)
        advanced = self._next_seq in self._early
        while self._next_seq is not None and self._next_seq in self._early:
            self._apply(*self._early.pop(self._next_seq), out)
            self._next_seq = (self._next_seq + 1) % 256
        if len(self._early) > MAX_EARLY:
            self._gap_ends = out.now
            self.tick(out)
        elif self._early and (advanced or not had_gap):
            # The missing message may be a switch opening, so nothing is trusted while we wait for it.
            self._gap_ends = min(self._gap_ends, out.now + REORDER_S)
            self._report_lost([*self._births, *self._awaited], f"a message from {self.name} is missing", out)
        elif had_gap and not self._early:
            self._gap_ends = math.inf
            self._restate(self._status(self._births), _sent_at(payload, out.now), out)

    def _apply(self, kind: str, address: str, payload: Any, out: Outcome) -> None:
        if kind.endswith("DATA") and has_history(payload.metrics):
            self._flush(out)
        if address not in self._metrics:
            if self._survey and kind == "DBIRTH":
                out.drops.append(drop("unknown_point", address))
        elif kind == "DDEATH":
            self._lose([address], f"{address} has died", out)
        elif kind.endswith("BIRTH"):
            self._born(address, payload, out)
        elif address in self._births:
            self._data(address, payload, out)
        else:
            out.drops.append(drop("out_of_sequence", f"{address}: {kind} before the device's birth"))
            self.doubt(out)

    def _born(self, address: str, payload: Any, out: Outcome) -> None:
        points = self._status([address])
        self._forget(points)
        self._awaited.pop(address, None)
        self._births[address] = Birth(payload)
        self._data(address, payload, out)
        ts, heard = _sent_at(payload, out.now), {reading.point for reading in self._assembler.latest(points)}
        heard -= self._unconfirmed
        # Another birth would say no more than this one.
        self._unconfirmed.difference_update(points)
        # A point that the birth leaves out is not silent but bad: it may be the key that says local control.
        lacking = [unknown(point, ts) for point in points if point not in heard]
        out.events += self._assembler.events(lacking, gateway=self.name, standing=True)
        # The core forgot a lost device whole, even the points that it has at another address.
        siblings = self._assembler.siblings(points)
        self._restate(
            (each for each in siblings if each.topic != address and each.topic in self._metrics), ts, out
        )
        out.drops += self._misfits(address)
        if self._survey:
            out.drops += self._unmapped(address)

    def _data(self, address: str, payload: Any, out: Outcome) -> None:
        birth, ts = self._births[address], _sent_at(payload, out.now)
        batches, undeclared = [dict[Point, Reading]()], False
        for name, metric, historical in birth.named(payload.metrics):
            points = [point for point in self._metrics[address].get(name, ()) if not point.command]
            if name not in birth.declared and (points or not name):
                undeclared = True
                continue
            for point in points:
                raw = get_value(metric, birth.declared[name].datatype)
                reading = read(point, raw, ts, _quality(metric), out.drops)
                if historical:
                    self._past(reading, metric.timestamp / 1e3, out)
                    continue
                # A closing and the trip after it may share a message, and the core must see both.
                if point in batches[-1]:
                    batches.append({})
                batches[-1][point] = reading
        if undeclared:
            out.drops.append(drop("out_of_sequence", f"{address}: a metric that its birth did not declare"))
            self.doubt(out)
        for batch in batches:
            self._unconfirmed -= batch.keys()
            out.events += self._assembler.events(list(batch.values()), gateway=self.name, standing=True)
        if self._flushing and batches[0]:
            self._flushing = False
            self._restate(self._status(self._births), ts, out)

    def _flush(self, out: Outcome) -> None:
        """A node that empties its store in order queues today's changes behind the history."""
        self._history_ends = out.now + HISTORY_PAUSE_S
        if not self._flushing:
            self._flushing = True
            self._report_lost([*self._births, *self._awaited], f"{self.name} is sending history", out)

    def _past(self, reading: Reading, changed_at: float, out: Outcome) -> None:
        """It may be the newest value or long superseded, so it can forbid something but permit nothing."""
        point, held = reading.point, self._assembler.latest([reading.point])
        self._unconfirmed.add(point)
        # A fault is acted on by cutting customers off, so one from before the last live value is over.
        repaired = point.field == "faulted" and any(0 < changed_at < each.ts for each in held)
        if reading.forbids and point.field in _UNTIL_LIFTED and not repaired:
            out.events += self._assembler.events([reading], gateway=self.name, standing=True)
        elif point.field not in OUTAGE:
            self._assembler.remember(unknown(point, reading.ts))

    def _restate(self, points: Iterable[Point], ts: float, out: Outcome) -> None:
        """Say again what the core forgot when it was told that the devices were lost."""
        if not self._flushing:
            held = self._assembler.latest(filter(self._assembler.is_scada, points))
            readings = [reading._replace(ts=ts) for reading in held]
            out.events += self._assembler.events(readings, gateway=self.name, standing=True)

    def _lose(self, addresses: Sequence[str], reason: str, out: Outcome) -> None:
        self._report_lost(addresses, reason, out)
        self._forget(self._status(addresses))
        for address in addresses:
            self._births.pop(address, None)
            self._awaited.pop(address, None)

    def _forget(self, points: Sequence[Point]) -> None:
        self._assembler.forget(points)
        self._unconfirmed.difference_update(points)

    def _report_lost(self, addresses: Iterable[str], reason: str, out: Outcome) -> None:
        out.events += self._assembler.losses(self._status(addresses), reason, out.now)

    def _status(self, addresses: Iterable[str]) -> list[Point]:
        on_metrics = (points for address in addresses for points in self._metrics[address].values())
        return [point for points in on_metrics for point in points if not point.command]

    def _unmapped(self, address: str) -> list[Drop]:
        declared, mapped = self._births[address].declared, self._metrics[address]
        housekeeping = (BD_SEQ, "Node Control/", "Device Control/", "Properties/")
        return [
            drop("unknown_point", f"{address} {name}")
            for name, metric in declared.items()
            if name not in mapped
            and not name.startswith(housekeeping)
            and metric.datatype != DataType.TEMPLATE
        ]

    def _misfits(self, address: str) -> Iterator[Drop]:
        """Points that the birth lacks, and commands that it could not take: better known before an outage."""
        birth = self._births[address]
        for name, points in self._metrics[address].items():
            if name not in birth.declared:
                yield drop("invalid", f"{address}: its birth has no metric {name}")
                continue
            try:
                for value in (value for point in points if point.command for value in samples(point)):
                    birth.write(Payload(), name, value)
            except ValueError as error:
                yield drop("invalid", f"{address}: cannot write {name}: {error}")


def _bd_seq(payload: Any) -> object:
    found = (metric for metric in payload.metrics if metric.name == BD_SEQ.encode())
    return next((get_value(metric, DataType.UINT64) for metric in found), None)


def _sent_at(payload: Any, now: float) -> float:
    """Not a metric's own time, which is that of its last change and says nothing of the node's clock."""
    return unix_seconds(payload.timestamp) if payload.timestamp else now


def _quality(metric: Any) -> Quality:
    for key, held in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key == QUALITY.encode():
            code = held.int_value or held.long_value
            return "good" if code == GOOD else "stale" if code == STALE else "bad"
    return "good"
