"""What outlives a restart.

Every value is immutable, so a change is an assignment, and an assignment is what calls for a save. Each field
is assigned in one module only. Sections are kept by their buses, since blocks change with the site file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeVar

from pydantic import PlainSerializer, TypeAdapter

from ssr.config.site import Mode
from ssr.controller.events import TripCause
from ssr.formulation.plan import Action
from ssr.formulation.state.snapshot import Measurement, UnitMode

MEMORY_VERSION = 2

Names = Annotated[frozenset[str], PlainSerializer(sorted)]
Value = TypeVar("Value")
Cause = Literal["crew", "load_shed", "station_fault", "reclosing", "fault", "lost_supply", "unknown"]


def without(mapping: Mapping[str, Value], *keys: str) -> dict[str, Value]:
    gone = set(keys)
    return {key: value for key, value in mapping.items() if key not in gone}


@dataclass(frozen=True)
class Evidence:
    """All that is known of why one device opened. None of it comes from another disturbance."""

    tagged: bool = False
    hot_line: bool = False
    local: bool = False
    trip_cause: TripCause | None = None
    lockout: bool | None = None
    indicator: Literal["lit", "clear", "old", "missing"] | None = None
    """Its own. None if it has no such point."""
    lit: Mapping[str, float] = field(default_factory=dict)
    """The indicators on it or beyond it that lit with it, each with the field's time."""
    backfed: bool = False
    """Its own points back, at a fault that another opening accounts for."""
    reported: tuple[str, ...] = ()
    """The faults reported at the time in what it fed."""
    closings: tuple[str, ...] = ()
    """The switches that we had just closed, and that may have energised a fault."""
    source_lost: bool = False
    """It is a source, or a breaker at one that failed with it."""
    shedding: bool = False
    """Its substation reports load shed."""
    supply_dark: bool = False
    """Its own supply had gone by then."""
    let_go: bool = False
    """Nearly all the switches around it opened together."""
    alone: bool = False
    """No other feeder opened with it."""
    watched: bool = False
    """We saw it go from closed to open, and so know when."""
    open_s: float = 0.0
    first_start: bool = False
    """It was open when a new state directory first heard it."""
    site_dark: bool = False
    """At a first start, nearly every switch of the site was open."""
    outage_known: bool = False
    """Somewhere on the site a fault is reported, or no substation is live."""


@dataclass(frozen=True)
class Indications:
    """What the indicators behind an opening have said of it. One in no set is missing, stale or old."""

    enters: Mapping[str, str]
    leaves: Mapping[str, tuple[str, ...]]
    """Who fed whom at the time, with blocks by name."""
    generation: Names = frozenset()
    """The switches that could be fed from behind: by a rotating generator, or round a closed loop."""
    seen: Names = frozenset()
    clear: Names = frozenset()
    silent: Names = frozenset()
    """They denied a fault before the opening, and have not reported since."""


@dataclass(frozen=True)
class Opening:
    """A switch, a load's breaker or a source that opened without our command."""

    id: str
    device: str
    ts: float
    """By the field's clock."""
    recorded: float
    cause: Cause
    evidence: Evidence
    dark: Names
    """The buses that it left dark, less those that have been live since."""
    held: bool
    source: str | None = None
    indications: Indications | None = None
    awaited: Mapping[str, Names] = field(default_factory=dict)
    """The buses behind each silent indicator that leads out of its fault's zone."""
    unheard: Names = frozenset()
    """Devices that were silent while all around them let go."""


@dataclass(frozen=True)
class FaultReport:
    ts: float
    heard: float
    buses: Names
    """Empty once a fuse is known to have cleared it."""


@dataclass(frozen=True)
class FaultZone:
    """Where indicators, a relay or a closing that tripped put a fault."""

    how: Literal["located", "tripped"]
    ts: float
    buses: Names


@dataclass(frozen=True)
class Tag:
    buses: Names
    by_operator: bool = False


@dataclass(frozen=True)
class Said:
    """The last word of the outage management system on an element."""

    ts: float
    raised: bool
    repeats: bool = False
    """It was an all-clear with nothing to clear."""


@dataclass(frozen=True)
class Intent:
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
    trip_cause: TripCause | None = None
    open_phase: bool = False
    """What the device reported when it was sent."""
    state: Literal["in_flight", "unanswered", "ignored"] = "in_flight"
    """After the deadline: `unanswered` until the device reports afresh, and then `ignored`."""


@dataclass(frozen=True)
class Supply:
    """When a block or a switchable load last went dark and came back. None if we did not see it."""

    dark: float | None = None
    back: float | None = None
    noticed: float = 0.0
    """When it was last known to have supply, or else first found dark."""


@dataclass(frozen=True)
class FrozenFlows:
    measurement: Measurement
    darkened: Names
    """The blocks and switchable loads that it was the last to measure before they went dark."""


@dataclass(frozen=True)
class Rejection:
    plan: str
    operations: Names
    circumstances: str


def _empty() -> Any:
    return field(default_factory=dict)


@dataclass
class Memory:
    mode: Mode
    version: Literal[2] = 2
    requests: Mapping[str, tuple[bool, str]] = _empty()
    """The latest answers, by id, so that a repeated request is not taken twice."""

    # state/site_change.py
    layout: str = ""
    in_doubt: Mapping[str, str] = _empty()
    """Why nothing is commanded until `accept_site`, by the kind of its alarm."""

    # state/clocks.py
    clock_offsets: Mapping[str, float] = _empty()

    # state/positions.py: the feeder as it last settled. Whatever differs from this was not our doing.
    settled_at: float | None = None
    abnormal: Names = frozenset()
    """The devices that are not as the model has them."""
    by_others: Names = frozenset()
    accepted: Names = frozenset()
    """The switches whose normal position is now the other one."""
    entered: Mapping[str, bool] = _empty()
    """The positions that operators have entered, until the switches report."""
    explained: Names = frozenset()
    """The open switches whose lockout is accounted for."""
    running: Mapping[str, UnitMode] = _empty()
    started: Names = frozenset()
    """The units whose last start was ours. A return to normal leaves the others running."""
    set_points: Mapping[str, Action] = _empty()
    lost: Names = frozenset()
    back_at: Mapping[str, float] = _empty()
    moved_at: Mapping[str, float] = _empty()
    """The stamp of the report that last moved a device, so that an older one cannot move it back."""

    # outage/
    opened_at: Mapping[str, float] = _empty()
    """The openings that we saw happen, and have yet to record."""
    opened_under: Mapping[str, Literal["tag", "hot_line"]] = _empty()
    """What stood on those at the time, though it may since have been lifted."""
    openings: tuple[Opening, ...] = ()
    released: Names = frozenset()
    """Spare blocks that an operator has let us energise."""
    lit: Mapping[str, float] = _empty()
    """The indicators that have lit in this disturbance, each with when. They may have reset since."""
    spent: Names = frozenset()
    """Indicators still lit from an earlier disturbance. They say nothing of the next."""
    reported: Mapping[str, FaultReport] = _empty()
    zones: tuple[FaultZone, ...] = ()
    tags: Mapping[str, Tag] = _empty()
    inhibits: Mapping[str, Literal["hot_line", "load_shed"]] = _empty()
    fault_reports: Mapping[str, Said] = _empty()
    tag_reports: Mapping[str, Said] = _empty()

    # planning/
    outage: bool = False
    returning: bool = False
    return_due: bool = False
    rejection: Rejection | None = None

    # switching/
    step: int = 0
    stepped_at: float | None = None
    progress: tuple[float, float] | None = None
    """When the present run of pickups began, and when its last was."""
    interrupted: Names = frozenset()
    """The buses that we made dark to move them, until they are live again."""
    intents: Mapping[str, Intent] = _empty()
    closings: Mapping[str, float] = _empty()
    """When each switch or unit that has just energised a section was confirmed."""
    loaded_at: Mapping[str, float] = _empty()
    """When each source last took a pickup, or each unit a set-point."""
    given_up: Mapping[str, str] = _empty()
    unit_trips: Mapping[str, int] = _empty()

    # demand/
    supply: Mapping[str, Supply] = _empty()
    watched_at: float | None = None
    demand: Mapping[str, float] = _empty()
    """Of each load before it went dark, as a multiple of nominal."""
    flows: tuple[FrozenFlows, ...] = ()
    soc: Mapping[str, float] = _empty()

    def __post_init__(self) -> None:
        self.revision: int
        self.__dict__["revision"] = 0

    def __setattr__(self, name: str, value: object) -> None:
        values = self.__dict__
        if name not in values or values[name] != value:
            values[name] = value
            values["revision"] = values.get("revision", 0) + 1

    def to_json(self) -> dict[str, Any]:
        saved: dict[str, Any] = SCHEMA.dump_python(self, mode="json", exclude_none=True)
        return saved


SCHEMA = TypeAdapter(Memory)
