"""Alarms follow from the state: each is raised when its cause appears, and cleared when that goes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ssr.controller.demand.meters import Meters
from ssr.controller.outputs import Alarm
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import LIVE_PU
from ssr.controller.state.telemetry import POINTS

Cause = tuple[str, str, str]
"""The kind, the element and the text."""

MOST_NAMED = 20
"""When a gateway fails, more silent loads than this make one alarm."""


class Alarms:
    def __init__(self, state: State) -> None:
        self._state = state
        self.active: dict[tuple[str, str], Alarm] = {}

    def update(self, causes: Iterable[Cause]) -> None:
        state = self._state
        wanted = {(kind, element): text for kind, element, text in causes}
        for key in sorted(self.active.keys() - wanted.keys()):
            self._announce(replace(self.active.pop(key), ts=state.now, raised=False))
        for key in sorted(wanted.keys() - self.active.keys()):
            self.active[key] = Alarm(*key, wanted[key], state.now)
            self._announce(self.active[key])

    def _announce(self, alarm: Alarm) -> None:
        event = "alarm.raised" if alarm.raised else "alarm.cleared"
        self._state.log(event, kind=alarm.kind, element=alarm.element, text=alarm.text)
        self._state.outputs.append(alarm)


def remembered(state: State) -> Iterator[Cause]:
    memory = state.memory
    zones = defaultdict(list)
    for name, fault in sorted(memory.faults.items()):
        if fault.how == "reported":
            yield "fault", name, f"A fault is reported at {name}."
        else:
            zones[fault.zone, fault.how].append(name)
    for (_, how), names in zones.items():
        by = "The indicators put" if how == "located" else "A closing tripped, which puts"
        yield "fault", names[0], f"{by} a fault in the block of {_some(names, 'or')}."
    for name, hold in memory.holds.items():
        what = f"The section of {_some(hold.blocks)}" if hold.blocks else "It"
        yield (
            "hold",
            name,
            f"{name} was opened with no fault and no command. {what} stays dead until released.",
        )
    for name, reason in memory.given_up.items():
        yield "given_up", name, f"{reason}. {name} is planned around until reset."
    for name in memory.unit_trips.keys() - memory.running.keys() - memory.given_up.keys():
        yield "unit_trip", name, f"{name} stopped without a command."
    for name in memory.lost:
        yield "substation_lost", name, f"{name} is not live."
    for name in memory.by_others:
        position = "closed" if state.was_closed(name) else "open"
        yield "abnormal_position", name, f"{name} is {position}, unlike the model, and not by our command."
    for name, what in state.strangers.items():
        yield "unknown_element", name, f"{what}, but the feeder has no {name}. Nothing is held for it."
    for name, skew_s in state.telemetry.skew_s.items():
        way = "ahead" if skew_s > 0 else "behind, or its messages are that late"
        yield "clock", name, f"The clock of {name} is {abs(skew_s):.0f} s {way}."


def silences(state: State) -> Iterator[Cause]:
    unknown = sorted(name for name in state.picture.unknown if state.status(name) is None)
    loads = [name for name in unknown if name in state.feeder.switchable]
    if len(loads) > MOST_NAMED:
        yield "stale", "loads", f"The states of many loads are unknown, among them {loads[0]}."
        unknown = [name for name in unknown if name not in state.feeder.switchable]
    for name in unknown:
        doubt = state.telemetry.doubt(name, POINTS[state.grid.kinds[name]][0])
        yield "stale", name, f"The state of {name} is unknown: {doubt or 'its report does not give it'}."


def contradictions(state: State) -> Iterator[Cause]:
    """Only for a feeder at rest: while it moves, one report is always ahead of another."""
    picture, block_of = state.picture, state.feeder.block_of
    for name in picture.lockouts - state.memory.explained:
        yield "lockout", name, f"{name} is locked out, and no known fault explains it."
    for name in (*picture.substations, *picture.forming()):
        if (other := picture.energised[block_of[name]]) != name and not _meshed(state, name, other):
            yield "sources_joined", name, f"{name} is joined to {other}."
    for bus in state.painter.buses:
        if state.painter.backfeeds(bus):
            yield "backfeed", bus, f"{bus} has voltage, but no known source. Its section is held."


def disagreements(state: State, meters: Meters) -> list[Cause]:
    """Meters are often mapped to the wrong load, so they raise alarms and never decide a switching."""
    causes: list[Cause] = []
    for block, loads in _by_block(state, meters.lit_though_dead()).items():
        causes.append(("backfeed", block, f"Meters have supply at {_some(loads)}, which should be dead."))
    for block, loads in _by_block(state, meters.dark_though_served()).items():
        causes.append(
            ("unexplained_outage", block, f"Meters are dark at {_some(loads)}, which should be live.")
        )
    for bus in sorted(state.painter.buses):
        reading = state.telemetry.reading(bus, "voltage_pu")
        dark = (
            reading
            and reading.value < LIVE_PU
            and reading.at > state.switched_at + state.control.command_timeout
        )
        if dark and state.feeder.block_of[bus] in state.picture.energised:
            causes.append(("unexplained_outage", bus, f"{bus} has no voltage, but should be live."))
    return causes


def _meshed(state: State, one: str, other: str) -> bool:
    """Whether the model itself runs these two substations in parallel."""
    blocks = state.feeder.substations
    return (
        one in blocks
        and other in blocks
        and blocks[one] in state.grid.reach([blocks[other]], state.grid.normally_closed)
    )


def _by_block(state: State, loads: Iterable[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for load in loads:
        found[state.feeder.blocks[state.feeder.block_of[load]].name].append(load)
    return found


def _some(names: Sequence[str], joint: str = "and") -> str:
    if len(names) > 4:
        return f"{', '.join(names[:3])} {joint} {len(names) - 3} more"
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else names[0]
