"""A read-only picture of the controller, for the status topic, the live page and metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ssr.config.site import Mode
from ssr.controller.outputs import Alarm, Command
from ssr.formulation.plan import Plan
from ssr.formulation.state.snapshot import UnitMode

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

    def to_json(self) -> dict[str, Any]:
        """The payload of `status`, less `online`."""
        return {
            "ts": self.ts,
            "mode": self.mode,
            "activity": self.activity,
            "detail": self.detail,
            "goal": self.goal,
            "served_kw": round(self.served_kw, 3),
            "total_kw": round(self.total_kw, 3),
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
