"""One outage: its entries, and what it has cost so far."""

from dataclasses import dataclass, field
from typing import Any

from ssr.adapters.timeline.entries import Entry
from ssr.adapters.timeline.words import span

FIRST_KEPT, LAST_KEPT = 1000, 1000
"""Entries. An island may be dispatched every step for days."""


@dataclass
class Outage:
    """Power is nominal, and times are the controller's."""

    id: str
    began: float
    ended: float | None = None
    entries: list[Entry] = field(default_factory=list)
    left_out: int = 0
    dark_kw: float = 0.0
    interrupted_kw: float = 0.0
    """The most that was dark at once."""
    first_stage: tuple[float, float] | None = None
    """The seconds taken and the kW restored, when switching first came to rest with load still dark."""
    _lost_at: float | None = None
    _picked_up_at: float | None = None
    _counted_to: float = 0.0
    _kw_s: float = 0.0

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        if len(self.entries) > FIRST_KEPT + LAST_KEPT:
            del self.entries[FIRST_KEPT]
            self.left_out += 1

    def supply_changed(self, ts: float, dark_kw: float) -> None:
        self._kw_s, self._counted_to = 3600 * self.energy_not_served_kwh(ts), ts
        if dark_kw > 0 and self._lost_at is None:
            self._lost_at = ts
        if dark_kw < self.dark_kw:
            self._picked_up_at = ts
        self.dark_kw, self.interrupted_kw = dark_kw, max(self.interrupted_kw, dark_kw)

    def came_to_rest(self) -> None:
        if self.first_stage is None and self.dark_kw and self.time_to_restore_s is not None:
            self.first_stage = self.time_to_restore_s, self.restored_kw

    @property
    def restored_kw(self) -> float:
        return self.interrupted_kw - self.dark_kw

    @property
    def time_to_restore_s(self) -> float | None:
        """From the first loss of load to the last pickup. A recloser's shot that failed restored nothing."""
        if self._lost_at is None or self._picked_up_at is None or self.restored_kw <= 0:
            return None
        return max(self._picked_up_at - self._lost_at, 0.0)

    def energy_not_served_kwh(self, now: float) -> float:
        return (self._kw_s + self.dark_kw * max(now - self._counted_to, 0.0)) / 3600

    def summary(self, now: float) -> dict[str, Any]:
        restore_s = self.time_to_restore_s
        return {
            "outage": self.id,
            "began": self.began,
            "ended": self.ended,
            "interrupted_kw": round(self.interrupted_kw, 3),
            "restored_kw": round(self.restored_kw, 3),
            "dark_kw": round(self.dark_kw, 3),
            "time_to_restore_s": None if restore_s is None else round(restore_s, 3),
            "energy_not_served_kwh": round(self.energy_not_served_kwh(now), 3),
        }

    def closing(self, now: float) -> Entry:
        """The last line of its timeline."""
        energy = f"Energy not served: {self.energy_not_served_kwh(now):,.1f} kWh" + " so far" * bool(
            self.dark_kw
        )
        text = f"{self._restoration()}. {energy}." if self.interrupted_kw else "No load lost supply."
        return Entry(now if self.ended is None else self.ended, "summary", text, outage=self.id)

    def _restoration(self) -> str:
        if (restore_s := self.time_to_restore_s) is None:
            return f"Time to restore: none yet, with {self.dark_kw:,.0f} kW dark"
        text = f"Time to restore: {span(restore_s)}, for "
        if self.dark_kw:
            text += f"{self.restored_kw:,.0f} of {self.interrupted_kw:,.0f} kW"
        else:
            text += f"all {self.interrupted_kw:,.0f} kW"
        if self.first_stage and self.first_stage[0] < restore_s:
            text += f" ({self.first_stage[1]:,.0f} kW within {span(self.first_stage[0])})"
        return text + f"; {self.dark_kw:,.0f} kW still dark" * bool(self.dark_kw)
