"""One pass over a journal: the timeline, the outage's cost, and the two sets of commands."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.journal.reading import History
from ssr.adapters.replay.differences import CommandJson, Difference, compare
from ssr.adapters.replay.player import Player
from ssr.adapters.replay.supply import Cost, Supply
from ssr.adapters.timeline.chronicle import Chronicle
from ssr.adapters.timeline.entries import Entry
from ssr.adapters.timeline.outage import Outage
from ssr.adapters.web.outage import Moment
from ssr.config.errors import InputError
from ssr.controller.events import Report, event_from_json
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Plan, Stage
from ssr.formulation.state.snapshot import Snapshot

MAX_MOMENTS = 1000


@dataclass
class Story:
    cost: Cost
    timeline: list[Entry]
    """As recorded. Each outage's entries end with its summary."""
    outages: list[Outage]
    ends: float
    recorded: list[CommandJson]
    today: list[CommandJson]
    differences: list[Difference]
    plans_reused: int
    """Those taken from the record, since solving again would not give them."""
    moments: list[Moment]
    """For the page. There is one more than MAX_MOMENTS if some were left out."""


@dataclass
class _Scene:
    """What has happened since the last moment."""

    actions: list[Action] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    moved: bool = True


class _Teller:
    def __init__(self, feeder: Feeder, plan: Callable[[Snapshot], Plan], first: Record, since: float) -> None:
        self._feeder, self._since = feeder, since
        self._player, self._supply = Player(feeder, plan, first), Supply(feeder, since)
        self._scene, self._chronicle = _Scene(), Chronicle(kept=None)
        self._logs_supply = False
        """Whether this run's own records of the supply have begun. Releases up to 0.1.0 wrote none."""
        self._listening = False
        self._timeline: list[Entry] = []
        self._recorded: list[CommandJson] = []
        self._today: list[CommandJson] = []
        self._moments: list[Moment] = []
        self._last = first.ts

    def read(self, record: Record) -> None:
        ts, kind, data = record
        if self._since <= self._last != ts:
            self._look(self._last)
        self._last = ts
        commands = [{"device": each.device, **each.to_json()} for each in self._player.play(record)]
        for event in [data] if kind is Kind.EVENT else data["events"] if kind is Kind.CHECKPOINT else ():
            if event["type"] == "report" and isinstance(report := event_from_json(event), Report):
                self._supply.report(report)
        if kind is Kind.LOG:
            self._supply.learn(ts, data)
        if kind in (Kind.TICK, Kind.LOG):
            self._scene.moved |= self._supply.advance(max(ts, self._since))
        if ts < self._since:
            return
        self._today += commands
        self._chronicle_record(record)
        if kind is Kind.COMMAND:
            self._recorded.append(data)
            self._scene.actions.append(_action(data))

    def finish(self) -> Story:
        self._supply.advance(self._last)
        self._keep_moment(self._last)
        self._chronicle.finish_reading()
        outages = list(self._chronicle.outages)
        return Story(
            cost=self._supply.cost(),
            timeline=_with_summaries(self._timeline, outages, self._last),
            outages=outages,
            ends=self._last,
            recorded=self._recorded,
            today=self._today,
            differences=compare(self._recorded, self._today, self._feeder.site.control.step_s / 2),
            plans_reused=self._player.plans_reused,
            moments=self._moments,
        )

    def _chronicle_record(self, record: Record) -> None:
        event = record.data["event"] if record.kind is Kind.LOG else None
        if record.kind is Kind.START:
            self._logs_supply, self._listening = False, True
        self._logs_supply |= event == "supply.changed"
        self._listening &= event != "listening.finished"
        entries = self._chronicle.read(record)
        if record.kind is Kind.TICK and not (self._logs_supply or self._listening):
            kw = {"served_kw": round(self._supply.served_kw, 3), "dark_kw": round(self._supply.dark_kw, 3)}
            entries += self._chronicle.read(Record(record.ts, Kind.LOG, {"event": "supply.changed", **kw}))
        self._timeline += entries
        self._scene.entries += entries

    def _look(self, ts: float) -> None:
        """Keep a moment once the commands of a step have all been answered."""
        scene = self._scene
        eventful = scene.moved or scene.entries or scene.actions
        if eventful and self._player.core.view(ts).activity not in ("listening", "switching"):
            self._keep_moment(ts)

    def _keep_moment(self, ts: float) -> None:
        scene, self._scene = self._scene, _Scene(moved=False)
        if len(self._moments) <= MAX_MOMENTS:
            view = self._player.core.view(ts)
            self._moments.append(Moment(ts, view, tuple(scene.actions), tuple(scene.entries)))


def _with_summaries(timeline: list[Entry], outages: list[Outage], now: float) -> list[Entry]:
    # What led to a step that dropped load was told before its outage had begun.
    owned = {replace(entry, outage=""): entry for outage in outages for entry in outage.entries}
    told = [entry if entry.outage else owned.get(entry, entry) for entry in timeline]
    # One that is taken over ends just before the first entries of the next.
    early = [outage.closing(now) for outage in outages if outage.ended is not None and outage.dark_kw]
    late = [outage.closing(now) for outage in outages if outage.ended is None or not outage.dark_kw]
    return sorted([*early, *told, *late], key=lambda entry: entry.ts)


def tell(
    feeder: Feeder, plan: Callable[[Snapshot], Plan], history: History, since: float, until: float
) -> Story | None:
    """None if nothing was recorded between the two times. Earlier records only bring the core up to date."""
    teller, heard = None, False
    for record in history.records(since):
        if record.ts > until:
            break
        try:
            teller = teller or _Teller(feeder, plan, record, max(since, record.ts))
            teller.read(record)
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{history.path}: the {record.kind} record at {record.ts:.3f} cannot be replayed "
                f"({error!r}): it may be damaged. Leave it out with --until, or with a later --since"
            ) from error
        heard |= record.ts >= since
    return teller.finish() if teller and heard else None


def _action(command: dict[str, Any]) -> Action:
    setting = {key: command.get(key) for key in ("mode", "kw", "kvar", "voltage_pu", "tap")}
    return Action(command["device"], command["action"], Stage(command["stage"]), **setting)
