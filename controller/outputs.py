"""Everything that the core asks for. Carry the outputs out in the order given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ssr.formulation.plan import Action, Plan
from ssr.formulation.state.snapshot import Snapshot

Level = Literal["debug", "info", "warning", "error"]


@dataclass(frozen=True, slots=True)
class Save:
    """The whole durable memory, as JSON, to be given to the next `Core`. It comes before any command.

    If it cannot be written, send none of the commands after it: answer each with `Unsent`, and
    tell the core with `JournalHealth`.
    """

    memory: Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Command:
    id: str
    step: int
    ts: float
    expires: float
    action: Action
    plan: str
    """The id that its snapshot, its plan and their log records share."""

    @property
    def device(self) -> str:
        return self.action.device

    def to_json(self) -> dict[str, Any]:
        """The payload of `command/<device>`."""
        what = {key: value for key, value in self.action.to_json().items() if key != "device"}
        return {"id": self.id, "step": self.step, "ts": self.ts, "expires": self.expires, **what}


@dataclass(frozen=True, slots=True)
class PlanRequest:
    """Answer with `Planned`. Only one is out at a time, unless the answer is long overdue."""

    id: str
    snapshot: Snapshot


@dataclass(frozen=True, slots=True)
class Publish:
    """The plan for the retained `plan` topic. An approval names its id."""

    id: str
    plan: Plan

    def to_json(self) -> dict[str, Any]:
        return {"id": self.id, **self.plan.to_json()}


@dataclass(frozen=True, slots=True)
class Alarm:
    """Raised once and cleared once. A `Log` goes with each; `ssr.controller.vocabulary` lists the kinds."""

    kind: str
    element: str
    text: str
    ts: float
    raised: bool = True

    def to_json(self) -> dict[str, Any]:
        state = "raised" if self.raised else "cleared"
        return {"ts": self.ts, "kind": self.kind, "element": self.element, "text": self.text, "state": state}


@dataclass(frozen=True, slots=True)
class Answer:
    """To an operator's request."""

    id: str
    ok: bool
    text: str
    ts: float

    def to_json(self) -> dict[str, Any]:
        return {"ts": self.ts, "id": self.id, "ok": self.ok, "text": self.text}


@dataclass(frozen=True, slots=True)
class Log:
    """`ssr.controller.vocabulary` lists the events. The fields are JSON values."""

    event: str
    level: Level
    fields: Mapping[str, Any]


Output = Save | Command | PlanRequest | Publish | Alarm | Answer | Log
