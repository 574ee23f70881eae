"""When each load went dark and came back, and what it drew before."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import numpy as np

from ssr.config.site import ColdLoadCurve
from ssr.controller.demand.meters import Meters
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import Picture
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
        self._members: dict[str, list[str]] = defaultdict(list)
        for shunt in feeder.network.shunts:
            if shunt.kind != "capacitor":
                block = feeder.blocks[feeder.block_of[shunt.name]]
                self._members[shunt.name if shunt.name in feeder.switchable else block.name].append(
                    shunt.name
                )
        self._served: dict[str, bool | None] = dict.fromkeys(self._members)
        self._served_until: dict[str, float] = {}
        self._picture: Picture | None = None
        self.served_kw = 0.0

    def follow(self) -> None:
        picture = self._state.picture
        if picture is self._picture:
            return
        self._picture, changed = picture, False
        for key, was in self._served.items():
            if (served := self._is_served(picture, key)) != was:
                self._served[key], changed = served, True
                self._change(key, was, served)
        if changed:
            kw = self._state.grid.load_kw
            served_keys = (key for key, served in self._served.items() if served)
            self.served_kw = sum(kw.get(name, 0.0) for key in served_keys for name in self._members[key])
            self.update_cold_load()

    def dark_and_back(self) -> tuple[dict[str, float], dict[str, float]]:
        """`Snapshot.dark_s` and `Snapshot.back_s`."""
        now, dark_s, back_s = self._state.now, dict[str, float](), dict[str, float]()
        for key, record in self._memory.supply.items():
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

    def _remember(self, load: str, measured: float) -> None:
        """The planner takes history to be of the normal state, so only a real change replaces that."""
        memory = self._memory
        if not memory.outage or abs(measured - memory.demand.get(load, math.inf)) > REAL_CHANGE * measured:
            memory.demand[load] = round(measured, 4)

    def _is_served(self, picture: Picture, key: str) -> bool | None:
        feeder = self._state.feeder
        block, switchable = feeder.block_of[key], key in feeder.switchable
        if (switchable and picture.is_open(key)) or not (
            block in picture.energised or block in picture.doubtful
        ):
            return False
        return True if block in picture.energised and key not in picture.unknown else None

    def _change(self, key: str, was: bool | None, served: bool | None) -> None:
        now, memory = self._state.now, self._memory
        if was:
            self._served_until[key] = now
        for name in self._members[key]:
            if load := self._meters.loads.get(name):
                load.served_since = now if served else None
                if was and (measured := self._meters.demand(name)) is not None:
                    self._remember(name, measured)
                if served is False:
                    self._meters.start_afresh(name)
        if not self._remembers:
            return
        record = memory.supply.get(key)
        if served is False and (record is None or record.back is not None):
            memory.supply[key] = Supply(dark=self._served_until.get(key))
        elif served and record and record.back is None:
            record.back = now
