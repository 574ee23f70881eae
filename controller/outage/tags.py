"""What protects people and the grid from us: tags, hot-line tags and load shed."""

from ssr.controller.events import Report
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Tag, without


class Tags:
    def __init__(self, state: State) -> None:
        self._state, self._memory = state, state.memory

    def place(self, element: str, *, by_operator: bool) -> None:
        state, standing = self._state, self._memory.tags.get(element)
        buses = standing.buses if standing else state.grid.buses([state.feeder.block_of[element]])
        tag = Tag(buses, by_operator or bool(standing and standing.by_operator))
        self._memory.tags = {**self._memory.tags, element: tag}
        if tag != standing:
            state.news += standing is None
            state.log("tag.placed", element=element, by=_who(by_operator))

    def lift(self, element: str, *, by_operator: bool) -> None:
        """The outage management system knows nothing of an operator's tag, and so cannot lift it."""
        tag = self._memory.tags.get(element)
        if tag and (by_operator or not tag.by_operator):
            self._memory.tags = without(self._memory.tags, element)
            self._state.log("tag.lifted", element=element, by=_who(by_operator))

    def hear(self, report: Report, *, in_order: bool) -> None:
        """An inhibit stands, through silence and restarts, until its device plainly reports it off."""
        state, device = self._state, report.device
        at_source = device in state.feeder.substations
        on = report.load_shed if at_source else report.hot_line
        if on and device not in self._memory.inhibits and (in_order or report.ts > state.now):
            inhibit = self._memory.inhibits = {
                **self._memory.inhibits,
                device: "load_shed" if at_source else "hot_line",
            }
            state.news += 1
            state.log("inhibit.placed", device=device, inhibit=inhibit[device])
        elif on is False and state.telemetry.value(device, "load_shed" if at_source else "hot_line") is False:
            self.lift_inhibit(device, by_operator=False)

    def lift_inhibit(self, device: str, *, by_operator: bool) -> None:
        if inhibit := self._memory.inhibits.get(device):
            self._memory.inhibits = without(self._memory.inhibits, device)
            by = "operator" if by_operator else "its own report"
            self._state.log("inhibit.lifted", device=device, inhibit=inhibit, by=by)


def _who(by_operator: bool) -> str:
    return "operator" if by_operator else "outage report"
