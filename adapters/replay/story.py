"""One pass over a journal: the timeline, the outage's cost, and the two sets of commands."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.journal.reading import History
from ssr.adapters.phrases import action_text
from ssr.adapters.replay.differences import CommandJson, Difference, compare
from ssr.adapters.replay.player import Player
from ssr.adapters.replay.sentences import sentence
from ssr.adapters.replay.supply import Cost, Supply
from ssr.adapters.web.outage import Moment
from ssr.config.errors import InputError
from ssr.controller.events import Report, event_from_json
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Plan, Stage
from ssr.formulation.state.snapshot import Snapshot

MAX_MOMENTS = 1000


class Entry(NamedTuple):
    ts: float
    text: str


@dataclass
class Story:
    cost: Cost
    timeline: list[Entry]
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
    notes: list[str] = field(default_factory=list)
    moved: bool = True


class _Teller:
    def __init__(self, feeder: Feeder, plan: Callable[[Snapshot], Plan], first: Record, since: float) -> None:
        self._feeder, self._since = feeder, since
        self._player, self._supply = Player(feeder, plan, first), Supply(feeder, since)
        self._scene, self._served_kw = _Scene(), math.nan
        self._timeline: list[Entry] = []
        self._recorded: list[CommandJson] = []
        self._today: list[CommandJson] = []
        self._moments: list[Moment] = []
        self._last = first.ts

    def read(self, record: Record) -> None:
        ts, kind, data = record
        self._last = ts
        commands = [{"device": each.device, **each.to_json()} for each in self._player.play(record)]
        for event in [data] if kind is Kind.EVENT else data["events"] if kind is Kind.CHECKPOINT else ():
            if event["type"] == "report" and isinstance(report := event_from_json(event), Report):
                self._supply.report(report)
        if kind is Kind.TICK:
            self._scene.moved |= self._supply.advance(max(ts, self._since))
        if ts < self._since:
            return
        self._today += commands
        if kind is Kind.COMMAND:
            self._recorded.append(data)
            self._timeline.append(Entry(ts, f"  {action_text(data)}"))
            self._scene.actions.append(_action(data))
        elif text := sentence(kind, data):
            self._timeline.append(Entry(ts, text))
            self._scene.notes.append(text)
        elif kind is Kind.TICK:
            self._look(ts)

    def finish(self) -> Story:
        self._supply.advance(self._last)
        self._keep_moment(self._last)
        differences = compare(self._recorded, self._today, self._feeder.site.control.step_s / 2)
        cost, reused = self._supply.cost(), self._player.plans_reused
        return Story(cost, self._timeline, self._recorded, self._today, differences, reused, self._moments)

    def _look(self, ts: float) -> None:
        """Keep a moment once the commands of a step have all been answered."""
        scene = self._scene
        if not (scene.moved or scene.notes or scene.actions):
            return
        if self._player.core.view(ts).activity in ("listening", "switching"):
            return
        if self._supply.served_kw != self._served_kw:
            self._served_kw = self._supply.served_kw
            self._timeline.append(Entry(ts, f"{self._served_kw:,.0f} kW served"))
        self._keep_moment(ts)

    def _keep_moment(self, ts: float) -> None:
        scene, self._scene = self._scene, _Scene(moved=False)
        if len(self._moments) <= MAX_MOMENTS:
            view = self._player.core.view(ts)
            self._moments.append(Moment(ts, view, tuple(scene.actions), tuple(scene.notes)))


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
