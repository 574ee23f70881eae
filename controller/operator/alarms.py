"""Alarms follow from the state: each is raised when its cause appears, and cleared when that goes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ssr.controller.outputs import Alarm
from ssr.controller.parts import Parts
from ssr.controller.state.context import State
from ssr.controller.state.feeder_status import LIVE_PU
from ssr.controller.state.telemetry import POINTS

Condition = tuple[str, str, str]
"""The kind, the element and the text."""

MOST_NAMED = 20
"""When a gateway fails, more silent loads than this make one alarm."""
_HELD_FOR = {
    "crew": "was opened by a crew, or under a tag",
    "load_shed": "opened for load shed",
    "unknown": "was opened with no fault and no command",
}


class Alarms:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._state = parts, parts.state
        self.active: dict[tuple[str, str], Alarm] = {}
        self._at_rest: list[Condition] = []
        self._measured: list[Condition] = []

    def update(self, others: Iterable[Condition], *, at_rest: bool, each_second: bool) -> None:
        """While the feeder moves, one report is always ahead of another, so some are judged only at rest."""
        parts, state = self._parts, self._state
        if at_rest:
            self._at_rest = list(_at_rest(state))
            if each_second:
                self._measured = [*_disagreements(parts), *_readings(parts)]
        conditions = [
            *_faults(state),
            *_restrictions(state),
            *_devices(parts),
            *self._measured,
            *self._at_rest,
        ]
        conditions += [*(_silences(state) if parts.poll.done else ()), *_controller(parts), *others]
        wanted = {(kind, element): text for kind, element, text in conditions}
        # A broker that fails in a new way is news, though its alarm stands.
        changed = {
            key for key, old in self.active.items() if key[0] == "broker" and old.text != wanted.get(key)
        }
        for key in sorted(self.active.keys() - wanted.keys() | changed):
            self._announce(replace(self.active.pop(key), ts=state.now, raised=False))
        for key in sorted(wanted.keys() - self.active.keys()):
            self.active[key] = Alarm(*key, wanted[key], state.now)
            self._announce(self.active[key])

    def _announce(self, alarm: Alarm) -> None:
        event = "alarm.raised" if alarm.raised else "alarm.cleared"
        self._state.log(event, kind=alarm.kind, element=alarm.element, text=alarm.text)
        self._state.outputs.append(alarm)


def _faults(state: State) -> Iterator[Condition]:
    grid = state.grid
    for zone in state.memory.zones:
        if names := grid.names(grid.covered(zone.buses)):
            by = "The evidence puts" if zone.how == "located" else "A closing tripped, which puts"
            yield "fault", names[0], f"{by} a fault in the block of {_some(names, 'or')}."
    for name in state.memory.reported:
        yield "fault", name, f"A fault is reported at {name}."


def _restrictions(state: State) -> Iterator[Condition]:
    memory, grid = state.memory, state.grid
    for opening in (opening for opening in memory.openings if opening.held):
        name, blocks = opening.device, grid.names(grid.covered(opening.dark))
        what = f"The section of {_some(blocks)}" if blocks else "It"
        if opening.cause != "reclosing":
            yield "hold", name, f"{name} {_HELD_FOR[opening.cause]}. {what} stays dead until released."
        elif not opening.evidence.lit:
            yield "hold", name, f"{name} is open and not locked out. {what} is left alone."
    for name, inhibit in memory.inhibits.items():
        if inhibit == "hot_line":
            yield "hot_line", name, f"{name} has a hot-line tag. No load is added through it."
        else:
            yield "load_shed", name, f"{name} reports load shed. Nothing that it feeds or fed is energised."
    for name in memory.lost:
        yield "substation_lost", name, f"{name} is not live."
    for name in memory.by_others:
        position = "closed" if state.was_closed(name) else "open"
        yield "abnormal_position", name, f"{name} is {position}, unlike the model, and not by our command."


def _devices(parts: Parts) -> Iterator[Condition]:
    state, memory = parts.state, parts.state.memory
    for name, reason in memory.given_up.items():
        yield "given_up", name, f"{reason}. {name} is planned around until reset."
    for name in memory.unit_trips.keys() - memory.running.keys() - memory.given_up.keys():
        yield "unit_trip", name, f"{name} stopped without a command."
    for name, reason in parts.sequencer.refused.items():
        yield "withheld", name, f"{name}: {reason}."
    for name, what in parts.reports.strangers.items():
        yield (
            "unknown_element",
            name,
            f"It is reported {what}, but the feeder has no {name}. Nothing is held for it.",
        )
    for name in parts.site.unknown_elements():
        yield (
            "unknown_element",
            name,
            f"The saved state has {name} faulted, tagged or held, but the feeder lacks it.",
        )
    for name in state.telemetry.clocks.set_back():
        yield "clock", name, f"The clock of {name} has been set back."
    for name, skew_s in state.telemetry.clocks.skew_s.items():
        way = "ahead" if skew_s > 0 else "behind, or its messages are that late"
        yield "clock", name, f"The clock of {name} is {abs(skew_s):.0f} s {way}."
    for name, text in state.builder.contradicted.items():
        yield "contradiction", name, f"{text}. Nothing is switched on that report."


def _controller(parts: Parts) -> Iterator[Condition]:
    site = parts.state.feeder.site.name
    if parts.poll.deaf:
        yield "no_telemetry", site, "The broker is connected, but no device has been heard."
    if parts.poll.link_fault:
        yield "broker", site, f"Nothing is commanded: {parts.poll.link_fault}."
    if parts.cycles.failure:
        yield "planner", site, f"Planning failed: {parts.cycles.failure}"
    for kind, reason in parts.state.memory.in_doubt.items():
        yield kind, site, f"Nothing is commanded until accept_site: {reason}."


def _silences(state: State) -> Iterator[Condition]:
    unknown = sorted(name for name in state.status.unknown if state.reading(name) is None)
    loads = [name for name in unknown if name in state.feeder.switchable]
    if len(loads) > MOST_NAMED:
        yield "stale", "loads", f"The states of many loads are unknown, among them {loads[0]}."
        unknown = [name for name in unknown if name not in state.feeder.switchable]
    for name in unknown:
        doubt = state.telemetry.doubt(name, POINTS[state.grid.kinds[name]][0])
        yield "stale", name, f"The state of {name} is unknown: {doubt or 'its report does not give it'}."


def _at_rest(state: State) -> Iterator[Condition]:
    status, memory, block_of = state.status, state.memory, state.feeder.block_of
    reclosing = {name for name, why in status.locked.items() if why.kind == "reclosing"}
    for name in status.lockouts - memory.explained - reclosing:
        yield "lockout", name, f"{name} is locked out, and no known fault explains it."
    for name in status.open_phase:
        yield "open_phase", name, f"{name} has a phase open. Nothing more is fed through it."
    normal = state.grid.normal
    troubled = [feed for feed, block in normal.enters.items() if block in status.faulted or feed in reclosing]
    for name in (memory.spent & status.closed).difference(troubled, *map(normal.above, troubled)):
        if state.grid.ends(name)[0] in status.energised and state.telemetry.value(name, "fault_seen"):
            yield "indicator", name, f"The indicator of {name} is lit. It is no evidence until it resets."
    for name in (*status.substations, *status.forming()):
        if (other := status.energised[block_of[name]]) != name and not _meshed(state, name, other):
            yield "sources_joined", name, f"{name} is joined to {other}."
    for bus in state.builder.buses:
        if state.builder.backfeeds(bus):
            yield "backfeed", bus, f"{bus} has voltage, but no known source. Its section is held."


def _readings(parts: Parts) -> Iterator[Condition]:
    overloads = parts.cycles.overloads
    for key, text in overloads.standing.items():
        yield "overload", key.rpartition(" ")[2], f"By the measured flows, {text}."
    for name, reason in {
        **overloads.set_aside,
        **dict.fromkeys(parts.flows.stuck(), "it never moves"),
    }.items():
        yield "reading", name, f"The flow that {name} reports is set aside: {reason}."


def _disagreements(parts: Parts) -> Iterator[Condition]:
    """Meters are often mapped to the wrong load, so they raise alarms and never decide a switching."""
    state, meters = parts.state, parts.meters
    if meters.count:
        for block, loads in _by_block(state, meters.lit_though_dead()).items():
            yield "backfeed", block, f"Meters have supply at {_some(loads)}, which should be dead."
        dark = (load for load in meters.dark_though_served() if load not in parts.supply.fuse_of)
        for block, loads in _by_block(state, dark).items():
            yield "unexplained_outage", block, f"Meters are dark at {_some(loads)}, which should be live."
    for bus in sorted(state.builder.buses):
        reading = state.telemetry.reading(bus, "voltage_pu")
        dark_since = reading.at if reading and reading.value < LIVE_PU else 0.0
        live = state.feeder.block_of[bus] in state.status.energised
        if live and dark_since > state.switched_at + state.control.command_timeout:
            yield "unexplained_outage", bus, f"{bus} has no voltage, but should be live."


def _meshed(state: State, one: str, other: str) -> bool:
    """Whether the model itself runs these two substations in parallel."""
    blocks, grid = state.feeder.substations, state.grid
    return (
        one in blocks and other in blocks and blocks[one] in grid.reach([blocks[other]], grid.normally_closed)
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
