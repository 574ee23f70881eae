"""When each load went dark and came back, and what it drew before."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ssr.config.site import ColdLoadCurve
from ssr.controller.demand.meters import Meters
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.persistent import Supply
from ssr.formulation.state.demand import cold_load

REAL_CHANGE = 0.2
"""More than a difference of voltage explains."""


class SupplyHistory:
    """Loads that share their supply share a record: it is kept by block, and by switchable load."""

    def __init__(self, state: State, meters: Meters) -> None:
        self._state, self._meters, self._memory = state, meters, state.memory
        feeder = state.feeder
        self._remembers = feeder.site.cold_load is not None or feeder.site.solar is not None
        """Whether the planner needs the times. They are kept in any case, for `restore_within_s`."""
        self._members: dict[str, list[str]] = defaultdict(list, {block.name: [] for block in feeder.blocks})
        for shunt in feeder.network.shunts:
            if shunt.kind != "capacitor":
                block = feeder.blocks[feeder.block_of[shunt.name]]
                self._members[shunt.name if shunt.name in feeder.switchable else block.name].append(
                    shunt.name
                )
        self._served: dict[str, bool | None] = dict.fromkeys(self._members)
        self._served_until: dict[str, float] = {}
        self._status: FeederStatus | None = None
        self._fused: frozenset[str] = frozenset()
        self.fuse_of: Mapping[str, str] = {}
        """The loads behind a fuse that has cleared a fault, each with the faulted element."""
        self._in_outage = state.memory.outage
        self.served_kw = 0.0
        self.dark_kw = 0.0
        """Known to be without supply, less what the model itself leaves so."""
        self.not_dark: frozenset[str] = frozenset()
        """The blocks and switchable loads that have supply, or may have."""

    def follow(self) -> None:
        state, memory, status = self._state, self._memory, self._state.status
        if status is self._status:
            return
        served = {key: self._is_served(status, key) for key in self._served}
        fused = frozenset(name for name, report in memory.reported.items() if not report.buses)
        if served != self._served or fused != self._fused or self._status is None:
            changes = {key: (was, served[key]) for key, was in self._served.items() if was != served[key]}
            self._served, self._fused = served, fused
            self._take(changes)
            fuses = ((name, state.laterals.fuse_of(name)) for name in sorted(fused))
            self.fuse_of = {
                load: n for n, fuse in fuses if fuse for load in state.laterals.loads_behind(fuse)
            }
            self.not_dark = frozenset(key for key, value in served.items() if value is not False)
            self.served_kw = sum(state.grid.load_kw.values()) - sum(kw for _, kw in self.unserved())
            self.served_kw = round(self.served_kw, 6) + 0.0
            self.dark_kw = sum(kw for load, kw in self.unserved() if self._is_interrupted(load))
            self.update_cold_load()
        self._status = state.status

    def unserved(self) -> Iterator[tuple[str, float]]:
        """Each load that is not known to have supply, with its nominal power."""
        kw = self._state.grid.load_kw
        for key, names in self._members.items():
            if not self._served[key] or self.fuse_of:
                dark = (name for name in names if not self._served[key] or name in self.fuse_of)
                yield from ((name, kw[name]) for name in dark if name in kw)

    def interval(self, *, watching: bool) -> None:
        memory = self._memory
        if watching and self._state.control.restore_within_s:
            memory.watched_at = self._state.now
        if self._in_outage and not memory.outage and not self.dark_kw:
            memory.demand = {}
        self._in_outage = memory.outage

    def overdue(self) -> set[int]:
        """The blocks that have been dark for `restore_within_s`, with no restoration going on since."""
        state, memory, limit_s = self._state, self._memory, self._state.control.restore_within_s
        if limit_s is None:
            return set()
        began, last = memory.progress or (math.inf, 0.0)
        going_since = began if state.now <= last + state.lull_s else math.inf
        records = ((at, memory.supply.get(block.name)) for at, block in enumerate(state.feeder.blocks))
        return {
            block
            for block, record in records
            if record and record.back is None and record.noticed + limit_s < min(state.now, going_since)
        }

    def dark_and_back(self) -> tuple[dict[str, float], dict[str, float]]:
        """`Snapshot.dark_s` and `Snapshot.back_s`."""
        now, dark_s, back_s = self._state.now, dict[str, float](), dict[str, float]()
        for key, record in self._memory.supply.items() if self._remembers else ():
            names = self._members.get(key, ())
            if record.dark is not None:
                dark_s |= dict.fromkeys(
                    names, max((now if record.back is None else record.back) - record.dark, 0.0)
                )
            if record.back is not None:
                back_s |= dict.fromkeys(names, max(now - record.back, 0.0))
        return dark_s, back_s

    def demand(self) -> Iterator[tuple[str, float, Literal["meter", "history"]]]:
        if not self._state.feeder.site.demand.telemetry:
            return
        for name, load in self._meters.loads.items():
            if load.served_since is not None and (measured := self._meters.demand(name)) is not None:
                yield name, measured, "meter"
            elif name in self._memory.demand:
                yield name, self._memory.demand[name], "history"

    def update_cold_load(self) -> None:
        """Tell the meters how much of each reading is the excess."""
        feeder = self._state.feeder
        cold = feeder.site.cold_load
        if cold is None or not feeder.site.demand.telemetry:
            return
        dark_s, back_s = self.dark_and_back()
        groups: dict[int, list[str]] = defaultdict(list)
        for name in back_s.keys() & self._meters.loads.keys():
            groups[int(feeder.cold_group[feeder.shunts[name]])].append(name)
        for group, names in groups.items():
            curve: ColdLoadCurve = cold if group < 0 else cold.group[group]
            dark = np.array([dark_s.get(name, np.inf) for name in names])
            factors = cold_load(curve, dark, np.array([back_s[name] for name in names]))
            for name, factor in zip(names, factors.tolist(), strict=True):
                self._meters.loads[name].cold = factor

    def _is_interrupted(self, load: str) -> bool:
        feeder, grid = self._state.feeder, self._state.grid
        block, switchable = feeder.block_of[load], load in feeder.switchable
        dark = (
            load in self.fuse_of or self._served[load if switchable else feeder.blocks[block].name] is False
        )
        return dark and block not in grid.spare and (load in grid.normally_closed or not switchable)

    def _is_served(self, status: FeederStatus, key: str) -> bool | None:
        feeder = self._state.feeder
        block, switchable = feeder.block_of[key], key in feeder.switchable
        if (switchable and status.is_open(key)) or not (
            block in status.energised or block in status.presumed_live
        ):
            return False
        return True if block in status.energised and key not in status.unknown else None

    def _take(self, changes: Mapping[str, tuple[bool | None, bool | None]]) -> None:
        now, memory = self._state.now, self._memory
        supply, demand = dict(memory.supply), dict(memory.demand)
        for key, (was, served) in changes.items():
            if was:
                self._served_until[key] = now
            for name in self._members[key]:
                if load := self._meters.loads.get(name):
                    load.served_since = now if served else None
                    measured = self._meters.demand(name) if was else None
                    # History is taken to be of the normal state, so only a real change replaces that.
                    if measured is not None and (
                        not memory.outage
                        or abs(measured - demand.get(name, math.inf)) > REAL_CHANGE * measured
                    ):
                        demand[name] = round(measured, 4)
                    if served is False:
                        self._meters.start_afresh(name)
            record, dark = supply.get(key), self._served_until.get(key)
            if served is False and (record is None or record.back is not None):
                supply[key] = Supply(dark=dark, noticed=dark or memory.watched_at or now)
            elif served and record and record.back is None:
                supply[key] = replace(record, back=now)
        memory.supply = {key: each for key, each in supply.items() if self._remembers or each.back is None}
        memory.demand = demand
