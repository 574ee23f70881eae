"""The shape of each native message. Types are strict, and unknown fields are ignored."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.payloads import unix_seconds
from ssr.controller.events import Quality
from ssr.formulation.state.snapshot import UnitMode

MAX_POWER = 1e7
"""In kW or kvar. No feeder comes near it, and sums of such readings stay finite."""


def _quality(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else "good" if value is None else value


def _mode(value: Any) -> Any:
    """A unit at rest may call its mode anything, such as "off"."""
    if isinstance(value, str):
        return value.lower() if value.lower() in ("forming", "following") else None
    return value


def _phases(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else (value,)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _clipped(share: float) -> float:
    return min(max(share, 0.0), 1.0)


def _rising(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
        raise ValueError("the times must rise")
    return points


Time = Annotated[float, PlainValidator(unix_seconds)]
Power = Annotated[float, Field(ge=-MAX_POWER, le=MAX_POWER)]
Phases = Annotated[tuple[Power, ...], Field(min_length=1, max_length=3), BeforeValidator(_phases)]
Tap = Annotated[int, Field(ge=-1000, le=1000), BeforeValidator(_whole)]
PerUnit = Annotated[float, Field(ge=0, le=10)]
Share = Annotated[float, Field(ge=-0.05, le=1.05), AfterValidator(_clipped)]
"""From 0 to 1, with room for an instrument's error but not for a percentage."""


class Stamped(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    ts: Time
    quality: Annotated[Quality, BeforeValidator(_quality)] = "good"


class SwitchableReport(Stamped):
    closed: bool | None = None
    local: bool | None = None


class SwitchReport(SwitchableReport):
    fault_seen: bool | None = None
    lockout: bool | None = None


class GeneratorReport(Stamped):
    running: bool | None = None
    available: bool | None = None
    local: bool | None = None
    mode: Annotated[UnitMode | None, BeforeValidator(_mode)] = None
    kw: Phases | None = None
    kvar: Phases | None = None
    soc: Share | None = None


class SubstationReport(Stamped):
    live: bool | None = None


class BusReport(Stamped):
    voltage_pu: PerUnit | None = None


class RegulatorReport(Stamped):
    tap: Tap | None = None
    local: bool | None = None


class MeterReport(Stamped):
    powered: bool
    kw: Power | None = None
    kvar: Power | None = None


class OutageReport(Stamped):
    faulted: bool | None = None
    tagged: bool | None = None


class SolarForecast(Stamped):
    points: Annotated[list[Annotated[tuple[Time, Share], Field(strict=False)]], AfterValidator(_rising)]


SCADA: Mapping[Kind, type[Stamped]] = {
    "switch": SwitchReport,
    "switchable": SwitchableReport,
    "generator": GeneratorReport,
    "substation": SubstationReport,
    "regulator": RegulatorReport,
    "bus": BusReport,
}
