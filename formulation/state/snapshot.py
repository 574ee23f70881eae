"""The frozen state from which one cycle plans."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

UnitMode = Literal["forming", "following"]


@dataclass(frozen=True, slots=True)
class UnitState:
    mode: UnitMode | None = None
    """None when stopped."""
    available: bool = True
    """Whether it may be started."""
    kva: tuple[complex, ...] = ()
    """Measured output, kW + j kvar: one total or one for each phase.

    A forming unit's must have been measured since its island last changed; leave it empty otherwise.
    A following unit with no measurement is given its last set-point here.
    """
    voltage_pu: float = 1.0
    """The set-point, when forming."""
    soc: float | None = None
    """The share of its energy or fuel left; None for the site file's figure."""
    ready_in_s: float | None = None
    """Set while it has been told to start in `mode` but does not yet run."""


@dataclass(frozen=True, slots=True)
class Flow:
    """What a switch carries from its line's first bus to its second, or what a substation gives.

    Each is by phase, or one figure: every phase's amps, or the total power. It is empty if not reported.
    """

    amps: tuple[float, ...] = ()
    kw: tuple[float, ...] = ()
    kvar: tuple[float, ...] = ()
    voltage_pu: float | None = None


@dataclass(frozen=True)
class Measurement:
    """Flows averaged over a spell with no switching, and the feeder as it stood then."""

    flows: Mapping[str, Flow]
    closed: frozenset[str]
    live_substations: frozenset[str]
    units: Mapping[str, UnitState] = field(default_factory=dict)
    taps: Mapping[str, int] = field(default_factory=dict)
    capacitors: Mapping[str, bool] = field(default_factory=dict)
    dark_s: Mapping[str, float] = field(default_factory=dict)
    back_s: Mapping[str, float] = field(default_factory=dict)
    """As in `Snapshot`, at the time: they give the cold-load excess, and the solar yet to reconnect."""
    sun: float | None = None
    """The forecast's share of rating at the time, if there was one."""
    controls: Mapping[str, float] = field(default_factory=dict)
    """As in `Snapshot`, at the time."""


@dataclass(frozen=True)
class Snapshot:
    closed: frozenset[str]
    """The remote switches, switchable loads and switchable capacitors known to be closed."""
    live_substations: frozenset[str]
    """A substation not here is lost: its block is never energised, which would feed the grid backwards."""
    unknown: frozenset[str] = frozenset()
    """Devices of unknown position, and units of unknown state.

    None is operated. A dead block beside such a switch, or holding such a unit, stays dead; such a
    load is counted as drawing power.
    """
    locked: Mapping[str, str] = field(default_factory=dict)
    """Devices and units that must not be operated, each with the reason, such as "tagged"."""
    faults: frozenset[str] = frozenset()
    """Keys of `Feeder.block_of`. The block is isolated and stays dead.

    A failed unit is only stopped, and a failed switchable load only opened, if it can be operated.
    """
    held: Mapping[int, str] = field(default_factory=dict)
    """Blocks that must not be energised, each with the reason. One that is live is left live."""
    resting: frozenset[str] = frozenset()
    """Units that took a pickup less than a step ago: their islands take none in the first step."""
    units: Mapping[str, UnitState] = field(default_factory=dict)
    """A unit not here is stopped and available."""
    taps: Mapping[str, int] = field(default_factory=dict)
    demand: Mapping[str, float] = field(default_factory=dict)
    """Estimated demand as a multiple of nominal, without the cold-load excess. Default 1."""
    demand_from: Mapping[str, Literal["meter", "history"]] = field(default_factory=dict)
    """Where each entry of `demand` came from. Those here are as read, at the voltage of the time."""
    dark_s: Mapping[str, float] = field(default_factory=dict)
    """How long a load has been, or last was, without supply. Default: very long."""
    back_s: Mapping[str, float] = field(default_factory=dict)
    """How long ago a load or uncontrolled generator got its supply back. Default: it never lost it."""
    solar: tuple[tuple[float, float], ...] = ()
    """The forecast: seconds from now, rising, and output as a share of rating. Linear between points."""
    goal: Literal["restore", "normal"] = "restore"
    """`normal` plans the approved return to the model's configuration, by open transition."""
    normal: frozenset[str] | None = None
    """What is closed in the configuration to return to, if operators have changed it from the model's."""
    no_pickup: Mapping[str, str] = field(default_factory=dict)
    """Switches and substations through which no load may be added, each with the reason."""
    one_feeder_a_step: frozenset[str] = frozenset()
    """Substations that have just come back."""
    capacitors: Mapping[str, bool] = field(default_factory=dict)
    """The reported position of capacitors that take no commands."""
    measured: Measurement | None = None
    """The flows of the present state, if it has stood long enough to have any."""
    measured_before: tuple[Measurement, ...] = ()
    """Frozen at earlier switchings, oldest first. A load takes its demand from the last that served it."""
    relieve: frozenset[str] = frozenset()
    """The keys of `Plan.overloads` that have lasted `overload_s`. Nothing else sheds load on the grid."""
    interrupted: frozenset[int] = frozenset()
    """Blocks that we made dark to move them. They are restored before any other."""
    offered: frozenset[str] = frozenset()
    """The switches that the plan on offer would close. Among equal plans it stays, whatever the flows do."""
    controls: Mapping[str, float] = field(default_factory=dict)
    """Where the last solved state left each automatic regulator and capacitor. Measurements come first."""
