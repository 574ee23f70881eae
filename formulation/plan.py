"""The planner's result, and its JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal

from ssr.formulation.arrays import Floats
from ssr.formulation.powerflow.protection import Reach
from ssr.formulation.state.snapshot import UnitMode

PLAN_VERSION = 1

Status = Literal["optimal", "feasible", "infeasible", "failed"]
Verb = Literal["open", "close", "start", "dispatch", "stop", "tap"]


class Stage(IntEnum):
    """The safe order within a step. Each stage is confirmed before the next begins."""

    STOP_FOLLOWING = 10
    STOP_FORMING = 20
    OPEN = 30
    OPEN_DEAD_BREAK = 33
    CLOSE_DEAD_BREAK = 36
    START_FORMING = 40
    CLOSE_DEAD = 50
    TRANSFER = 55
    """Load that this step or an earlier one interrupted gets its supply back before any other."""
    ENERGISE = 60
    PICK_UP = 70
    DISPATCH = 80

    @classmethod
    def _missing_(cls, value: object) -> "Stage | None":
        """Older journals number the round tens from 0 to 7."""
        return cls(10 * (value + 1)) if isinstance(value, int) and 0 <= value <= 7 else None


@dataclass(frozen=True, slots=True)
class Action:
    device: str
    action: Verb
    stage: Stage
    mode: UnitMode | None = None
    kw: float | None = None
    kvar: float | None = None
    voltage_pu: float | None = None
    tap: int | None = None

    def to_json(self) -> dict[str, Any]:
        keys = ("device", "action", "mode", "kw", "kvar", "voltage_pu", "tap")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


@dataclass(frozen=True, slots=True)
class Output:
    """What a running unit gives after a step."""

    mode: UnitMode
    kw: float
    kvar: float
    voltage_pu: float | None = None
    phase_kw: tuple[float, ...] = ()
    soc: float | None = None

    def to_json(self) -> dict[str, Any]:
        keys = ("mode", "kw", "kvar", "voltage_pu", "soc")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


@dataclass(frozen=True, slots=True)
class Timing:
    build_s: float = 0.0
    solve_s: float = 0.0
    check_s: float = 0.0

    @property
    def total_s(self) -> float:
        return self.build_s + self.solve_s + self.check_s


@dataclass(frozen=True, eq=False)
class Step:
    """A step's actions, in a safe order, and the whole state after them."""

    actions: tuple[Action, ...]
    closed: tuple[str, ...]
    served: tuple[str, ...]
    restored_kw: float
    generators: Mapping[str, Output]
    taps: Mapping[str, int]
    islands: Mapping[str, tuple[int, ...]]
    """The blocks that each substation or forming unit feeds."""
    verified: bool
    """Whether it passed the nonlinear check. If not it is a forecast, and is never commanded."""
    timing: Timing = Timing()
    """Of the cycle that made it the next step."""
    voltage_pu: Floats | None = None
    """By probe, from the nonlinear check; NaN where dead."""
    interrupted: tuple[int, ...] = ()
    """The live blocks that it makes dark, to feed them from elsewhere: a live transfer."""
    interrupted_loads: tuple[str, ...] = ()
    interrupted_kw: float = 0.0
    controls: Mapping[str, float] = field(default_factory=dict)
    """Where its check left the automatic regulators and capacitors: the next `Snapshot.controls`."""
    protection: tuple[Reach, ...] = ()
    """The margins of the relays over what is not fed its normal way."""


@dataclass(frozen=True, slots=True)
class Unserved:
    load: str
    kw: float
    reason: str
    limit: str
    """A `topology.Limit`. Plans in older journals have other words."""
    device: str = ""
    """The element, switch or unit that binds, if one does."""


@dataclass(frozen=True, eq=False)
class Plan:
    site: str
    status: Status
    gap: float
    step_s: float
    steps: tuple[Step, ...]
    """Never empty. When nothing can be done, the first has no actions."""
    unserved: tuple[Unserved, ...]
    timing: Timing
    reason: str = ""
    """Why the first step falls short of the optimum, or sheds load."""
    relief: tuple[str, ...] = ()
    """The broken limits that the first step clears. Only these, a fault or a return let it drop load."""
    waiting: bool = False
    """Whether time alone may let more be restored: a unit is starting, or cold load is decaying."""
    demand: Mapping[str, int] = field(default_factory=dict)
    """How many loads' demand came from `meter`, `history` and `model`."""
    notes: tuple[str, ...] = ()
    """What an engineer should know that changes no action, such as a limit that only the model breaks."""
    overloads: Mapping[str, str] = field(default_factory=dict)
    """The ratings and low-voltage limits that the measured flows break now: a sentence, by a lasting key."""
    set_aside: Mapping[str, str] = field(default_factory=dict)
    """The devices whose flows cannot be true, and were not used, each with the reason."""
    crew_actions: tuple[Action, ...] = ()
    """Hand switching that would restore more, in a safe order."""
    crew_restored_kw: float | None = None

    @property
    def restored_kwh(self) -> float:
        return sum(step.restored_kw for step in self.steps) * self.step_s / 3600

    def to_json(self) -> dict[str, Any]:
        return {
            "version": PLAN_VERSION,
            "site": self.site,
            "status": self.status,
            "gap": round(self.gap, 6),
            "solve_s": round(self.timing.total_s, 4),
            "restored_kwh": round(self.restored_kwh, 3),
            **({"reason": self.reason} if self.reason else {}),
            **({"notes": list(self.notes)} if self.notes else {}),
            "demand": dict(self.demand),
            "steps": [_step_json(number, step) for number, step in enumerate(self.steps, 1)],
            "unserved": [
                {"load": left.load, "kw": round(left.kw, 3), "reason": left.reason, "limit": left.limit}
                for left in self.unserved
            ],
            "crew_actions": [action.to_json() for action in self.crew_actions],
            "crew_restored_kw": round(self.crew_restored_kw or self.steps[-1].restored_kw, 3),
        }


def _step_json(number: int, step: Step) -> dict[str, Any]:
    return {
        "step": number,
        "solve_s": round(step.timing.total_s, 4),
        "restored_kw": round(step.restored_kw, 3),
        "forecast": not step.verified,
        "actions": [action.to_json() for action in step.actions],
        "interrupted": list(step.interrupted_loads),
        "interrupted_kw": round(step.interrupted_kw, 3),
        "protection": [reach.to_json() for reach in step.protection],
        "closed": list(step.closed),
        "served": list(step.served),
        "taps": dict(step.taps),
        "generators": {name: output.to_json() for name, output in step.generators.items()},
    }
