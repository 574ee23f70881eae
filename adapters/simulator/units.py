"""A generating unit: its state, its store of energy, and the limits that its relays watch."""

import cmath
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ssr.adapters.simulator.gauges import Excess
from ssr.adapters.simulator.model import Machine
from ssr.config.site import Generator

Mode = Literal["forming", "following"]

TOLERANCE = 0.005
"""Of a unit's rating: what a relay cannot tell from the limit itself."""
IDLE = 0.01
"""Of a unit's rating: negative-sequence current below this does no harm, whatever its share."""
GROSS = 2.0
"""The multiple of its rating at which a unit trips at once."""


@dataclass(eq=False)
class Unit:
    machine: Machine
    angles: tuple[float, ...]
    soc: float
    mode: Mode | None = None
    starting: object | None = None
    """Stands for the start in progress, which a stop cancels."""
    started_at: float = 0.0
    voltage_pu: float = 1.0
    set_point: complex = 0j
    phases: tuple[complex, ...] = ()
    """Output by phase, kW + j kvar."""
    barred: list[object] = field(default_factory=list)
    """Whatever makes it unavailable."""
    history: deque[tuple[float, float]] = field(default_factory=deque)
    """When its output changed within the last step or so, and from what."""
    delivered_kwh: float = 0.0
    absorbed_kwh: float = 0.0

    @property
    def spec(self) -> Generator:
        return self.machine.spec

    @property
    def kva(self) -> complex:
        return sum(self.phases, 0j)

    @property
    def available(self) -> bool:
        has_fuel = self.spec.kind == "storage" or not self.empty
        return self.spec.available and has_fuel and not self.barred

    @property
    def empty(self) -> bool:
        return self.spec.energy_kwh is not None and self.soc <= 0

    def stop(self) -> None:
        self.mode, self.starting, self.phases, self.set_point = None, None, (), 0j
        self.history.clear()

    def following_kva(self, sun: float | None) -> complex:
        """Its set-point, as far as the sun and its store allow."""
        kw = self.set_point.real
        if self.spec.kind == "solar" and sun is not None:
            kw = min(kw, sun * self.spec.p_kw[1])
        if (kw < 0 and self.soc >= 1) or (kw > 0 and self.empty):
            kw = 0.0
        return complex(kw, self.set_point.imag)

    def give(self, phases: tuple[complex, ...], now: float, step_s: float) -> None:
        while self.history and self.history[0][0] <= now - step_s:
            self.history.popleft()
        self.history.append((now, self.kva.real))
        self.phases = phases

    def run_for(self, seconds: float) -> None:
        kwh = self.kva.real * seconds / 3600
        self.delivered_kwh += max(kwh, 0.0)
        self.absorbed_kwh += max(-kwh, 0.0)
        if self.spec.energy_kwh is None:
            return
        if self.spec.kind == "storage":
            kwh = kwh / self.spec.efficiency if kwh > 0 else kwh * self.spec.efficiency
        else:
            kwh = max(kwh, 0.0)
        self.soc = min(max(self.soc - kwh / self.spec.energy_kwh, 0.0), 1.0)

    def grossly_overloaded(self) -> bool:
        return abs(self.kva.real) > GROSS * self.spec.p_kw[1]

    def excesses(self, now: float, step_s: float) -> Iterator[Excess]:
        for kind, value, limit, measure in self._limits(now, step_s):
            if value > limit + TOLERANCE * self.spec.p_kw[1]:
                yield Excess(kind, self.spec.name, f"{abs(value):.0f} {measure} against {abs(limit):.0f}")
        if (unbalance := self._unbalance()) > self.spec.max_unbalance + TOLERANCE:
            text = f"current unbalance of {unbalance:.0%} against {self.spec.max_unbalance:.0%}"
            yield Excess("unbalance", self.spec.name, text)
        if self.spec.energy_kwh and self.kva.real > 0 and self.soc < self.spec.min_soc - TOLERANCE:
            yield Excess("floor", self.spec.name, f"{self.soc:.1%} left against {self.spec.min_soc:.1%}")

    def _limits(self, now: float, step_s: float) -> Iterator[tuple[str, float, float, str]]:
        """Each as a value that must not be above its limit."""
        spec, kw, kvar = self.spec, self.kva.real, self.kva.imag
        low, high = spec.p_kw
        yield "overload", kw, high, "kW"
        yield "reverse_power", -kw, -min(low, 0.0) if self.soc < 1 else 0.0, "kW taken in"
        if low > 0 and spec.kind != "solar" and now - self.started_at >= step_s:
            yield "minimum", -kw, -low, "kW"
        yield (
            ("reactive", kvar, spec.q_kvar[1], "kvar")
            if kvar > 0
            else ("reactive", -kvar, -spec.q_kvar[0], "kvar")
        )
        if spec.kva:
            yield "kva", abs(self.kva), spec.kva, "kVA"
        rise = kw - next((before for at, before in self.history if at > now - step_s), kw)
        if spec.max_load_step < 1 and spec.kind != "solar":
            yield "load_step", rise, spec.max_load_step * high, "kW more in a step"
        if spec.ramp_kw_per_min and spec.kind != "solar":
            yield "ramp", abs(rise), spec.ramp_kw_per_min * step_s / 60, "kW of change in a step"

    def _unbalance(self) -> float:
        """Negative- over positive-sequence current. The voltage is balanced, so powers give the currents."""
        if len(self.phases) != 3 or self.spec.max_unbalance >= 1:
            return 0.0
        negative = abs(
            sum(s * cmath.exp(-2j * angle) for s, angle in zip(self.phases, self.angles, strict=True))
        )
        return negative / max(abs(self.kva), 1e-9) if negative > IDLE * self.spec.p_kw[1] else 0.0
