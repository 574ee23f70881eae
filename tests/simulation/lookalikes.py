"""Other things that might have happened, and that a controller could take for what did.

Each is only a candidate. The referee plays it, and accepts it if the messages come out the same.
"""

from ssr.adapters.simulator.model import matching
from ssr.adapters.simulator.switchgear import RESET_STEPS
from ssr.config import field_events as events
from tests.simulation.witness import START

RECLOSING_S = 120
HAZARDS = (
    events.Fault,
    events.Manual,
    events.Shed,
    events.Tag,
    events.HotLine,
    events.Local,
    events.Supply,
    events.Trip,
)


def lookalikes(witness, finding):
    """Each is a name, and for the `id` of some events, what happened in their place. See `retold`."""
    later = [
        e
        for entry in witness.record[finding.sent : finding.found + 1]
        if entry[0] == "inject"
        for e in entry[1]
    ]
    if later:
        yield "it arose after the command had left", {id(event): [] for event in later}
    hazards = [event for event in reversed(witness.events) if isinstance(event, HAZARDS)]
    hazards.sort(key=lambda event: event.element != finding.element)
    for event in hazards:
        yield "no message showed it", {id(event): []}
    if len(same := [event for event in hazards if event.element == finding.element]) > 1:
        yield "no message showed it", {id(event): [] for event in same}
    for event in hazards:
        if isinstance(event, events.Fault) and event.element == finding.element:
            yield from _other_faults(witness, event)
        elif isinstance(event, events.Manual | events.Shed) and finding.element in matching(
            [event.element], witness.truth.model.switches
        ):
            yield from _other_openings(witness, event, finding.element)


def _other_faults(witness, fault):
    gather_s, model = witness.site.control.gather, witness.truth.model
    trips = [e for e in witness.happenings if e.text == f"tripped on the fault at {fault.element}"]
    reset_s = RESET_STEPS * witness.site.control.step_s
    lost = [
        events.Trip(at_s=e.at - START, element=e.element, for_s=reset_s)
        if e.element in model.machines
        else events.Supply(at_s=e.at - START, element=e.element, live=False)
        for e in trips
    ]
    if lost:
        yield "it looked like the loss of a source", {id(fault): [], None: lost}
    for other in witness.events:
        if isinstance(other, events.Indicator) and other.element in witness.truth.model.switches:
            if other.defect == "missing" or (other.defect == "late" and other.delay_s > gather_s):
                for bus in _buses(witness, other.element):
                    yield "an indicator denied it", {id(fault): [fault.model_copy(update={"element": bus})]}
        elif isinstance(other, events.Fault) and other.element != fault.element:
            moved = fault.model_copy(update={"element": other.element})
            for story in ([moved], [*_not_reclosers(witness, fault), moved]):
                yield "another fault accounted for every message", {id(fault): story}


def _not_reclosers(witness, fault):
    """No message says which switches can break a fault. Here only the first to trip for this one can."""
    at = witness.times[id(fault)]
    trips = [e for e in witness.happenings if e.kind == "trip" and at <= e.at <= at + RECLOSING_S]
    for_s = max((e.at - at for e in trips if e.element == trips[0].element), default=0) + 0.01
    others = (name for name in witness.truth.model.switches if trips and name != trips[0].element)
    return [events.Stuck(at_s=fault.at_s, element=name, for_s=for_s) for name in others]


def _other_openings(witness, opening, switch):
    """A lone lockout with no indicator point passes for a trip. So does one at a fault or a lost source."""
    at, wait_s, model = witness.times[id(opening)], max(witness.site.control.gather, 1), witness.truth.model
    others = [name for name in matching([opening.element], model.switches) if name != switch]
    sheds = [
        e for e in witness.events if isinstance(e, events.Shed) and abs(witness.times[id(e)] - at) < wait_s
    ]
    lockout = isinstance(opening, events.Shed) or opening.lockout
    is_lone = lockout and not others and all(shed is opening for shed in sheds)
    shown = [when for when, name in witness.lightings if name == switch and abs(when - at) <= wait_s]
    shown += [when for when, end in witness.losses if abs(when - at) <= 1 and end in model.links[switch].ends]
    if shown or (is_lone and switch not in witness.field.indicating):
        rest = [opening.model_copy(update={"element": name}) for name in others]
        trip = events.Trip(at_s=opening.at_s, element=switch, lockout=lockout)
        yield "it looked like a trip", {id(opening): [*rest, trip]}


def _buses(witness, switch):
    """One on each side."""
    model = witness.truth.model
    sides = {model.section_of[f"bus.{bus}"]: f"bus.{bus}" for bus in model.buses}
    return [sides[end] for end in model.switches[switch].ends]
