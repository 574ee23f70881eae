"""Fault indicators: they light as fault current passes, and reset once the line has been healthy a while."""

from functools import partial

from ssr.adapters.simulator.agenda import Agenda
from ssr.adapters.simulator.truth import Sighting, Truth
from ssr.config.field_events import Indicator

RESET_STEPS = 2
"""How long one needs voltage on both sides to reset."""


class Indicators:
    def __init__(self, truth: Truth, agenda: Agenda, step_s: float) -> None:
        self._truth, self._agenda, self._reset_s = truth, agenda, RESET_STEPS * step_s
        self._resetting: dict[str, object] = {}
        self.defects: list[tuple[str, Indicator]] = []

    def see(self, fault: str, route: list[tuple[str, int]]) -> None:
        """Fault current runs through these switches, each from the section given."""
        switches = self._truth.model.switches
        for name, section in route:
            if name not in switches or self._defect(name, "missing"):
                continue
            sighting = Sighting(fault, switches[name].ends[0] == section)
            if late := self._defect(name, "late"):
                self._agenda.after(late.delay_s, partial(self._light_late, name, sighting))
            else:
                self._light(name, sighting)

    def reset_for(self, fault: str) -> None:
        """The crew that repairs a fault resets those that showed it."""
        for name, sighting in list(self._truth.indicators.items()):
            if sighting.fault == fault and not self._defect(name, "latched"):
                del self._truth.indicators[name]

    def follow(self) -> None:
        truth = self._truth
        for name in truth.indicators:
            healthy = name in truth.closed and name not in truth.open_poles and truth.is_live(name)
            if not healthy or self._defect(name, "latched"):
                self._resetting.pop(name, None)
            elif name not in self._resetting:
                self._resetting[name] = timer = object()
                self._agenda.after(self._reset_s, partial(self._reset, name, timer))

    def _defect(self, name: str, defect: str) -> Indicator | None:
        return next((one for where, one in self.defects if where == name and one.defect == defect), None)

    def _light(self, name: str, sighting: Sighting) -> None:
        self._truth.indicators[name] = sighting
        self._resetting.pop(name, None)

    def _light_late(self, name: str, sighting: Sighting) -> None:
        self._light(name, sighting)
        self.follow()

    def _reset(self, name: str, timer: object) -> None:
        if self._resetting.get(name) is timer:
            del self._resetting[name]
            self._truth.indicators.pop(name, None)
