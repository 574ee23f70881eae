"""Which loads had supply and when, from the switch positions and sources that were reported.

It does not use the core's opinion, so a changed site file cannot change what an outage cost. A device
keeps its last good value while it is silent, and its normal one until it is first heard.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssr.controller.events import Report
from ssr.controller.state.laterals import Laterals
from ssr.formulation.arrays import Bools
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.snapshot import Snapshot, UnitMode, UnitState
from ssr.formulation.state.topology import energised


@dataclass(frozen=True)
class Cost:
    """At nominal power."""

    energy_not_served_kwh: float
    loads_interrupted: int
    longest_interruption_min: float
    mean_interruption_min: float
    """Over the loads that were interrupted, weighted by their power."""
    unserved_at_end_kw: float


class Supply:
    def __init__(self, feeder: Feeder, now: float) -> None:
        self._feeder, self._now = feeder, now
        shunts = feeder.network.shunts
        self._loads = loads = [shunt for shunt in shunts if shunt.kind == "load"]
        self._kw = np.array([load.kva.real for load in loads])
        self._blocks = np.array([feeder.bus_block[load.bus] for load in loads], dtype=int)
        self._closed = {name for name, switch in feeder.switches.items() if switch.normally_closed}
        self._closed |= {name for name in feeder.switchable if shunts[feeder.shunts[name]].closed}
        self._live = set(feeder.substations)
        self._running: set[str] = set()
        self._modes: dict[str, UnitMode] = {}
        self._reported: dict[str, float] = {}
        self._laterals, self._fused = Laterals(feeder), dict[str, list[str]]()
        self._dark_s = np.zeros(len(loads))
        # A load that the model leaves without supply is not interrupted.
        self._normal = self._served = self._trace()
        self._changed = False

    @property
    def served_kw(self) -> float:
        return float(self._kw[self._served].sum())

    @property
    def dark_kw(self) -> float:
        return float(self._kw[self._normal & ~self._served].sum())

    def learn(self, ts: float, log: Mapping[str, Any]) -> None:
        """No report shows a blown fuse, or a switch that a crew has moved."""
        match log:
            case {"event": "request.answered", "action": "position", "ok": True}:
                self.report(Report(log["element"], ts, closed=log["closed"]))
            case {"event": "fault.fused", "element": element} if fuse := self._laterals.fuse_of(element):
                self._fused[element], self._changed = self._laterals.loads_behind(fuse), True
            case {"event": "fault.cleared", "elements": elements}:
                self._fused = {name: loads for name, loads in self._fused.items() if name not in elements}
                self._changed = True

    def report(self, report: Report) -> None:
        if report.quality != "good" or report.ts < self._reported.get(report.device, report.ts):
            return
        self._reported[report.device] = min(report.ts, self._now)
        device = report.device
        for group, value in (
            (self._closed, report.closed),
            (self._live, report.live),
            (self._running, report.running),
        ):
            if isinstance(value, bool) and value != (device in group):
                group.symmetric_difference_update({device})
                self._changed = True
        if report.mode and self._modes.get(device) != report.mode:
            self._modes[device], self._changed = report.mode, True

    def advance(self, now: float) -> bool:
        """Count the time up to `now`, then apply the reports taken since. Return whether any was news."""
        if now > self._now:
            self._dark_s[self._normal & ~self._served] += now - self._now
        self._now = now
        changed, self._changed = self._changed, False
        if changed:
            self._served = self._trace()
        return changed

    def cost(self) -> Cost:
        out = self._dark_s > 0
        kw_s, out_kw = float(self._kw @ self._dark_s), float(self._kw[out].sum())
        return Cost(
            energy_not_served_kwh=kw_s / 3600,
            loads_interrupted=int(out.sum()),
            longest_interruption_min=float(self._dark_s.max(initial=0.0)) / 60,
            mean_interruption_min=kw_s / out_kw / 60 if out_kw else 0.0,
            unserved_at_end_kw=self.dark_kw,
        )

    def _trace(self) -> Bools:
        feeder = self._feeder
        units = {
            name: UnitState(self._modes.get(name, "forming" if unit.spec.black_start else "following"))
            for name, unit in feeder.units.items()
            if name in self._running
        }
        snapshot = Snapshot(
            frozenset(self._closed), frozenset(self._live & set(feeder.substations)), units=units
        )
        fused = {load for loads in self._fused.values() for load in loads}
        connected = [
            load.name not in fused
            and (load.name in self._closed if load.name in feeder.switchable else load.closed)
            for load in self._loads
        ]
        served: Bools = np.isin(self._blocks, list(energised(feeder, snapshot))) & np.array(connected, bool)
        return served
