"""The true state of the field, which telemetry only reports."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ssr.adapters.simulator.model import Island, Model, trace
from ssr.adapters.simulator.units import Unit
from ssr.config.scenario import Fault


@dataclass(eq=False)
class Truth:
    model: Model
    closed: set[str]
    """Remote switches, loads and capacitors."""
    units: dict[str, Unit]
    taps: dict[str, int]
    faults: dict[str, Fault] = field(default_factory=dict)
    tags: set[str] = field(default_factory=set)
    lost: set[str] = field(default_factory=set)
    """Substations with no grid behind them."""
    tripped: dict[str, str] = field(default_factory=dict)
    """Substations that a fault keeps off, each with that fault."""
    lockouts: set[str] = field(default_factory=set)
    indicators: dict[str, str] = field(default_factory=dict)
    """The switches that show a fault, each with the last that it saw."""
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
        moved = (self.closed ^ self.model.normally_closed) & self.model.switches.keys()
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
