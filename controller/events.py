"""Everything that the core can be told.

Names are in lower case. Every `ts` is Unix seconds on the same timeline as the `now` given to the core.
A name that the feeder does not have is counted and dropped, so a codec need not check it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from ssr.formulation.plan import Plan
from ssr.formulation.state.snapshot import UnitMode

Quality = Literal["good", "bad", "stale"]
TripCause = Literal[
    "overcurrent", "differential", "under_frequency", "load_shed", "loss_of_voltage", "manual"
]
Direction = Literal["forward", "reverse"]


@dataclass(frozen=True, slots=True)
class Report:
    """SCADA, for a device of any kind. None means that the report does not say."""

    device: str
    ts: float
    closed: bool | Literal["unknown", "some_phases"] | None = None
    """`unknown` is a double-point status in transit or invalid. Phases that agree are given as one."""
    fault_seen: bool | None = None
    lockout: bool | None = None
    local: bool | None = None
    running: bool | None = None
    available: bool | None = None
    mode: UnitMode | None = None
    kw: tuple[float, ...] | None = None
    kvar: tuple[float, ...] | None = None
    """One total, or one for each phase. A switch's is positive from its line's first bus to its second."""
    soc: float | None = None
    """From 0 to 1."""
    live: bool | None = None
    tap: int | None = None
    voltage_pu: float | None = None
    quality: Quality = "good"
    retained: bool = False
    partial: bool = False
    """It carries only some of the device's points, and the others keep their values and ages.

    Its quality applies to the points that it carries, or to the whole device if it carries none.
    """
    standing: bool = False
    """Reported by exception: fresh whatever its `ts`, until `Lost` names it or the broker is lost."""
    gateway: str | None = None
    """Whose clock gave `ts`, if the codec knows. An alarm names it, or else the device."""
    trip_cause: TripCause | Literal["unknown"] | None = None
    """Of its last opening."""
    fault_direction: Direction | Literal["unknown"] | None = None
    """With `fault_seen`: `forward` is from the line's first bus to its second."""
    hot_line: bool | None = None
    load_shed: bool | None = None
    amps: tuple[float, ...] | None = None
    """One figure for every phase, or one for each."""


@dataclass(frozen=True, slots=True)
class Lost:
    """These devices are unknown until they report again: their gateway has gone."""

    devices: tuple[str, ...]
    reason: str


@dataclass(slots=True)
class Meter:
    """AMI. It is not frozen, because thousands are made each second and freezing triples the cost."""

    load: str
    ts: float
    powered: bool
    kw: float | None = None
    kvar: float | None = None
    meter: str = ""
    quality: Quality = "good"


@dataclass(frozen=True, slots=True)
class Outage:
    """From the outage management system. False clears, and None does not say."""

    element: str
    ts: float
    faulted: bool | None = None
    tagged: bool | None = None
    quality: Quality = "good"
    retained: bool = False


@dataclass(frozen=True, slots=True)
class Request:
    """From an operator. The core checks the action and its arguments, and always answers."""

    id: str
    ts: float
    action: str
    mode: str | None = None
    plan: str | None = None
    element: str | None = None
    retained: bool = False
    closed: bool | None = None
    by: str | None = None
    """The operator's name."""


@dataclass(frozen=True, slots=True)
class Forecast:
    """Solar output as a share of rating, at rising Unix times. It replaces the last forecast."""

    ts: float
    points: tuple[tuple[float, float], ...]


@dataclass(frozen=True, slots=True)
class Planned:
    """The answer to a `PlanRequest`. With no plan, `error` says what became of the worker."""

    request: str
    plan: Plan | None = None
    error: str = ""


@dataclass(frozen=True, slots=True)
class Interval:
    """The scheduler's beat, each `step_s`: plan again if measurements or time may have changed the answer."""


@dataclass(frozen=True, slots=True)
class BrokerLink:
    """Up while every needed topic can be heard and commands are taken. The core starts with it down."""

    up: bool
    reason: str = ""
    """Which topic is refused and why, or what became of the connection."""


@dataclass(frozen=True, slots=True)
class MeterLink:
    """The meters' own connection. Its loss raises an alarm and stops nothing."""

    up: bool
    reason: str = ""


@dataclass(frozen=True, slots=True)
class StateLost:
    """The saved state may lack a tag, hold or fault. Nothing is commanded until `accept_site`."""

    reason: str


@dataclass(frozen=True, slots=True)
class JournalHealth:
    """While the journal cannot be written nothing is commanded, and `Save` is offered again at intervals."""

    ok: bool
    reason: str = ""


@dataclass(frozen=True, slots=True)
class Unsent:
    """A command that certainly never left. It does not count as a try."""

    command: str
    reason: str


@dataclass(frozen=True, slots=True)
class Rival:
    """An earlier controller runs this site. We stay off until it has gone and an operator sets a mode."""

    present: bool
    who: str = ""


Event = (
    Report
    | Lost
    | Meter
    | Outage
    | Request
    | Forecast
    | Planned
    | Interval
    | BrokerLink
    | MeterLink
    | StateLost
    | JournalHealth
    | Unsent
    | Rival
)

_TYPES: Mapping[str, type[Event]] = {
    "report": Report,
    "lost": Lost,
    "meter": Meter,
    "outage": Outage,
    "request": Request,
    "forecast": Forecast,
    "planned": Planned,
    "interval": Interval,
    "broker_link": BrokerLink,
    "meter_link": MeterLink,
    "state_lost": StateLost,
    "journal_health": JournalHealth,
    "unsent": Unsent,
    "rival": Rival,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def event_to_json(event: Event) -> dict[str, Any]:
    """Defaults are left out, and so is the plan of `Planned`: a replay solves its request again."""
    record: dict[str, Any] = {"type": _NAMES[type(event)]}
    for field in fields(event):
        value = getattr(event, field.name)
        if value != field.default and not isinstance(value, Plan):
            record[field.name] = value
    return record


def event_from_json(record: Mapping[str, Any]) -> Event:
    values = {key: _tuples(value) for key, value in record.items() if key != "type"}
    return _TYPES[record["type"]](**values)


def _tuples(value: Any) -> Any:
    return tuple(_tuples(item) for item in value) if isinstance(value, list) else value
