"""The shape of each native message. Types are strict, and unknown fields are ignored."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
)

from ssr.adapters.mqtt.devices import Kind
from ssr.adapters.mqtt.payloads import unix_seconds
from ssr.config.schema import choice
from ssr.controller.events import Direction, Quality, TripCause
from ssr.formulation.state.snapshot import UnitMode

MAX_POWER = 1e7
"""In kW or kvar. No feeder comes near it, and sums of such readings stay finite."""
MAX_AMPS = 1e5
"""Above the breaking capacity of distribution switchgear."""
MAX_SOURCE_PU = 2.0
MAX_SPREAD_PU = 0.1
"""Phases further apart than this are no one source voltage: a voltage transformer's fuse has blown."""

Position = bool | Literal["unknown", "some_phases"]


def position(poles: Sequence[object]) -> Position:
    """One position for a device, from that of each phase."""
    if not 0 < len(poles) <= 3 or any(type(pole) is not bool for pole in poles):
        return "unknown"
    return all(poles) or ("some_phases" if any(poles) else False)


def _in_any_case(words: Any) -> BeforeValidator:
    return BeforeValidator(lambda value: choice(value, get_args(words)) if isinstance(value, str) else value)


def balanced(phases: Sequence[float]) -> float:
    if max(phases) - min(phases) > MAX_SPREAD_PU:
        raise ValueError("the phases disagree")
    return fmean(phases)


def _quality(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else "good" if value is None else value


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
Current = Annotated[float, Field(ge=0, le=MAX_AMPS)]
SourceVoltage = Annotated[float, Field(ge=0, le=MAX_SOURCE_PU)]
_BY_PHASE = Field(min_length=1, max_length=3)
Phases = Annotated[tuple[Power, ...], _BY_PHASE, BeforeValidator(_phases)]
Tap = Annotated[int, Field(ge=-1000, le=1000), BeforeValidator(_whole)]
PerUnit = Annotated[float, Field(ge=0, le=10)]
Share = Annotated[float, Field(ge=-0.05, le=1.05), AfterValidator(_clipped)]
"""From 0 to 1, with room for an instrument's error but not for a percentage."""


_STRICT = ConfigDict(strict=True, allow_inf_nan=False)


class Stamped(BaseModel):
    model_config = _STRICT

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
    mode: Annotated[UnitMode | None, _in_any_case(UnitMode)] = None
    """A unit at rest may call its mode anything, such as "off"."""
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
    "manual_switch": SwitchReport,
    "switchable": SwitchableReport,
    "capacitor": SwitchableReport,
    "generator": GeneratorReport,
    "substation": SubstationReport,
    "regulator": RegulatorReport,
    "bus": BusReport,
}
"""The fields that stand or fall together: if one is wrong, the report is dropped."""


def _alone(**shapes: Any) -> dict[str, TypeAdapter[Any]]:
    return {name: TypeAdapter(shape, config=_STRICT) for name, shape in shapes.items()}


_FLOWS = _alone(
    amps=Annotated[tuple[Current, ...], _BY_PHASE, BeforeValidator(_phases)], kw=Phases, kvar=Phases
)
_RELAY = _alone(
    trip_cause=Annotated[TripCause, _in_any_case(TripCause)],
    fault_direction=Annotated[Direction, _in_any_case(Direction)],
    hot_line=bool,
)
_SOURCE = _alone(
    load_shed=bool,
    voltage_pu=Annotated[
        tuple[SourceVoltage, ...], _BY_PHASE, BeforeValidator(_phases), AfterValidator(balanced)
    ],
)
EXTRAS: Mapping[Kind, Mapping[str, TypeAdapter[Any]]] = {
    "switch": _RELAY | _FLOWS,
    "manual_switch": _RELAY | _FLOWS,
    "substation": _SOURCE | _FLOWS,
}
"""The fields that are dropped alone, so that a failed transducer never hides a switch's position."""
