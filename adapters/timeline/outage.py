"""One outage: its entries, and what it has cost so far."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ssr.adapters.timeline.entries import Entry
from ssr.adapters.timeline.words import span

FIRST_KEPT, LAST_KEPT = 1000, 1000
"""Entries. An island may be dispatched every step for days."""


class _Stage(NamedTuple):
    wait_s: float
    took_s: float
    restored_kw: float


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
    carried_kw: float = 0.0
    """Still dark from the outage before, as this one began. The other figures include it."""
    _stamped: set[tuple[str, str, float]] = field(default_factory=set)
    _lost_at: float | None = None
    _picked_up_at: float | None = None
    _least_kw: float = 0.0
    """Dark, since the last loss that was not our own switching."""
    _before_the_wait: _Stage | None = None
    """How far it had come before the longest wait between two pickups, such as for a repair."""
    _counted_to: float = 0.0
    _kw_s: float = 0.0

    def add(self, entry: Entry) -> bool:
        """False for a trip or an indicator that is already there: an opening may be judged twice."""
        if entry.field_ts is not None:
            if (stamp := (entry.kind, entry.device, entry.field_ts)) in self._stamped:
                return False
            self._stamped.add(stamp)
        self.entries.append(entry)
        if len(self.entries) > FIRST_KEPT + LAST_KEPT:
            gone = self.entries.pop(FIRST_KEPT)
            self._stamped -= {(gone.kind, gone.device, gone.field_ts)}
            self.left_out += 1
        return True

    def take_over(self, dark_kw: float) -> None:
        self.supply_changed(self.began, dark_kw, by_us=False)
        self.carried_kw = dark_kw

    def supply_changed(self, ts: float, dark_kw: float, *, by_us: bool) -> None:
        """Load that we drop for a moment, to move it, counts as energy not served but not as a pickup."""
        self._kw_s, self._counted_to = 3600 * self.energy_not_served_kwh(ts), ts
        if dark_kw > 0 and self._lost_at is None:
            self._lost_at = ts
        if dark_kw < self._least_kw:
            self._pick_up(ts)
            self._least_kw = dark_kw
        elif dark_kw > self.interrupted_kw or (dark_kw > self.dark_kw and not by_us):
            self._least_kw = dark_kw
        self.dark_kw, self.interrupted_kw = dark_kw, max(self.interrupted_kw, dark_kw)

    def _pick_up(self, ts: float) -> None:
        restored_kw, longest = self.interrupted_kw - self._least_kw, self._before_the_wait
        if self._lost_at is not None and self._picked_up_at is not None and restored_kw > 0:
            stage = _Stage(ts - self._picked_up_at, self._picked_up_at - self._lost_at, restored_kw)
            self._before_the_wait = max(stage, longest or stage)
        self._picked_up_at = ts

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
        return (self._kw_s + self.dark_kw * max((self.ended or now) - self._counted_to, 0.0)) / 3600

    def summary(self, now: float) -> dict[str, Any]:
        restore_s = self.time_to_restore_s
        return {
            "outage": self.id,
            "began": self.began,
            "ended": self.ended,
            "interrupted_kw": round(self.interrupted_kw, 3),
            "carried_kw": round(self.carried_kw, 3),
            "restored_kw": round(self.restored_kw, 3),
            "dark_kw": round(self.dark_kw, 3),
            "time_to_restore_s": None if restore_s is None else round(restore_s, 3),
            "energy_not_served_kwh": round(self.energy_not_served_kwh(now), 3),
        }

    def closing(self, now: float) -> Entry:
        """The last line of its timeline."""
        text = f"{self._restoration()}. Energy not served: {self.energy_not_served_kwh(now):,.1f} kWh"
        if self.dark_kw:
            text += " so far" if self.ended is None else " until the next outage began"
        text += f", including {self.carried_kw:,.0f} kW that was dark before" * bool(self.carried_kw)
        text = f"{text}." if self.interrupted_kw else "No load lost supply."
        return Entry(now if self.ended is None else self.ended, "summary", text, outage=self.id)

    def _restoration(self) -> str:
        if (restore_s := self.time_to_restore_s) is None:
            return f"Time to restore: none yet, with {self.dark_kw:,.0f} kW dark"
        text = f"Time to restore: {span(restore_s)}, for "
        if self.dark_kw:
            text += f"{self.restored_kw:,.0f} of {self.interrupted_kw:,.0f} kW"
        else:
            text += f"all {self.interrupted_kw:,.0f} kW"
        if (stage := self._before_the_wait) and stage.wait_s > restore_s / 2:
            text += f" ({stage.restored_kw:,.0f} kW within {span(stage.took_s)})"
        return text + f"; {self.dark_kw:,.0f} kW still dark" * bool(self.dark_kw)
