"""The scenario file's schema: how the simulated field behaves, and what happens to it when."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.loading import load_toml
from ssr.config.schema import Fraction, Name, NonNegative, Positive, Section
from ssr.config.site import ColdLoad
from ssr.config.text import find_file

BUNDLED = Path(__file__).parent / "scenarios"

Period = Annotated[float, Field(ge=0.05)]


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


class Repair(Timed):
    kind: Literal["repair"] = "repair"
    element: Name


class Supply(Timed):
    """The grid behind a substation goes or comes back. With no element, behind all of them."""

    kind: Literal["supply"] = "supply"
    element: Name = "*"
    live: bool


class Stuck(Lasting):
    """Devices or units that neither obey nor trip."""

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


class UnitTrip(Lasting):
    """A unit stops, and is unavailable while this lasts."""

    kind: Literal["trip"] = "trip"
    element: Name


class LoadChange(Timed):
    """True demand becomes `scale` times the model's."""

    kind: Literal["load"] = "load"
    element: Name = "*"
    scale: Annotated[float, Field(ge=0, le=100)]


class Tag(Timed):
    """A crew's tag: on a remote device it forbids operating it, on anything else energising its section."""

    kind: Literal["tag"] = "tag"
    element: Name
    tagged: bool = True


class Local(Timed):
    kind: Literal["local"] = "local"
    element: Name
    local: bool = True


class Manual(Timed):
    """Someone on site operates a device by hand."""

    kind: Literal["manual"] = "manual"
    element: Name
    closed: bool


class Request(Timed):
    """The control room asks the controller for something."""

    kind: Literal["operator"] = "operator"
    action: Literal["release", "reset", "return"]
    element: Name | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.action != "return" and self.element is None:
            raise ValueError(f"needs the element to {self.action}")
        return self


Event = (
    Fault | Repair | Supply | Stuck | Slow | Comms | UnitTrip | LoadChange | Tag | Local | Manual | Request
)


_KINDS: dict[str, type[Timed]] = {model.model_fields["kind"].default: model for model in get_args(Event)}


def _by_kind(table: object) -> object:
    """Pydantic's own tagged unions would explain a mistake in its terms, not in the file's."""
    if isinstance(table, Timed):
        return table
    kind = str(table.get("kind", "")).strip().lower() if isinstance(table, dict) else ""
    if not isinstance(table, dict) or kind not in _KINDS:
        raise ValueError(f"needs a kind out of {', '.join(_KINDS)}{hint(kind, _KINDS) if kind else ''}")
    keys = [key for key in _KINDS[kind].model_fields if key != "kind"]
    if strange := [key for key in table if key not in (*keys, "kind")]:
        raise ValueError(f'kind "{kind}" takes no {" or ".join(strange)}; its keys are {", ".join(keys)}')
    return _KINDS[kind].model_validate(table | {"kind": kind})


class Telemetry(Section):
    period_s: Period | None = None
    """Between periodic SCADA reports. Default: a step, or a third of `stale_after_s` if that is less."""
    fault_indicators: bool = True
    ami: bool = True
    ami_period_s: Period | None = None
    """Default: five SCADA periods."""


class Protection(Section):
    reclosers: tuple[Name, ...] = ("*",)
    """The remote switches that can break a fault. So can the first one after a source."""
    recloses: Annotated[int, Field(ge=0, le=4)] = 1
    reclose_s: Positive | None = None
    """Default: a tenth of a step."""
    relay_delay_s: Positive | None = None
    """How long a limit must stay broken to count. Default: 0.8 of a step."""


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
        raise ValueError("needs its times in rising order")
    return points


class Sun(Section):
    profile: Annotated[tuple[tuple[NonNegative, Fraction], ...], AfterValidator(_rising)] = ()
    """Seconds from the start, and solar output as a share of rating. Linear between points."""
    forecast: bool = True
    """Whether the profile is also published as the forecast."""
    reconnect_s: NonNegative | None = None
    """Default: the site's."""


class Expect(Section):
    """Where `ssr demo` must end for restoration to count as complete."""

    served_kw: NonNegative = 0.0
    normal: bool = False
    """Every switch is back in its normal position, and no unit is forming."""


def _site_beside(name: str, info: ValidationInfo) -> str:
    found = find_file((info.context or {}).get("folder", Path()), name)
    return str(found) if found and found.is_file() else name


class Scenario(Section):
    version: Literal[1]
    description: str = ""
    site: Annotated[str, AfterValidator(_site_beside)] | None = None
    """The site that `ssr demo` runs it on when given none: a file beside this one, or a bundled case."""
    start: Literal["normal", "blackout"] = "normal"
    seed: int = 0
    operate_s: NonNegative | None = None
    """How long a device takes to obey. Default: a sixtieth of a step."""
    expect: Expect = Expect()
    telemetry: Telemetry = Telemetry()
    protection: Protection = Protection()
    cold_load: ColdLoad | None = None
    """How load truly comes back. Default: as the site file says."""
    solar: Sun = Sun()
    event: tuple[Annotated[Event, BeforeValidator(_by_kind)], ...] = ()
    _source: str = "the scenario"

    @model_validator(mode="before")
    @classmethod
    def _not_a_site(cls, table: object) -> object:
        if isinstance(table, dict) and "feeder" in table:
            raise ValueError("is a site file, not a scenario")
        return table

    @property
    def source(self) -> str:
        """Its file, for messages."""
        return self._source

    @property
    def length_s(self) -> float:
        """From the start until the last event has begun, and ended if it ever does."""
        ends = (e.at_s + ((e.for_s or 0) if isinstance(e, Lasting) else 0) for e in self.event)
        return max(ends, default=0.0)


def bundled_scenarios() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def scenario_path(path_or_name: str | Path) -> Path:
    path, name = Path(path_or_name), str(path_or_name).lower()
    if not path.is_file() and name in bundled_scenarios():
        return BUNDLED / f"{name}.toml"
    if not path.exists():
        known = ", ".join(bundled_scenarios())
        raise InputError(f"{path}: no such file, and no bundled scenario of that name (there are: {known})")
    return path


def load_scenario(path_or_name: str | Path) -> Scenario:
    scenario = load_toml(scenario_path(path_or_name), Scenario)
    scenario._source = str(path_or_name)
    return scenario
