"""The scenario file's schema: how the simulated field behaves, and what happens to it when."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from ssr.config.errors import InputError
from ssr.config.field_events import Event, Lasting, Recloses, by_kind
from ssr.config.loading import load_toml
from ssr.config.schema import Fraction, Name, NonNegative, Positive, Section
from ssr.config.site import ColdLoad
from ssr.config.text import find_file

BUNDLED = Path(__file__).parent / "scenarios"

Period = Annotated[float, Field(ge=0.05)]
RelayPoint = Literal["trip_cause", "fault_direction", "hot_line", "closed_by_phase", "load_shed"]
FlowPoint = Literal["amps", "kw", "kvar", "voltage_pu"]


class Telemetry(Section):
    period_s: Period | None = None
    """Between periodic SCADA reports. Default: a step, or a third of `stale_after_s` if that is less."""
    fault_indicators: bool | tuple[Name, ...] = True
    """Whether switches have an indicator point, or which of them do."""
    relay_points: tuple[RelayPoint, ...] = ()
    """What the relays report besides."""
    flows: tuple[Name, ...] = ()
    """The switches and substations that report `flow_points`."""
    flow_points: tuple[FlowPoint, ...] = ("amps", "kw", "kvar", "voltage_pu")
    noise: Annotated[float, Field(ge=0, le=0.2)] = 0.005
    """The standard deviation of a flow's reading, as a share of it. A voltage has a tenth of that."""
    deadband: Fraction = 0.02
    """The share by which a flow must change to be reported before the next period."""
    positions: tuple[Name, ...] = ()
    """The manual switches, and the capacitors that take no commands, that report `closed`."""
    ami: bool = True
    ami_period_s: Period | None = None
    """Default: five SCADA periods."""


class Protection(Section):
    reclosers: tuple[Name, ...] = ("*",)
    """The remote switches that can break a fault. So can the first one after a source."""
    recloses: Recloses = 1
    reclose_s: Positive | Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    """The dead time before each reclose, or before each in turn. Default: a tenth of a step."""
    single_phase: tuple[Name, ...] = ()
    """The reclosers that open only the faulted phase."""
    differential: tuple[Name, ...] = ()
    """Station buses. A fault in the section of one locks out every switch around it."""
    loss_of_voltage: tuple[Name, ...] = ()
    """The switches that drop out when they lose supply."""
    dropout_s: NonNegative | None = None
    """How long they wait. Default: a fifth of a step."""
    latched_targets: bool = False
    """Whether a relay goes on showing the cause of its last trip after an opening by hand or by command."""
    generators_feed_faults: bool = False
    """Whether a running engine, or a Generator of the model, lights the indicators between it and a fault."""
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
    event: tuple[Annotated[Event, BeforeValidator(by_kind)], ...] = ()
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
