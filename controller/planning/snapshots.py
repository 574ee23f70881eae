"""Freeze the state for the planner, with every doubt put in terms that it can plan around."""

from bisect import bisect
from collections.abc import Mapping

import numpy as np

from ssr.controller.demand.history import SupplyHistory
from ssr.controller.events import Forecast
from ssr.controller.state.context import State
from ssr.formulation.powerflow.limits import IDLE_SHARE, negative_sequence
from ssr.formulation.state.operating_state import drain_kw
from ssr.formulation.state.snapshot import Snapshot, UnitState

UNBALANCE_NOISE = 0.002
STANDING_WAIT_S = 1.0
"""By exception, an output that is not reported within this time of a switching has not changed."""


class Snapshots:
    def __init__(self, state: State, supply: SupplyHistory) -> None:
        self._state, self._memory, self._supply = state, state.memory, supply
        self._forecast: Forecast | None = None
        self._drawn: dict[str, tuple[float, float]] = {}

    def take_forecast(self, forecast: Forecast) -> None:
        # One stamped ahead must not shut out all that follow it.
        if self._forecast and forecast.ts < self._forecast.ts <= self._state.now:
            self._state.drop("late", "forecast")
        else:
            self._forecast = forecast

    def follow_charge(self, unit: str) -> None:
        """Take the reported state of charge, or else count down from the last by the measured output."""
        state, spec = self._state, self._state.feeder.units[unit].spec
        if spec.energy_kwh is None:
            return
        since, kw = self._drawn.get(unit, (state.now, 0.0))
        soc = state.telemetry.value(unit, "soc")
        if soc is None:
            used = drain_kw(spec, kw) * (state.now - since) / 3600 / spec.energy_kwh
            soc = self._memory.soc.get(unit, spec.soc) - used
        self._memory.soc[unit] = min(max(soc, 0.0), 1.0)
        running = state.telemetry.last(unit, "running")
        self._drawn[unit] = (state.now, sum(state.telemetry.last(unit, "kw") or ()) if running else 0.0)

    def rest_ends(self) -> dict[str, float]:
        """For each running unit that took a pickup or a set-point less than a step ago."""
        state = self._state
        ends = ((name, at + state.control.step_s) for name, at in self._memory.loaded_at.items())
        return {name: end for name, end in ends if end > state.now and name in self._memory.running}

    def is_overloaded(self, unit: str) -> bool:
        """Whether its measured output is beyond a limit that a relay would trip it for."""
        spec, telemetry = self._state.feeder.units[unit].spec, self._state.telemetry
        kw, kvar = (telemetry.value(unit, point) or () for point in ("kw", "kvar"))
        kva, idle_kw = complex(sum(kw), sum(kvar)), IDLE_SHARE * spec.p_kw[1]
        if len(kw) == len(kvar) == 3 and spec.max_unbalance < 1:
            negative_kva = abs(negative_sequence(np.array(kw) + 1j * np.array(kvar)))
            if negative_kva > max((spec.max_unbalance + UNBALANCE_NOISE) * abs(kva), idle_kw):
                return True
        return not min(spec.p_kw[0], -idle_kw) <= kva.real <= spec.p_kw[1] or abs(kva) > (spec.kva or np.inf)

    def awaits_reading(self) -> bool:
        """A forming unit's output corrects its island's demand, so it is worth a short wait."""
        state = self._state
        if state.now >= state.switched_at + min(state.control.command_timeout, state.control.step_s):
            return False
        reporting = (name for name in state.picture.forming() if state.telemetry.reading(name, "kw"))
        return any(not self._measured(name, state.switched_at) for name in reporting)

    def freeze(self, withheld: Mapping[str, str]) -> Snapshot:
        """`withheld` names the devices to plan around, each with the reason."""
        state, picture = self._state, self._state.picture
        demand = list(self._supply.demand())
        dark_s, back_s = self._supply.dark_and_back()
        taps = {
            name: state.telemetry.value(name, "tap")
            for name, kind in state.grid.kinds.items()
            if kind == "regulator"
        }
        return Snapshot(
            closed=picture.closed,
            live_substations=picture.substations,
            unknown=picture.unknown.difference(state.feeder.substations),
            locked={
                **self._in_doubtful_blocks(),
                **dict.fromkeys(self._left_running(), "running, though not by our command"),
                **withheld,
                **picture.locked,
            },
            faults=picture.faults,
            held={**dict.fromkeys(sorted(picture.doubtful), "it may be live"), **picture.held},
            resting=frozenset((*self.rest_ends(), *self._unsure_of_load())),
            units={name: self._unit(name) for name in state.feeder.units},
            taps={name: tap for name, tap in taps.items() if tap is not None},
            demand={name: multiple for name, multiple, _ in demand},
            demand_from={name: origin for name, _, origin in demand},
            dark_s=dark_s,
            back_s=back_s,
            solar=self._sun(),
            goal="normal" if self._memory.returning else "restore",
        )

    def _sun(self) -> tuple[tuple[float, float], ...]:
        """The forecast from just before now to the end of all that a plan looks at."""
        state, points = self._state, self._forecast.points if self._forecast else ()
        ahead_s = (
            state.control.horizon + 1
        ) * state.control.step_s + 60 * state.feeder.site.islands.sustain_min
        first, last = bisect(points, (state.now,)), bisect(points, (state.now + ahead_s,))
        return tuple((ts - state.now, share) for ts, share in points[max(first - 1, 0) : last + 1])

    def _in_doubtful_blocks(self) -> dict[str, str]:
        """The planner takes these blocks for dead, and would switch in them. Only a fault justifies that."""
        grid, picture = self._state.grid, self._state.picture
        blocks = picture.doubtful - grid.reach(picture.faulted, picture.closed)
        inside = (name for name in grid.kinds if blocks and not blocks.isdisjoint(grid.ends(name)))
        return dict.fromkeys(inside, "in a section that may be live")

    def _left_running(self) -> list[str]:
        """A return stops what we started. Another's unit is stopped only if its supply must be broken."""
        state, picture = self._state, self._state.picture
        if not self._memory.returning:
            return []
        grid = state.grid
        unbroken = grid.reach(grid.blocks(picture.substations), picture.closed & grid.normally_closed)
        others = (name for name in picture.running if name not in self._memory.started)
        return [name for name in others if state.feeder.units[name].block in unbroken]

    def _unsure_of_load(self) -> set[str]:
        """The forming units whose islands may reach further, or hold more generation, than we can see."""
        state, picture = self._state, self._state.picture
        sources = set()
        for name in picture.unknown - state.feeder.switchable:
            on = name in self._memory.running or (name in state.feeder.switches and state.was_closed(name))
            if on or name in self._memory.intents:
                sources |= {picture.energised.get(end) for end in state.grid.ends(name)}
        return {name for name in picture.forming() if name in sources}

    def _unit(self, name: str) -> UnitState:
        state, memory = self._state, self._memory
        self.follow_charge(name)
        mode, ready_in_s = state.picture.running.get(name), None
        order = memory.set_points.get(name)
        intent = memory.intents.get(name)
        if mode is None and intent and intent.state == "in_flight" and intent.action.action == "start":
            mode, order = intent.action.mode, intent.action
            ready_in_s = max(intent.sent + state.feeder.units[name].spec.start_s - state.now, 1e-3)
        kva: tuple[complex, ...] = ()
        if mode == "forming" and ready_in_s is None:
            kva = self._measured(name, state.switched_at)
            # A dead transducer reads zero. Believed, it would hide the island's load from the check.
            kva = kva if any(kva) else ()
        elif mode == "following":
            ordered = (complex(order.kw or 0.0, order.kvar or 0.0),) if order else ()
            kva = (self._measured(name, 0.0) if ready_in_s is None else ()) or ordered
        return UnitState(
            mode=mode,
            available=name not in state.picture.unavailable,
            kva=kva,
            voltage_pu=order.voltage_pu if order and order.voltage_pu else 1.0,
            soc=memory.soc.get(name),
            ready_in_s=ready_in_s,
        )

    def _measured(self, unit: str, since: float) -> tuple[complex, ...]:
        telemetry = self._state.telemetry
        reading = telemetry.reading(unit, "kw")
        if reading is None:
            return ()
        steady = reading.standing and self._state.now >= since + STANDING_WAIT_S
        if not steady and max(reading.at, reading.stamp) < since:
            return ()
        kw, kvar = reading.value, telemetry.value(unit, "kvar")
        if kvar is None:
            # With no measurement, a follower is at its set-point; a forming unit's cannot be guessed.
            order = self._memory.set_points.get(unit)
            if self._state.picture.running.get(unit) == "forming":
                return ()
            kvar = (order.kvar or 0.0 if order else 0.0,)
        if len(kw) != len(kvar) or len(kw) != len(self._state.feeder.units[unit].nodes):
            kw, kvar = (sum(kw),), (sum(kvar),)
        return tuple(map(complex, kw, kvar))
