"""What the parts of the core share: the feeder, its telemetry, the memory, and the outputs so far."""

from collections import Counter
from typing import Any

from ssr.controller.outputs import Log, Output
from ssr.controller.state.feeder_status import Painter, Picture
from ssr.controller.state.persistent import Memory
from ssr.controller.state.telemetry import POINTS, Reading, Telemetry
from ssr.controller.state.topology import Grid
from ssr.controller.vocabulary import EVENTS
from ssr.formulation.feeder.feeder import Feeder


class State:
    def __init__(self, feeder: Feeder, memory: Memory, now: float, run: str) -> None:
        self.feeder, self.memory, self.now = feeder, memory, now
        self.control = feeder.site.control
        self.grid = Grid(feeder)
        self.telemetry = Telemetry(self.control, dict(memory.moved_at))
        self.painter = Painter(self.grid, self.telemetry, memory)
        self.outputs: list[Output] = []
        self.commands: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.strangers: dict[str, str] = {}
        """Faults, tags and holds on elements that the feeder does not have."""
        self.revision = 0
        """Rises whenever the picture, the alarms or the memory may have changed."""
        self.upsets = 0
        """Counts the disturbances, faults and tags that came as news. Each ends a step and an approval."""
        self.switched_at = now
        """When the flows last changed, so that earlier measurements no longer hold."""
        self._run, self._ids = run, 0
        self._picture: Picture | None = None

    def touch(self) -> None:
        self.revision += 1
        self._picture = None

    def refresh(self) -> None:
        if self.telemetry.changed:
            self.telemetry.changed = False
            self.touch()

    @property
    def picture(self) -> Picture:
        self.refresh()
        if self._picture is None:
            self._picture = self.painter.paint(self.now)
        return self._picture

    def status(self, device: str) -> Reading | None:
        """The fresh reading of whether it is closed, running or live; or of its tap."""
        return self.telemetry.reading(device, POINTS[self.grid.kinds[device]][0])

    def was_closed(self, device: str) -> bool:
        """As the feeder last settled."""
        return (device in self.grid.normally_closed) != (device in self.memory.abnormal)

    def accept_position(self, device: str, closed: bool) -> None:
        memory = self.memory
        if closed == (device in self.grid.normally_closed):
            memory.abnormal.discard(device)
        else:
            memory.abnormal.add(device)
        memory.by_others.discard(device)
        memory.excused.discard(device)
        if closed:
            memory.explained.discard(device)
        self.note_move(device)

    def note_move(self, device: str) -> None:
        if reading := self.status(device):
            self.memory.moved_at[device] = min(reading.stamp, self.now)
        self.switched_at = self.now
        self.touch()

    def new_id(self) -> str:
        self._ids += 1
        return f"{self._run}-{self._ids}"

    def log(self, event: str, /, **fields: Any) -> None:
        self.outputs.append(Log(event, EVENTS[event][0], fields))

    def drop(self, reason: str, element: str) -> None:
        self.dropped[reason] += 1
        if str(self.dropped[reason]).rstrip("0") == "1":
            self.log("report.dropped", reason=reason, element=element[:200], count=self.dropped[reason])
