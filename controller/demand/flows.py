"""The flows that switches and substations report: as they are now, and as they were before each outage."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from statistics import fmean, median

from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.persistent import FrozenFlows
from ssr.controller.state.telemetry import FLOWS
from ssr.formulation.state.snapshot import Flow, Measurement

SAMPLES_A_STEP = 8
OUTLIER = 2.0
"""A sample this many times the median, or its reciprocal, is a fault's current or a dip, and not demand."""
STANDING_WAIT_S = 1.0
"""By exception, a value that is not reported within this time of a switching has not changed."""
DEADBAND, DEADBAND_ON_OFFER = 0.02, 0.05
"""A smaller change of flow makes no new plan. It is wider while an operator has a plan in hand."""
STUCK_STEPS = 10
MOST_FROZEN = 8


@dataclass
class _Series:
    times: deque[float] = field(default_factory=lambda: deque(maxlen=4 * SAMPLES_A_STEP))
    flows: deque[Flow] = field(default_factory=lambda: deque(maxlen=4 * SAMPLES_A_STEP))
    read_at: float = 0.0
    standing: bool = False
    moves: deque[float] = field(default_factory=lambda: deque(maxlen=STUCK_STEPS))

    def at(self, time: float) -> Flow:
        return self.flows[max(bisect_right(self.times, time) - 1, 0)]


class Flows:
    """A spell is a time in which nothing is switched. Only samples of one spell are taken together."""

    def __init__(self, state: State, surroundings: Callable[[], Measurement]) -> None:
        """`surroundings` gives the feeder as it stands, as a measurement with no flows."""
        self._state, self._memory, self._surroundings = state, state.memory, surroundings
        self._series: dict[str, _Series] = {}
        self._spell: tuple[object, ...] = ()
        self._began = state.now
        self._stood: Measurement | None = None
        self._served: frozenset[str] = frozenset()
        self._seen: FeederStatus | None = None
        self._last_spell: Measurement | None = None
        self._planned_on: Measurement | None = None

    @property
    def devices(self) -> Set[str]:
        """Those that have ever reported a flow."""
        return self._series.keys()

    @property
    def are_reported(self) -> bool:
        return any(map(self.now, self._series))

    def now(self, device: str) -> Flow | None:
        """Its last reading, if that is fresh."""
        value = self._state.telemetry.value
        amps, kw, kvar = (value(device, point) or () for point in FLOWS)
        voltage_pu = value(device, "voltage_pu")
        return Flow(amps, kw, kvar, voltage_pu) if amps or kw or voltage_pu else None

    def loading(self) -> dict[str, Flow]:
        return {device: flow for device in self._series if (flow := self.now(device))}

    def hear(self, device: str) -> None:
        state = self._state
        if (flow := self.now(device)) is None:
            return
        readings = [
            each for point in (*FLOWS, "voltage_pu") if (each := state.telemetry.reading(device, point))
        ]
        series = self._series.setdefault(device, _Series())
        series.standing = all(reading.standing for reading in readings)
        at = series.read_at = (max if series.standing else min)(reading.at for reading in readings)
        same_spell = bool(series.times) and (series.times[-1] >= self._began or at < self._began)
        if not series.flows or flow != series.flows[-1]:
            series.moves.append(at)
        elif same_spell:
            return
        if (
            same_spell
            and len(series.times) > 1
            and at - series.times[-2] < state.control.step_s / SAMPLES_A_STEP
        ):
            series.times.pop()
            series.flows.pop()
        series.times.append(max(at, series.times[-1]) if series.times else at)
        series.flows.append(flow)

    def stuck(self) -> list[str]:
        """Those whose reading has not moved at all while nearly all the others have kept moving."""
        by = self._state.now - STUCK_STEPS * self._state.control.step_s
        polled = {
            n: s for n, s in self._series.items() if not s.standing and _size(s.flows[-1]) and self.now(n)
        }
        moving = sum(len(s.moves) == STUCK_STEPS and s.moves[0] > by for s in polled.values())
        if moving < max(0.75 * (len(polled) - 1), 2):
            return []
        return [name for name, series in polled.items() if series.moves[-1] < by]

    def follow(self, served: frozenset[str]) -> None:
        """`served` names the blocks and switchable loads that have supply, or are presumed to."""
        state, status = self._state, self._state.status
        if not self._series or (status is self._seen and self._stood):
            return
        stood, self._seen = self._surroundings(), status
        spell = (stood.closed, stood.live_substations, status.running)
        if spell != self._spell:
            self._end_spell(self._served - served)
            self._spell, self._began = spell, state.now if self._spell else self._began
        self._stood, self._served = stood, served

    def interval(self) -> None:
        """Cold load decays and the sun moves within a spell, and a finished outage needs no old flows."""
        if self._stood:
            self._stood = self._surroundings()
        if not self._memory.outage and self._measure_now():
            self._memory.flows = tuple(
                each for each in self._memory.flows if not each.darkened <= self._served
            )

    def have_moved(self, on_offer: bool) -> bool:
        now = self._measure_now()
        return now is not None and not _is_near(now, self._planned_on, on_offer)

    def present(self, on_offer: bool) -> Measurement | None:
        """For a snapshot. Flows within the deadband of the last snapshot's are given as those were."""
        now = self._measure_now()
        if now and self._planned_on and _is_near(now, self._planned_on, on_offer):
            return replace(now, flows=self._planned_on.flows)
        self._planned_on = now
        return now

    def earlier(self) -> tuple[Measurement, ...]:
        frozen = tuple(each.measurement for each in self._memory.flows)
        last = () if self._last_spell is None or self._last_spell in frozen else (self._last_spell,)
        return (*frozen, *last) if self._state.feeder.site.demand.scada else ()

    def _measure_now(self) -> Measurement | None:
        """The median over half a step, which one wild reading does not move."""
        now, step_s = self._state.now, self._state.control.step_s
        flows = self._over(now - step_s / 2, now, 3, lambda each: sorted(each, key=_size)[len(each) // 2])
        flows = {device: flow for device, flow in flows.items() if self.now(device)}
        return replace(self._surroundings(), flows=flows) if flows else None

    def _end_spell(self, darkened: frozenset[str]) -> None:
        state, memory = self._state, self._memory
        # The fault itself comes before the switching, and a recloser's shot carries nothing else.
        end, step_s = state.now - min(state.moment_s, state.control.step_s / 4), state.control.step_s
        lasted = state.now > self._began + state.moment_s
        if self._stood and lasted and (flows := self._over(end - 2 * step_s, end, 2 * SAMPLES_A_STEP, _mean)):
            self._last_spell = replace(self._stood, flows=flows)
        if darkened and self._last_spell:
            # What went dark in a spell too short to measure keeps the figure that it has.
            older = [each for each in memory.flows if each.measurement != self._last_spell]
            darkened = darkened.union(*(each.darkened for each in memory.flows if each not in older))
            if self._stood and self._last_spell.closed == self._stood.closed:
                older = [replace(each, darkened=each.darkened - darkened) for each in older]
            frozen = (*(each for each in older if each.darkened), FrozenFlows(self._last_spell, darkened))
            memory.flows = frozen[-MOST_FROZEN:]

    def _over(
        self, start: float, end: float, count: int, join: Callable[[Sequence[Flow]], Flow]
    ) -> Mapping[str, Flow]:
        """Each device's flow in this part of the spell. Empty while some have yet to report in it."""
        state, flows = self._state, {}
        if not state.feeder.site.demand.scada:
            return {}
        lost = state.feeder.substations.keys() - self._stood.live_substations if self._stood else ()
        for device in sorted(self._series.keys() - {*self.stuck(), *state.builder.contradicted, *lost}):
            series = self._series[device]
            fresh = (time for time in series.times if time >= self._began)
            first = self._began + STANDING_WAIT_S if series.standing else next(fresh, None)
            if first is not None and first <= end:
                low = max(start, first)
                flows[device] = join([series.at(low + (end - low) * i / (count - 1)) for i in range(count)])
            elif self.now(device) and end < self._began + state.control.step_s:
                return {}
        return flows


def _size(flow: Flow) -> float:
    return sum(flow.amps) or abs(complex(sum(flow.kw), sum(flow.kvar)))


def _mean(flows: Sequence[Flow]) -> Flow:
    middle = median(map(_size, flows))
    usual = [flow for flow in flows if middle / OUTLIER <= _size(flow) <= middle * OUTLIER] or flows[:1]

    def mean(point: str) -> tuple[float, ...]:
        rows = [getattr(flow, point) for flow in usual]
        return tuple(
            round(fmean(each), 3) for each in zip(*(r for r in rows if len(r) == len(rows[-1])), strict=True)
        )

    volts = [flow.voltage_pu for flow in usual if flow.voltage_pu is not None]
    return Flow(mean("amps"), mean("kw"), mean("kvar"), median(volts) if volts else None)


def _is_near(one: Measurement, other: Measurement | None, on_offer: bool) -> bool:
    if other is None or (one.closed, one.flows.keys()) != (other.closed, other.flows.keys()):
        return False
    share = DEADBAND_ON_OFFER if on_offer else DEADBAND
    for device, flow in one.flows.items():
        was = other.flows[device]
        if abs((flow.voltage_pu or 0.0) - (was.voltage_pu or 0.0)) > share / 4:
            return False
        for now, then in ((flow.amps, was.amps), (flow.kw + flow.kvar, was.kw + was.kvar)):
            band = share * max(map(abs, then), default=0.0) + 0.5
            if len(now) != len(then) or any(abs(a - b) > band for a, b in zip(now, then, strict=True)):
                return False
    return True
