"""What the parts of the core share: the feeder, its telemetry, the memory, and the outputs so far."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ssr.controller.outputs import Log, Output
from ssr.controller.state.feeder_status import FeederStatus, StatusBuilder
from ssr.controller.state.laterals import Laterals
from ssr.controller.state.persistent import Memory
from ssr.controller.state.telemetry import POINTS, Reading, Telemetry
from ssr.controller.state.topology import Grid
from ssr.controller.vocabulary import EVENTS


class State:
    def __init__(self, grid: Grid, memory: Memory, now: float, run: str) -> None:
        self.grid, self.feeder, self.memory, self.now = grid, grid.feeder, memory, now
        self.control = grid.feeder.site.control
        self.moment_s = max(self.control.gather, min(self.control.settle, 5.0), 1.0)
        """The reports of one event may be this far apart, in any order."""
        self.settle_s = max(self.control.settle, self.moment_s)
        """And those of what it brings about, such as an outage report, this far."""
        starts = (unit.spec.start_s for unit in grid.feeder.units.values())
        self.lull_s = 3 * self.control.step_s + 2 * self.control.command_timeout + max(starts, default=0.0)
        """A restoration with no pickup for longer than this is no longer making progress."""
        self.laterals = Laterals(grid.feeder)
        self.telemetry = Telemetry(self.control, memory)
        self.builder = StatusBuilder(grid, self.telemetry, memory)
        self.outputs: list[Output] = []
        self.commands: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.news = 0
        """Counts the disturbances, faults and tags that came unasked. Each ends a step and an approval."""
        self.switched_at = now
        """When the flows last changed, so that earlier measurements no longer hold."""
        self.asked_by: Mapping[str, str] = {}
        """While a request is carried out: who made it, for each log record that it gives rise to."""
        self._run, self._ids = run, 0
        self._status: tuple[int, FeederStatus] | None = None

    @property
    def revision(self) -> int:
        """Rises whenever the feeder's status or the memory may have changed."""
        return self.memory.revision + self.telemetry.revision + self.builder.revision

    @property
    def status(self) -> FeederStatus:
        revision = self.revision
        if self._status is None or self._status[0] != revision:
            self._status = revision, self.builder.build(self.now)
        return self._status[1]

    def reading(self, device: str) -> Reading | None:
        """The fresh reading of whether it is closed, running or live; or of its tap."""
        return self.telemetry.reading(device, POINTS[self.grid.kinds[device]][0])

    def was_closed(self, device: str) -> bool:
        """As the feeder last settled."""
        return self.builder.was_closed(device)

    def new_id(self) -> str:
        self._ids += 1
        return f"{self._run}-{self._ids}"

    def log(self, event: str, /, **fields: Any) -> None:
        self.outputs.append(Log(event, EVENTS[event][0], {**fields, **self.asked_by}))

    def drop(self, reason: str, element: str) -> None:
        self.dropped[reason] += 1
        if str(self.dropped[reason]).rstrip("0") == "1":
            self.log("report.dropped", reason=reason, element=element[:200], count=self.dropped[reason])
