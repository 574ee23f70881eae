"""A read-only status of the controller, for the status topic, the live page and metrics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ssr.config.site import Mode
from ssr.controller.operator.unserved import Group, Reason, unserved
from ssr.controller.outputs import Alarm, Command
from ssr.controller.parts import Parts
from ssr.controller.state.persistent import Cause
from ssr.controller.state.restrictions import hold_of
from ssr.controller.switching.commands import as_command
from ssr.formulation.plan import Plan
from ssr.formulation.state.snapshot import Flow, UnitMode

Activity = Literal[
    "listening", "watching", "settling", "planning", "waiting", "awaiting_approval", "switching"
]


@dataclass(frozen=True, slots=True)
class UnitView:
    mode: UnitMode | None
    """None when stopped or unknown."""
    kw: float | None
    kvar: float | None
    soc: float | None


@dataclass(frozen=True)
class OpeningView:
    device: str
    ts: float
    cause: Cause
    held: bool
    blocks: tuple[str, ...]
    """What it left dark, and is dark still."""

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "blocks": list(self.blocks)}


@dataclass(frozen=True)
class View:
    site: str
    ts: float
    mode: Mode
    """The mode in force, which is `off` beside a rival."""
    activity: Activity
    detail: str
    """A sentence on what it is doing, or waiting for."""
    goal: Literal["restore", "normal"]
    served_kw: float
    total_kw: float
    """Both nominal."""
    closed: frozenset[str]
    """The remote switches, loads and capacitors known to be closed."""
    unknown: frozenset[str]
    """The devices and units that are stale, of bad quality, or never heard."""
    locked: Mapping[str, str]
    """What may not be operated, and why."""
    age_s: Mapping[str, float]
    """Since each device's last report."""
    energised: Mapping[int, str]
    """The source of each block known to be live."""
    units: Mapping[str, UnitView]
    faults: Mapping[str, str]
    """By element, a key of `Feeder.block_of`: how we know of it."""
    tags: tuple[str, ...]
    holds: Mapping[str, str]
    """By the name of the block: why it is held."""
    given_up: tuple[str, ...]
    alarms: tuple[Alarm, ...]
    in_flight: tuple[Command, ...]
    step: int
    plan_id: str | None
    plan: Plan | None
    commands: Mapping[str, int]
    """Counts since the start: `sent`, `confirmed`, `timed_out`, `withheld` and `unsent`."""
    dropped: Mapping[str, int]
    """Counts of the messages that the core dropped, by reason."""
    link: str | None = None
    """Why the link to the broker is not healthy."""
    unserved: tuple[Group, ...] = ()
    openings: tuple[OpeningView, ...] = ()
    fused: Mapping[str, str] = field(default_factory=dict)
    """Those of `faults` that a fuse has cleared, each with the fuse."""
    flows: Mapping[str, Flow] = field(default_factory=dict)
    """The last fresh reading of each switch and substation that reports flows."""

    def to_json(self) -> dict[str, Any]:
        """The payload of `status`, less `online`."""
        return {
            "ts": self.ts,
            "mode": self.mode,
            "activity": self.activity,
            "detail": self.detail,
            "link": self.link,
            "goal": self.goal,
            "served_kw": round(self.served_kw, 3),
            "total_kw": round(self.total_kw, 3),
            "unserved": [group.to_json() for group in self.unserved],
            "openings": [opening.to_json() for opening in self.openings],
            "faults": sorted(self.faults),
            "tags": list(self.tags),
            "holds": [{"element": name, "reason": reason} for name, reason in sorted(self.holds.items())],
            "given_up": list(self.given_up),
            "unknown": sorted(self.unknown),
            "alarms": [alarm.to_json() for alarm in self.alarms],
            "in_flight": [{"device": command.device, **command.to_json()} for command in self.in_flight],
            "step": self.step,
            "plan": self.plan_id,
        }


class Viewer:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._state = parts, parts.state
        self._explained: tuple[object, tuple[Group, ...]] = (None, ())

    def view(self, now: float, mode: Mode, halt: str | None, alarms: tuple[Alarm, ...]) -> View:
        parts, state = self._parts, self._state
        memory, status, grid, offer = state.memory, state.status, state.grid, parts.cycles.approvals.offer
        activity, detail = self._activity(halt)
        openings = [(each, tuple(grid.names(grid.covered(each.dark)))) for each in memory.openings]
        faults = dict.fromkeys(status.faults, "reported")
        faults |= {name: zone.how for zone in memory.zones for name in grid.names(grid.covered(zone.buses))}
        faults |= dict.fromkeys(memory.reported.keys() & state.feeder.block_of.keys(), "reported")
        return View(
            site=state.feeder.site.name,
            ts=now,
            mode=mode,
            activity=activity,
            detail=detail,
            goal="normal" if memory.returning else "restore",
            served_kw=parts.supply.served_kw,
            total_kw=sum(grid.load_kw.values()),
            closed=status.closed,
            unknown=status.unknown,
            locked={name: why.text for name, why in status.locked.items()},
            age_s={name: now - at for name, at in state.telemetry.heard_at.items()},
            energised=status.energised,
            units={name: self._unit(name) for name in state.feeder.units},
            faults=faults,
            tags=tuple(sorted(memory.tags)),
            holds={
                name: hold_of(opening.cause, opening.device).text
                for opening, blocks in openings
                if opening.held
                for name in blocks or state.feeder.block_of.keys() & {opening.device}
            },
            given_up=tuple(sorted(memory.given_up)),
            alarms=alarms,
            in_flight=tuple(
                as_command(intent, state.control.command_timeout)
                for intent in parts.sequencer.commands.in_flight()
            ),
            step=memory.step,
            plan_id=offer.cycle.id if offer else None,
            plan=offer.plan if offer else None,
            commands=dict(state.commands),
            dropped=dict(state.dropped),
            link=parts.poll.link_fault,
            unserved=self._unserved(self._otherwise(mode, halt, activity, detail)),
            openings=tuple(OpeningView(o.device, o.ts, o.cause, o.held, blocks) for o, blocks in openings),
            fused={
                name: fuse
                for name, report in memory.reported.items()
                if not report.buses and (fuse := state.laterals.fuse_of(name))
            },
            flows=parts.flows.loading(),
        )

    def _activity(self, halt: str | None) -> tuple[Activity, str]:
        parts, memory = self._parts, self._state.memory
        cycles, poll = parts.cycles, parts.poll
        if not poll.done:
            away = (
                f"Waiting for the broker: {poll.link_fault}."
                if poll.link_fault
                else "Waiting for the broker."
            )
            return "listening", "Waiting to hear from every device." if poll.linked else away
        if parts.settling.busy:
            return "settling", "Waiting for protection to finish."
        if parts.sequencer.busy:
            return "switching", f"Carrying out step {memory.step}."
        if halt:
            return "watching", f"Commanding nothing: {halt}."
        if offer := cycles.approvals.awaited:
            return "awaiting_approval", f"Plan {offer.cycle.id} awaits approval."
        if cycles.out and memory.outage:
            return "planning", "Planning the next step."
        if reclosing := [each.device for each in memory.openings if each.cause == "reclosing"]:
            return "settling", f"Waiting for {reclosing[0]} to reclose or lock out."
        if cycles.more_to_come:
            proving = parts.back.proving()
            return (
                "waiting",
                f"Waiting for {min(proving)} to stay live." if proving else "Waiting for the next step.",
            )
        return "watching", "Nothing more can be restored now." if memory.outage else "No outage to restore."

    def _otherwise(self, mode: Mode, halt: str | None, activity: Activity, detail: str) -> Reason:
        """Why load that could be restored is not, yet."""
        cycles, rejection = self._parts.cycles, self._state.memory.rejection
        if activity == "listening":
            return Reason(
                "halted" if self._parts.poll.link_fault else "in_progress", "", detail.removesuffix(".")
            )
        if mode == "off":
            return Reason("mode_off", "", "The mode is off")
        if activity == "awaiting_approval" and (offer := cycles.approvals.awaited):
            return Reason("awaiting_approval", offer.cycle.id, f"Awaiting approval of plan {offer.cycle.id}")
        if activity != "watching":
            return Reason("in_progress", "", detail.removesuffix("."))
        if halt or cycles.failure:
            return Reason("halted", "", f"Nothing is commanded: {halt or 'planning has failed'}")
        if rejection:
            return Reason("rejected", "", f"Plan {rejection.plan} was rejected")
        return Reason("no_path", "", "No plan reaches it")

    def _unserved(self, otherwise: Reason) -> tuple[Group, ...]:
        state, supply, offer = self._state, self._parts.supply, self._parts.cycles.approvals.offer
        plan = offer.plan if offer and offer.cycle.news == state.news else None
        key = (state.revision, supply.served_kw, id(plan), otherwise)
        if self._explained[0] != key:
            self._explained = key, unserved(state, supply, plan, otherwise, self._parts.poll.done)
        return self._explained[1]

    def _unit(self, name: str) -> UnitView:
        state = self._state
        kw, kvar = (state.telemetry.value(name, point) for point in ("kw", "kvar"))
        soc = self._parts.snapshots.soc.get(name)
        return UnitView(state.status.running.get(name), kw and sum(kw), kvar and sum(kvar), soc)
