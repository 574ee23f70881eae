"""Freeze the state for the planner, with every doubt put in terms that it can plan around."""

from bisect import bisect
from collections.abc import Iterable, Mapping

import numpy as np

from ssr.controller.demand.flows import STANDING_WAIT_S, Flows
from ssr.controller.demand.history import SupplyHistory
from ssr.controller.events import Forecast
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.state.context import State
from ssr.controller.state.positions import Positions
from ssr.formulation.powerflow.limits import IDLE_SHARE, negative_sequence
from ssr.formulation.state.operating_state import drain_kw
from ssr.formulation.state.snapshot import Measurement, Snapshot, UnitState

UNBALANCE_NOISE = 0.002


class Snapshots:
    def __init__(self, state: State, supply: SupplyHistory, positions: Positions, back: Return) -> None:
        self._state, self._memory, self._supply = state, state.memory, supply
        self._positions, self._return = positions, back
        self.flows = Flows(state, self._surroundings)
        self.soc = dict(state.memory.soc)
        self._forecast: Forecast | None = None
        self.controls: Mapping[str, float] = {}
        """The taps and capacitors as the last check left them, for those that do not report."""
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
            soc = self.soc.get(unit, spec.soc) - used
        self.soc[unit] = min(max(soc, 0.0), 1.0)
        running = state.telemetry.last(unit, "running")
        self._drawn[unit] = (state.now, sum(state.telemetry.last(unit, "kw") or ()) if running else 0.0)

    def save_charge(self) -> None:
        """Not at each report, since a state of charge never stops changing."""
        self._memory.soc = dict(self.soc)

    def substation_waits(self) -> dict[str, float]:
        """When each that has come back may next take a feeder: after its wait, and a step apart."""
        state, memory = self._state, self._memory
        rests = {name: memory.loaded_at.get(name, 0.0) + state.control.step_s for name in memory.back_at}
        return {name: end for name, end in rests.items() if end > state.now} | self._return.proving()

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
        reporting = (name for name in state.status.forming() if state.telemetry.reading(name, "kw"))
        return any(not self._measured(name, state.switched_at) for name in reporting)

    def freeze(
        self,
        withheld: Mapping[str, str],
        *,
        overdue: Iterable[int],
        measured: Measurement | None,
        relieve: frozenset[str],
        offered: frozenset[str],
    ) -> Snapshot:
        """`withheld` names the devices to plan around, each with the reason, and `overdue` the blocks."""
        state, memory, status = self._state, self._memory, self._state.status
        demand, around = list(self._supply.demand()), self._surroundings()
        # What a crew has switched for an outage is a transfer like ours, and is held to the same limits.
        normal = self._positions.normal(by_remote=memory.returning)
        return Snapshot(
            closed=status.closed,
            live_substations=status.substations,
            unknown=status.unknown.difference(state.feeder.substations),
            locked={
                **self._in_presumed_live_blocks(),
                **self._in_held_sections(),
                **dict.fromkeys(self._left_running(), "running, though not by our command"),
                **withheld,
                **{name: why.text for name, why in status.locked.items()},
            },
            faults=status.faults,
            held={
                **dict.fromkeys(sorted(overdue), "dark for so long that it needs approval"),
                **dict.fromkeys(sorted(status.presumed_live), "it may be live"),
                **{block: why.text for block, why in status.held.items()},
            },
            resting=frozenset((*self.rest_ends(), *self._unsure_of_load())),
            units=around.units,
            taps=around.taps,
            demand={name: multiple for name, multiple, _ in demand},
            demand_from={name: origin for name, _, origin in demand},
            dark_s=around.dark_s,
            back_s=around.back_s,
            solar=self._sun(),
            goal="normal" if memory.returning else "restore",
            normal=None if normal == state.grid.normally_closed else normal,
            no_pickup={
                **{name: f"{name} has only just come back" for name in self.substation_waits()},
                **{name: why.text for name, why in status.no_pickup.items()},
            },
            one_feeder_a_step=frozenset(memory.back_at),
            capacitors=around.capacitors,
            controls=self.controls,
            measured=measured,
            measured_before=self.flows.earlier(),
            offered=offered,
            relieve=relieve if measured else frozenset(),
            interrupted=state.grid.covered(memory.interrupted).difference(status.energised),
        )

    def _surroundings(self) -> Measurement:
        """The feeder as it stands, with each unknown device as it last was."""
        state, status, value = self._state, self._state.status, self._state.telemetry.value
        regulators = (name for name, kind in state.grid.kinds.items() if kind == "regulator")
        unknown = {name for name in status.unknown if state.grid.kinds[name] not in ("unit", "substation")}
        dark_s, back_s = self._supply.dark_and_back()
        sun = self._sun()
        return Measurement(
            flows={},
            closed=status.closed.union(filter(state.was_closed, unknown)),
            live_substations=status.substations.union(
                name for name in state.feeder.substations if name in status.unknown - self._memory.lost
            ),
            units={name: self._unit(name) for name in state.feeder.units},
            taps={name: tap for name in regulators if (tap := value(name, "tap")) is not None},
            capacitors={
                name: closed
                for name in sorted(state.grid.local_capacitors)
                if (closed := value(name, "closed")) is not None
            },
            dark_s=dark_s,
            back_s=back_s,
            controls=self.controls,
            sun=float(np.interp(0.0, [at for at, _ in sun], [share for _, share in sun])) if sun else None,
        )

    def _sun(self) -> tuple[tuple[float, float], ...]:
        """The forecast from just before now to the end of all that a plan looks at."""
        state, points = self._state, self._forecast.points if self._forecast else ()
        ahead_s = (
            state.control.horizon + 1
        ) * state.control.step_s + 60 * state.feeder.site.islands.sustain_min
        first, last = bisect(points, (state.now,)), bisect(points, (state.now + ahead_s,))
        return tuple((ts - state.now, share) for ts, share in points[max(first - 1, 0) : last + 1])

    def _in_presumed_live_blocks(self) -> dict[str, str]:
        """The planner takes these blocks for dead, and would switch in them. Only a fault justifies that."""
        grid, status = self._state.grid, self._state.status
        blocks = status.presumed_live - grid.reach(status.faulted, status.closed)
        inside = (name for name in grid.kinds if blocks and not blocks.isdisjoint(grid.ends(name)))
        return dict.fromkeys(inside, "in a section that may be live")

    def _in_held_sections(self) -> dict[str, str]:
        """Nothing is gained by switching there, even to isolate a fault, and a crew may be at work."""
        grid, status = self._state.grid, self._state.status
        held = {block for each in self._memory.openings if each.held for block in grid.covered(each.dark)}
        inside = (name for name in sorted(status.closed) if held and held.issuperset(grid.ends(name)))
        return dict.fromkeys(inside, "in a section that is held")

    def _left_running(self) -> list[str]:
        """A return stops what we started. Another's unit is stopped only if its supply must be broken."""
        state, status = self._state, self._state.status
        if not self._memory.returning:
            return []
        grid = state.grid
        unbroken = grid.reach(grid.blocks(status.substations), status.closed & self._positions.normal())
        others = (name for name in status.running if name not in self._memory.started)
        return [name for name in others if state.feeder.units[name].block in unbroken]

    def _unsure_of_load(self) -> set[str]:
        """The forming units whose islands may reach further, or hold more generation, than we can see."""
        state, status = self._state, self._state.status
        sources = set()
        for name in status.unknown - state.feeder.switchable:
            on = name in self._memory.running or (name in state.feeder.switches and state.was_closed(name))
            if on or name in self._memory.intents:
                sources |= {status.energised.get(end) for end in state.grid.ends(name)}
        return {name for name in status.forming() if name in sources}

    def _unit(self, name: str) -> UnitState:
        state, memory = self._state, self._memory
        self.follow_charge(name)
        mode, ready_in_s = state.status.running.get(name), None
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
            available=name not in state.status.unavailable,
            kva=kva,
            voltage_pu=order.voltage_pu if order and order.voltage_pu else 1.0,
            soc=self.soc.get(name),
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
            if self._state.status.running.get(unit) == "forming":
                return ()
            kvar = (order.kvar or 0.0 if order else 0.0,)
        if len(kw) != len(kvar) or len(kw) != len(self._state.feeder.units[unit].nodes):
            kw, kvar = (sum(kw),), (sum(kvar),)
        return tuple(map(complex, kw, kvar))
