"""The site file's schema."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from ssr.config.broker import Broker
from ssr.config.gateway import Gateway
from ssr.config.schema import FilePath, Fraction, Name, NonNegative, Positive, Range, Section

SITE_VERSION = 1

Mode = Literal["off", "advisory", "automatic"]


def _topic_level(name: str) -> str:
    if not name or not name.isprintable() or any(mark in name for mark in "/+#"):
        raise ValueError("is used in MQTT topics, so it must be printable text without '/', '+' or '#'")
    return name


def _per_unit(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0.5 or pair[1] > 1.5:
        raise ValueError("must be per unit, between 0.5 and 1.5")
    return pair


def _bus(value: object) -> object:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value.strip().lower().removeprefix("bus.") if isinstance(value, str) else value


VoltageRange = Annotated[Range, AfterValidator(_per_unit)]


class FeederSection(Section):
    model: FilePath
    substations: tuple[Name, ...] | None = None
    switches: tuple[Name, ...] | None = None
    switchable_loads: tuple[Name, ...] = ()
    remote_taps: tuple[Name, ...] = ()
    manual_switches: tuple[Name, ...] = ()
    """Lines that only a crew can work."""
    dead_break_switches: tuple[Name, ...] = ()
    """Remote switches that may move only with no current through them."""


class Limits(Section):
    voltage_pu: VoltageRange = (0.95, 1.05)
    unit_margin: Annotated[float, Field(ge=0, lt=0.5)] | None = None
    """The share of each unit's limits that a plan leaves unused. See `Site.unit_margin`."""
    load_margin: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The growth that a transfer on the grid allows for, on demand that was measured."""
    relay_reach: Annotated[float, Field(ge=1)] = 1.5
    """The least ratio of fault current to a relay's pickup."""


class Control(Section):
    """Timing. The keys left out scale with `step_s`: read them through the properties."""

    step_s: Annotated[float, Field(ge=1)] = 60.0
    horizon: Annotated[int, Field(ge=1, le=60)] = 5
    one_block_per_step: bool = False
    mode: Mode = "advisory"
    stale_after_s: Positive | None = None
    command_timeout_s: Positive | None = None
    settle_s: NonNegative | None = None
    deadline_s: Positive | None = None
    return_after_s: NonNegative | None = None
    auto_return: bool = False
    gather_s: NonNegative | None = None
    restore_within_s: Positive | None = None
    overload_s: NonNegative | None = None
    live_transfers: bool = False

    @property
    def stale_after(self) -> float:
        return self.stale_after_s or max(3 * self.step_s, 10.0)

    @property
    def command_timeout(self) -> float:
        return self.command_timeout_s or max(self.step_s / 2, 3.0)

    @property
    def settle(self) -> float:
        return max(self.step_s / 2, 2.0) if self.settle_s is None else self.settle_s

    @property
    def gather(self) -> float:
        return min(self.settle, 5.0) if self.gather_s is None else self.gather_s

    @property
    def overload(self) -> float:
        return 2 * self.step_s if self.overload_s is None else self.overload_s

    @property
    def deadline(self) -> float:
        """Wall seconds that one planning cycle may take."""
        return self.deadline_s or min(max(self.step_s / 2, 3.0), 10.0)

    @property
    def return_after(self) -> float:
        return 5 * self.step_s if self.return_after_s is None else self.return_after_s


class Generator(Section):
    """A unit that takes our commands. Output is positive; a battery charges at negative `p_kw`."""

    name: Annotated[Name, AfterValidator(_topic_level)]
    bus: Annotated[Name, BeforeValidator(_bus)] | None = None
    element: Name | None = None
    kind: Literal["engine", "storage", "solar"] = "engine"
    black_start: bool = False
    available: bool = True
    p_kw: Range
    q_kvar: Range = (0.0, 0.0)
    kva: Positive | None = None
    ramp_kw_per_min: Positive | None = None
    max_unbalance: Positive = 1.0
    max_load_step: Annotated[float, Field(gt=0, le=1)] = 1.0
    max_overload: NonNegative = 1.0
    """The share above its maximum that a forming unit bears between a pickup and its followers' dispatch."""
    voltage_pu: VoltageRange | None = None
    """The range of the set-point when forming. Default: `limits.voltage_pu`."""
    start_s: NonNegative = 0.0
    energy_kwh: Positive | None = None
    """A battery's capacity, or the electricity that an engine makes from a full tank."""
    soc: Fraction = 1.0
    """The share of `energy_kwh` assumed left until telemetry says."""
    min_soc: Fraction = 0.0
    efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    """One way: it applies to charging and again to discharging."""

    @property
    def short_time_kw(self) -> float:
        return self.p_kw[1] * (1 + self.max_overload)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bus is None and self.element is None:
            raise ValueError("needs a bus, or an element of the model")
        if self.p_kw[1] <= 0:
            raise ValueError("p_kw needs a maximum above zero")
        if self.p_kw[0] < 0 and self.kind != "storage":
            raise ValueError('p_kw may go below zero only with kind = "storage"')
        if self.kind == "storage" and self.energy_kwh is None:
            raise ValueError("storage needs energy_kwh")
        if self.kind == "solar" and self.black_start:
            raise ValueError("solar cannot hold an island up, so it cannot be black_start")
        return self


class Priority(Section):
    """Loads that count `weight` times their power. Where entries overlap, the last one holds."""

    loads: tuple[Name, ...]
    weight: Annotated[float, Field(ge=1e-3, le=1e6)]


class Precedence(Section):
    first: tuple[Name, ...]
    then: tuple[Name, ...]


class ColdLoadCurve(Section):
    """Demand is `factor` times normal for `hold_min`, then decays with time constant `decay_min`.

    With neither time it is held throughout. With `build_up_min` the excess is scaled by
    1 − exp(−outage / build_up_min).
    """

    factor: Annotated[float, Field(ge=1, le=10)] = 1.0
    hold_min: NonNegative | None = None
    decay_min: NonNegative | None = None
    build_up_min: Positive | None = None


class ColdLoadGroup(ColdLoadCurve):
    """Loads with a curve of their own, which inherits nothing. Where groups overlap, the last one holds."""

    loads: tuple[Name, ...]


class ColdLoad(ColdLoadCurve):
    group: tuple[ColdLoadGroup, ...] = ()


class Demand(Section):
    telemetry: bool = False
    """Estimate demand from meters and the sources' output, in place of the model's figures."""
    scada: bool = True
    """Use measured flows wherever they are reported."""


class Relay(Section):
    """An overcurrent relay or recloser, at a switch."""

    switch: Name
    pickup_a: Positive
    ground_pickup_a: Positive | None = None


class Solar(Section):
    reconnect_s: NonNegative = 300.0
    """How long uncontrolled generation stays off after its supply returns (IEEE 1547's default)."""
    forecast: FilePath | None = None


class Islands(Section):
    sustain_min: NonNegative = 60.0
    """How long the stored energy and fuel must carry an island's load."""
    reserve: NonNegative = 0.0
    """Spare capacity of an island's running units, as a share of its load."""


class Site(Section):
    version: Literal[1]
    name: Annotated[str, AfterValidator(_topic_level)]
    feeder: FeederSection
    limits: Limits = Limits()
    control: Control = Control()
    generator: tuple[Generator, ...] = ()
    priority: tuple[Priority, ...] = ()
    precedence: tuple[Precedence, ...] = ()
    relay: tuple[Relay, ...] = ()
    cold_load: ColdLoad | None = None
    demand: Demand = Demand()
    solar: Solar | None = None
    islands: Islands = Islands()
    broker: Broker = Broker()
    gateway: Gateway = Gateway()

    _file: Path | None = PrivateAttr(default=None)

    def read_from(self, file: Path) -> Self:
        self._file = file
        return self

    @property
    def files(self) -> list[Path]:
        """Its own, and every file that it names."""
        tables = (getattr(self, name) for name in type(self).model_fields)
        values = (value for table in tables if isinstance(table, Section) for _, value in table)
        return [path for path in (self._file, *values) if isinstance(path, Path)]

    @property
    def origin(self) -> str:
        """What to call it in a message: its file, if it came from one."""
        return str(self._file or f"site {self.name}")

    @property
    def unit_margin(self) -> float:
        """Estimated demand is less sure than a model taken as true, so it gets more room by default."""
        if self.limits.unit_margin is not None:
            return self.limits.unit_margin
        return 0.01 if self.demand.telemetry else 0.005
