"""Faults, tags and holds that may no longer be right, until an operator has looked."""

from ssr.controller.state.context import State


class SiteChange:
    def __init__(self, state: State) -> None:
        self._state = state
        memory = self._memory = state.memory
        held = any(opening.held for opening in memory.openings)
        standing = held or memory.reported or memory.zones or memory.tags
        # The first format kept no digest, so only a name that has gone can show an edit.
        if standing and (memory.layout != state.grid.layout if memory.layout else self.unknown_elements()):
            self.doubt("site_changed", "the model or its switches changed while a fault, tag or hold stood")
        memory.layout = state.grid.layout

    @property
    def reason(self) -> str | None:
        return next(iter(self._memory.in_doubt.values()), None)

    def doubt(self, kind: str, reason: str) -> None:
        self._memory.in_doubt = {**self._memory.in_doubt, kind: reason}

    def accept(self) -> None:
        self._memory.in_doubt = {}
        self._state.log("site.accepted")

    def unknown_elements(self) -> list[str]:
        """Those that are faulted, tagged or held, and of whose buses the feeder now has none."""
        memory = self._memory
        sections = [
            *((name, each.buses) for name, each in memory.reported.items()),
            *((name, each.buses) for name, each in memory.tags.items()),
            *((min(zone.buses), zone.buses) for zone in memory.zones),
            *((opening.device, opening.dark) for opening in memory.openings if opening.held),
        ]
        return [name for name, buses in sections if buses and not self._state.grid.covered(buses)]
