"""What outlives a restart. Blocks are kept by name, since their numbers change with the model."""

from collections.abc import Container, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, PlainSerializer, ValidationError

from ssr.config.errors import InputError
from ssr.config.site import Mode
from ssr.formulation.plan import Action
from ssr.formulation.state.snapshot import UnitMode

MEMORY_VERSION = 1

Names = Annotated[set[str], PlainSerializer(sorted)]


class Fault(BaseModel):
    how: Literal["reported", "located", "tripped"]
    ts: float
    zone: str = ""
    """Shared by the blocks of one fault that the indicators could not tell apart."""
    trip: str = ""
    """Its key in `trips`, while there is one."""


class Hold(BaseModel):
    """What someone's opening of a device left dead."""

    blocks: list[str]
    ts: float
    explain_by: float
    """A fault report stamped no later than this was only slow to reach us, and explains the opening."""
    blackout: bool = False
    """Nearly every switch was open, so a fault anywhere explains it."""
    seen: Names = set()
    """The indicators that were set behind it, in case a lockout report follows."""


class Trip(BaseModel):
    """A located fault whose zone rests on indicators that may have more to say."""

    head: str
    ts: float
    enters: dict[str, str]
    leaves: dict[str, list[str]]
    seen: Names = set()
    clear: Names = set()
    waiting: Names = set()


class Intent(BaseModel):
    """A command that may have left, and has not been confirmed."""

    id: str
    plan: str
    step: int
    action: Action
    sent: float
    deadline: float
    tries: int
    """This one included, unless it may never have reached the device."""
    source: str | None = None
    """What fed the device when it was sent."""
    state: Literal["in_flight", "unanswered", "ignored"] = "in_flight"
    """After the deadline: `unanswered` until the device reports afresh, and then `ignored`."""


class Supply(BaseModel):
    """When a block or a switchable load last went dark and came back. None if we did not see it."""

    dark: float | None = None
    back: float | None = None


class Memory(BaseModel):
    version: Literal[1] = 1
    mode: Mode
    step: int = 0
    stepped_at: float | None = None
    outage: bool = False
    """Restoration has a cause. Without one nothing is planned."""
    returning: bool = False
    return_due: bool = False
    requests: dict[str, tuple[bool, str]] = {}
    """The latest answers, by id, so that a repeated request is not taken twice."""

    # The feeder as it last settled. Whatever differs from this was not our doing.
    surveyed: bool = False
    abnormal: Names = set()
    """The devices that are not as the model has them."""
    running: dict[str, UnitMode] = {}
    lost: Names = set()
    back_at: dict[str, float] = {}
    moved_at: dict[str, float] = {}
    """The stamp of the report that last moved a device, so that an older one cannot move it back."""
    spent: Names = set()
    """Indicators still set from an earlier fault. They say nothing of the next."""
    explained: Names = set()
    """Open switches whose lockout, if they report one, has a known cause."""
    excused: Names = set()
    """Devices not heard since a blackout, which will have opened with the others."""
    by_others: Names = set()
    opened_at: dict[str, float] = {}
    """The openings that we saw happen, and have yet to explain. What comes long after cannot be the cause."""

    faults: dict[str, Fault] = {}
    trips: dict[str, Trip] = {}
    tags: Names = set()
    holds: dict[str, Hold] = {}
    released: Names = set()
    """Spare blocks that an operator has let us energise."""
    given_up: dict[str, str] = {}
    unit_trips: dict[str, int] = {}
    fault_reports: dict[str, float] = {}
    tag_reports: dict[str, float] = {}
    """The stamp of the last outage report on each element."""

    intents: dict[str, Intent] = {}
    closings: dict[str, float] = {}
    """When each switch or unit that has just energised a section was confirmed."""
    set_points: dict[str, Action] = {}
    started: Names = set()
    """The units whose last start was ours. A return to normal leaves the others running."""
    loaded_at: dict[str, float] = {}
    """When each unit's island last took a pickup or a dispatch."""

    supply: dict[str, Supply] = {}
    demand: dict[str, float] = {}
    """Of each load before it went dark, as a multiple of nominal."""
    soc: dict[str, float] = {}

    def forget_unknown(self, elements: Container[str], devices: Container[str]) -> list[str]:
        """Drop what an edited site no longer has. Return the faults, tags and holds among it."""
        lost = [name for name in (*self.faults, *self.tags) if name not in elements]
        for hold in self.holds.values():
            lost += [name for name in hold.blocks if name not in elements]
            hold.blocks = [name for name in hold.blocks if name in elements]
        self.trips = {
            key: trip
            for key, trip in self.trips.items()
            if all(name in devices for name in trip.enters) and all(name in elements for name in trip.leaves)
        }
        for name in ("faults", "tags", "released", "supply", "demand"):
            setattr(self, name, _only(getattr(self, name), elements))
        for name in _BY_DEVICE:
            setattr(self, name, _only(getattr(self, name), devices))
        return sorted(set(lost))


_BY_DEVICE = (
    *("abnormal", "running", "lost", "back_at", "moved_at", "spent", "explained", "excused", "by_others"),
    *(
        "given_up",
        "opened_at",
        "unit_trips",
        "intents",
        "closings",
        "set_points",
        "started",
        "loaded_at",
        "soc",
    ),
)


def _only(kept: set[str] | dict[str, Any], known: Container[str]) -> set[str] | dict[str, Any]:
    if isinstance(kept, set):
        return {name for name in kept if name in known}
    return {name: value for name, value in kept.items() if name in known}


def recall(saved: Mapping[str, Any]) -> Memory:
    version = saved.get("version")
    if isinstance(version, int) and version > MEMORY_VERSION:
        raise InputError(
            f"the saved state has format {version}, from a newer ssr; this one reads up to {MEMORY_VERSION}"
        )
    try:
        return Memory.model_validate(saved)
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, found['loc']))}: {found['msg']}" for found in error.errors())
        raise InputError(*(f"the saved state is damaged at {problem}" for problem in problems)) from None
