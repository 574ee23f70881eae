"""A point map against its feeder: nothing unknown, nothing missing, and no point with two owners."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

from ssr.adapters.mqtt.assembler import report_field
from ssr.adapters.mqtt.devices import (
    SWITCHES,
    Kind,
    command_needs,
    device_kinds,
    is_flow,
    is_meter,
    phase_nodes,
    status_needs,
)
from ssr.adapters.mqtt.polarity import contradictions
from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.places import Guard, Item, Place, comparable, put
from ssr.config.pointmap import (
    COMMAND,
    ENVELOPE,
    MAX_PROBLEMS,
    METER,
    OUTAGE,
    POSITIONS,
    TARGETS,
    UNCHECKED,
    VERBS,
    WHOLE,
    Point,
    read_points,
    with_phases,
)
from ssr.formulation.feeder.feeder import Feeder

MAX_COMMAND_POINTS = 100
"""Of one device. A generator has ten fields to write."""

_FLOWS = with_phases("amps", "kw", "kvar")
_SWITCH = (*POSITIONS, "fault_seen", "lockout", "local", "hot_line", *TARGETS, *_FLOWS)
_STATUS: Mapping[Kind, tuple[str, ...]] = {
    "switch": _SWITCH,
    "manual_switch": _SWITCH,
    "switchable": (*POSITIONS, "local"),
    "capacitor": (*POSITIONS, "local"),
    "generator": ("running", "available", "local", "mode", "soc", *with_phases("kw", "kvar")),
    "substation": ("live", "load_shed", *_FLOWS, *with_phases("voltage_pu")),
    "regulator": ("tap", "local"),
    "bus": ("voltage_pu",),
}
_STATION_WIDE = ("local", "hot_line", "load_shed")
_COMMANDS: Mapping[Kind | None, tuple[str, ...]] = {
    "switch": ("action", *ENVELOPE),
    "switchable": ("action", *ENVELOPE),
    "generator": ("action", "mode", "kw", "kvar", "voltage_pu", *ENVELOPE),
    "regulator": ("action", "tap", *ENVELOPE),
}


def checked_points(feeder: Feeder) -> tuple[Point, ...]:
    gateway = feeder.site.gateway
    if gateway.codec == "native":
        return ()
    points = read_points(feeder.site)
    kinds = device_kinds(feeder)
    found = chain(
        _strangers(points, feeder, kinds),
        _repeats(points),
        _phases(points, feeder, kinds),
        _shared(points),
        contradictions(points),
        _unwritable(points, feeder.site.name) if gateway.codec == "mapped" else _split(points, kinds),
        (f"{gateway.points or feeder.site.origin}: {gap}" for gap in _gaps(points, feeder, kinds)),
    )
    problems = list(islice(found, MAX_PROBLEMS))
    if next(found, None):
        problems.append(UNCHECKED)
    if problems:
        raise InputError(*problems)
    return points


def _strangers(points: Sequence[Point], feeder: Feeder, kinds: Mapping[str, Kind]) -> Iterator[str]:
    hints = 10  # Each searches every name of the feeder.
    for point in points:
        device, kind = point.device, kinds.get(point.device)
        if kind is None and device not in feeder.block_of:
            near = hint(device, feeder.block_of) if (hints := hints - 1) >= 0 else ""
            yield f"{point.where}: the feeder has no {device}{near}"
            continue
        if point.command:
            allowed = _COMMANDS.get(kind, ())
        else:
            allowed = (*(_STATUS[kind] if kind else ()), *METER * device.startswith("load."), *OUTAGE)
        if point.field not in allowed:
            prefix = COMMAND * point.command
            others = ", ".join(prefix + field for field in allowed if field not in WHOLE)
            why = f"it has {others}" if kind and allowed else "the site file does not make it remote"
            yield f"{point.where}: {device} has no {prefix}{point.field}: {why}"


def _repeats(points: Sequence[Point]) -> Iterator[str]:
    """A command may write to many places, a relay show many targets, and a load have many meters."""
    first: dict[tuple[str, ...], Point] = {}
    for point in points:
        meter = point.topic if point.device.startswith("load.") and point.field in METER else ""
        if (
            not (point.command or point.field in TARGETS)
            and (other := first.setdefault((point.device, point.field, meter), point)) != point
        ):
            yield f"{point.where}: {point.device} already has a point for {point.field}, at {other.where}"
    for (device, field, _), point in first.items():
        if field == "open" and (device, "closed", "") not in first:
            yield f"{point.where}: open is the second contact of a pair: {device} needs closed too"
        if field in WHOLE and (device, WHOLE[field], "") in first:
            yield f"{point.where}: give {device} either {WHOLE[field]} or its phases, not both"


def _phases(points: Sequence[Point], feeder: Feeder, kinds: Mapping[str, Kind]) -> Iterator[str]:
    """One pole would be taken for the whole switch, and one phase's power for the total."""
    counted = (*SWITCHES, "substation")
    parts = [point for point in points if point.field in WHOLE and kinds.get(point.device) in counted]
    counts = Counter((point.device, WHOLE[point.field]) for point in parts)
    for point in parts:
        whole = WHOLE[point.field]
        count = counts.pop((point.device, whole), None)
        one_for_all = count == 1 and whole in ("amps", "voltage_pu")
        if count is None or one_for_all or (count == 3 and whole != "closed"):
            continue
        if count != (phases := len(phase_nodes(feeder, point.device))):
            yield f"{point.where}: {point.device} has {phases} phases, but {whole} is mapped for {count}"


def _shared(points: Sequence[Point]) -> Iterator[str]:
    """One local/remote key may serve a whole substation, and one command topic may carry many ids."""
    spots: dict[object, list[Point]] = defaultdict(list)
    for point in points:
        if point.field not in ENVELOPE:
            spots[point.command, point.topic, _unguarded(point.place) or point.path].append(point)
    for sharing in spots.values():
        # Only a guard that they all have can tell them apart.
        guards = {point: _guards(point.place) for point in sharing}
        keys = [key for key in guards[sharing[0]] if all(key in each for each in guards.values())]
        first: dict[object, Point] = {}
        for point in sharing:
            owner = first.setdefault(tuple(guards[point][key] for key in keys), point)
            rivals = owner.device != point.device or (point.command and owner.field != point.field)
            if rivals and not (owner.field == point.field and point.field in _STATION_WIDE):
                both = f"{point.device} {point.field} and {owner.device} {owner.field} ({owner.where})"
                yield f"{point.where}: {both} are on one point, {point.address}"


def _unguarded(place: Place) -> tuple[object, ...]:
    steps = (step for step in place if not isinstance(step, Guard))
    return tuple((step.key, comparable(step.value)) if isinstance(step, Item) else step for step in steps)


def _guards(place: Place) -> dict[object, object]:
    return {
        (_unguarded(place[:at]), step.key): comparable(step.value)
        for at, step in enumerate(place)
        if isinstance(step, Guard)
    }


def _unwritable(points: Sequence[Point], site: str) -> Iterator[str]:
    """Build each command's payload once, so that a clash shows now and not in an outage."""
    status_topics = {point.topic for point in points if not point.command}
    commands: dict[str, list[Point]] = defaultdict(list)
    for point in points:
        if point.topic.startswith(f"ssr/{site}/"):
            yield f"{point.where}: the topics under ssr/{site}/ are the controller's own"
        elif point.command and point.topic in status_topics:
            yield f"{point.where}: {point.topic} also carries status, so a command would confirm itself"
        elif point.command:
            commands[point.device].append(point)
    for device, own in commands.items():
        if len(own) > MAX_COMMAND_POINTS:
            too_many = f"{len(own)} command points, over the limit of {MAX_COMMAND_POINTS}"
            yield f"{own[-1].where}: {device} has {too_many}"
        else:
            yield from _clashes(own)


def _clashes(commands: Sequence[Point]) -> Iterator[str]:
    payloads: dict[tuple[str, str], object] = {}
    for point in commands:
        try:
            for verb in VERBS:
                if point.field != "action" or point.spell(verb) is not None:
                    payloads[point.topic, verb] = put(
                        payloads.get((point.topic, verb)), point.place, point.where
                    )
        except ValueError as error:
            yield f"{point.where}: cannot write {point.path or 'a bare value'} to {point.topic}: {error}"


def _split(points: Sequence[Point], kinds: Mapping[str, Kind]) -> Iterator[str]:
    """A device is known or unknown as a whole, so its status must live and die with one edge node."""
    first: dict[str, Point] = {}
    for point in points:
        if not (point.command or point.field in OUTAGE or is_meter(point, kinds) or is_flow(point, kinds)):
            other = first.setdefault(point.device, point)
            if other.topic.split("/")[:2] != point.topic.split("/")[:2]:
                yield f"{point.where}: {point.device} has status on another edge node too, at {other.where}"


def _gaps(points: Sequence[Point], feeder: Feeder, kinds: Mapping[str, Kind]) -> Iterator[str]:
    status = {
        (point.device, report_field(point)) for point in points if not point.command and point.field != "open"
    }
    writable: dict[str, set[str]] = defaultdict(set)
    for point in points:
        if point.command:
            writable[point.device] |= _writes(point)
    required, needs = status_needs(feeder), command_needs(feeder)
    for device in kinds:
        if (field := required.get(device)) and (device, field) not in status:
            yield f"{device} has no status point: map its {field}"
        if lacking := [need for need in needs.get(device, ()) if need not in writable[device]]:
            yield f"{device} has no command point for {', '.join(lacking)}"


def _writes(point: Point) -> set[str]:
    """In the words of `command_needs`."""
    words = {"action": ("open", "close", "start", "stop"), "mode": ("forming", "following")}.get(point.field)
    if words is None:
        return {point.field}
    return {word for word in words if point.spell(word) is not None}
