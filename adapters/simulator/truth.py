"""The true state of the field, which telemetry only reports."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssr.adapters.simulator.model import Island, Model, trace
from ssr.adapters.simulator.units import Unit
from ssr.config.field_events import Fault

Cause = Literal["overcurrent", "differential", "under_frequency", "load_shed", "loss_of_voltage", "manual"]


class Sighting(NamedTuple):
    fault: str
    forward: bool
    """Whether its current ran from the line's first bus to its second."""


class Clearance(NamedTuple):
    """Sections that must stay dead."""

    kind: Literal["crew", "shed"]
    sections: frozenset[int]


@dataclass(eq=False)
class Truth:
    model: Model
    closed: set[str]
    """Switches, fuses, and the loads and capacitors that take commands."""
    units: dict[str, Unit]
    taps: dict[str, int]
    faults: dict[str, Fault] = field(default_factory=dict)
    tags: set[str] = field(default_factory=set)
    lost: set[str] = field(default_factory=set)
    """Substations with no grid behind them."""
    tripped: dict[str, str] = field(default_factory=dict)
    """Substations that a fault keeps off, each with that fault."""
    lockouts: set[str] = field(default_factory=set)
    open_poles: dict[str, int] = field(default_factory=dict)
    """Switches that are closed but for this phase."""
    causes: dict[str, Cause] = field(default_factory=dict)
    """Of each switch's last opening."""
    indicators: dict[str, Sighting] = field(default_factory=dict)
    """The switches that show a fault, each with the last that it saw."""
    hot_lines: set[str] = field(default_factory=set)
    clearances: dict[str, Clearance] = field(default_factory=dict)
    """By the switch that made them dead, or the substation that sheds."""
    local: set[str] = field(default_factory=set)
    stuck: list[str] = field(default_factory=list)
    islands: dict[int, Island] = field(default_factory=dict)
    """By live section."""

    def __post_init__(self) -> None:
        loads = self.model.loads
        self._load_section = np.array([load.section for load in loads.values()], dtype=int)
        self._load_kw = np.array([load.kw for load in loads.values()])
        breakers = set(self.model.breakers)
        self._breakers = [(index, name) for index, name in enumerate(loads) if name in breakers]
        self.retrace()

    def retrace(self) -> None:
        forming = [name for name, unit in self.units.items() if unit.mode == "forming"]
        self.islands = trace(self.model, self.closed, [*self.live_substations, *forming])
        self.live: NDArray[np.bool_] = np.zeros(self.model.sections, dtype=bool)
        self.live[list(self.islands)] = True
        self.supplied: NDArray[np.bool_] = self.live[self._load_section]
        self.supplied[[index for index, name in self._breakers if name not in self.closed]] = False
        self.lost_phases = self._lost_phases()
        for index, load in enumerate(self.model.loads.values() if self.lost_phases else ()):
            self.supplied[index] &= load.phases.isdisjoint(self.lost_phases.get(load.section, ()))

    def _lost_phases(self) -> dict[int, set[int]]:
        """For each live section behind an open pole."""
        lost = {
            section: {self.open_poles[name] for name in island.path_to(section) if name in self.open_poles}
            for section, island in (self.islands.items() if self.open_poles else ())
        }
        return {section: phases for section, phases in lost.items() if phases}

    @property
    def sound(self) -> NDArray[np.bool_]:
        """By section: live on every phase."""
        sound = self.live.copy()
        sound[list(self.lost_phases)] = False
        return sound

    def live_faults(self) -> list[str]:
        """Those that draw current. A unit's own breaker keeps its fault off the feeder."""
        return [
            name
            for name, fault in self.faults.items()
            if self.is_live(name)
            and name not in self.units
            and (name in self.closed or name not in self.model.breakers)
            and fault.phase not in self.lost_phases.get(self.section_of(name), ())
        ]

    def is_shedding(self, substation: str) -> bool:
        return substation in self.clearances

    @property
    def live_substations(self) -> list[str]:
        return [name for name in self.model.substations if name not in self.lost and name not in self.tripped]

    @property
    def served(self) -> list[str]:
        return [name for name, on in zip(self.model.loads, self.supplied, strict=True) if on]

    @property
    def served_kw(self) -> float:
        """At nominal power."""
        return float(self._load_kw @ self.supplied)

    @property
    def total_kw(self) -> float:
        return float(self._load_kw.sum())

    @property
    def is_normal(self) -> bool:
        """Whether the switches stand as in the model, with no island on a unit."""
        moved = (self.closed ^ self.model.normally_closed) & self.model.links.keys()
        return not moved and all(unit.mode != "forming" for unit in self.units.values())

    def each_island(self) -> list[Island]:
        return list({id(island): island for island in self.islands.values()}.values())

    def island_kw(self, island: Island) -> float:
        return float(self._load_kw @ (self.supplied & np.isin(self._load_section, list(island.fed_by))))

    def section_of(self, element: str) -> int:
        return self.model.section_of[element]

    def is_live(self, element: str) -> bool:
        """Whether an element, a unit or a `bus.<name>` lies in a live section."""
        return self.model.section_of[element] in self.islands

    def is_device(self, name: str) -> bool:
        """Whether it takes commands."""
        return self.is_switchable(name) or name in self.units or name in self.model.remote_taps

    def is_switchable(self, name: str) -> bool:
        return name in self.model.switches or name in self.model.breakers
