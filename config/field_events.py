"""The events of a scenario file: what can befall the simulated field."""

from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from ssr.config.hints import hint
from ssr.config.schema import Fraction, Name, NonNegative, Positive, Section, choice

Recloses = Annotated[int, Field(ge=0, le=4)]


class Timed(Section):
    at_s: NonNegative = 0.0


class Lasting(Timed):
    for_s: Positive | None = None
    """How long it lasts. Default: for ever."""


class Fault(Timed):
    """A short circuit. A passing one goes out once it has lost its supply."""

    kind: Literal["fault"] = "fault"
    element: Name
    passing: bool = False
    reported: bool = False
    """Whether the outage management system tells of it."""
    phase: Literal[1, 2, 3] | None = None
    """The one phase that it is on. Default: all."""
    recloses: Recloses | None = None
    """Default: as `protection` says. A heavy fault may lock a recloser out at once."""
    also_trips: tuple[Name, ...] = ()
    """Switches nearer the source that are badly graded, and lock out for it too."""


class Repair(Timed):
    kind: Literal["repair"] = "repair"
    element: Name


class Supply(Lasting):
    """The grid behind a substation goes or comes back. With no element, behind all of them."""

    kind: Literal["supply"] = "supply"
    element: Name = "*"
    live: bool


class Shed(Timed):
    """Load shed locks switches out, or is declared at a substation. It stands until `clear`."""

    kind: Literal["shed"] = "shed"
    element: Name
    cause: Literal["under_frequency", "load_shed"] = "under_frequency"


class Clear(Timed):
    """The crew that a device's opening protects has left, or its load shed is over."""

    kind: Literal["clear"] = "clear"
    element: Name = "*"


class Indicator(Lasting):
    """Fault indicators that do not reset, light after `delay_s`, or do not light at all."""

    kind: Literal["indicator"] = "indicator"
    element: Name
    defect: Literal["latched", "late", "missing"]
    delay_s: Positive = 1.5


class Misreport(Lasting):
    """One point of a device's reports is stuck at `value`, or is `scale` times the truth."""

    kind: Literal["misreport"] = "misreport"
    element: Name
    point: Literal["closed", "live", "amps", "kw", "kvar", "voltage_pu"]
    value: bool | float | None = None
    scale: float | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.point in ("closed", "live"):
            if not isinstance(self.value, bool) or self.scale is not None:
                raise ValueError(f"{self.point} needs a value of true or false, and no scale")
        elif isinstance(self.value, bool) or (self.value is None) == (self.scale is None):
            raise ValueError(f"{self.point} needs a number for either value or scale")
        return self


class Stuck(Lasting):
    """Devices or units that neither obey nor trip, or fuses that do not blow."""

    kind: Literal["stuck"] = "stuck"
    element: Name


class Slow(Lasting):
    kind: Literal["slow"] = "slow"
    element: Name
    delay_s: Positive


class Comms(Lasting):
    """Trouble on the link to some devices."""

    kind: Literal["comms"] = "comms"
    element: Name = "*"
    affects: Literal["reports", "commands", "both"] = "both"
    lost: Fraction = 0.0
    repeated: Fraction = 0.0
    delay_s: NonNegative = 0.0
    jitter_s: NonNegative = 0.0
    """A further random delay of up to this, which lets messages overtake one another."""
    quality: Literal["good", "bad", "stale"] = "good"
    clock_offset_s: float = 0.0
    """The devices' clocks jump by this, and jump back when it ends."""


class Trip(Lasting):
    """A unit stops, and is unavailable while this lasts. Or a switch's overcurrent relay opens it."""

    kind: Literal["trip"] = "trip"
    element: Name
    lockout: bool = True


class LoadChange(Timed):
    """True demand becomes `scale` times the model's."""

    kind: Literal["load"] = "load"
    element: Name = "*"
    scale: Annotated[float, Field(ge=0, le=100)]
    zone_spread: Fraction = 0.0
    """Each section between switches draws a further factor within this share of 1."""
    phase_spread: Fraction = 0.0
    """So does each phase of each section, for its single-phase loads."""


class Tag(Timed):
    """A crew's tag: on a remote device it forbids operating it, on anything else energising its section."""

    kind: Literal["tag"] = "tag"
    element: Name
    tagged: bool = True


class HotLine(Timed):
    """A crew works live beyond a switch, which then neither recloses nor closes by command."""

    kind: Literal["hot_line"] = "hot_line"
    element: Name
    on: bool = True


class Local(Timed):
    kind: Literal["local"] = "local"
    element: Name
    local: bool = True


class Manual(Timed):
    """Someone on site operates a device by hand."""

    kind: Literal["manual"] = "manual"
    element: Name
    closed: bool
    lockout: bool = False
    """A recloser's handle opens it to lockout."""
    crew: bool = False
    """They go to work on what the opening made dead, until `clear` or until it is fed again by hand."""


class Request(Timed):
    """The control room asks the controller for something."""

    kind: Literal["operator"] = "operator"
    action: Literal["release", "reset", "return", "tag", "fault", "position", "accept_site"]
    element: Name | None = None
    closed: bool | None = None
    by: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.action not in ("return", "accept_site") and self.element is None:
            raise ValueError(f"needs the element to {self.action}")
        if self.action == "position" and self.closed is None:
            raise ValueError("needs closed, to give a position")
        return self


Event = (
    Fault
    | Repair
    | Supply
    | Shed
    | Clear
    | Indicator
    | Misreport
    | Stuck
    | Slow
    | Comms
    | Trip
    | LoadChange
    | Tag
    | HotLine
    | Local
    | Manual
    | Request
)


_KINDS: dict[str, type[Timed]] = {model.model_fields["kind"].default: model for model in get_args(Event)}


def by_kind(table: object) -> object:
    """Pydantic's own tagged unions would explain a mistake in its terms, not in the file's."""
    if isinstance(table, Timed):
        return table
    kind = str(table.get("kind", "")) if isinstance(table, dict) else ""
    kind = choice(kind, _KINDS) or kind.strip().lower()
    if not isinstance(table, dict) or kind not in _KINDS:
        raise ValueError(f"needs a kind out of {', '.join(_KINDS)}{hint(kind, _KINDS) if kind else ''}")
    keys = [key for key in _KINDS[kind].model_fields if key != "kind"]
    if strange := [key for key in table if key not in (*keys, "kind")]:
        raise ValueError(f'kind "{kind}" takes no {" or ".join(strange)}; its keys are {", ".join(keys)}')
    return _KINDS[kind].model_validate(table | {"kind": kind})
