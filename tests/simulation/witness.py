"""A field with a record of all that was done to it, all that was heard of it, and all the harm in it.

The record can be played again on a field in which things were otherwise. Nothing here knows the controller.
"""

from copy import copy
from dataclasses import dataclass, replace

from ssr.adapters.simulator.field import Field
from ssr.adapters.simulator.hazards import Before, Harm, Topology, harm_done, wrong_start
from ssr.config import field_events as events

START = 1_800_000_000.0
SWITCHING = {
    *("fault", "tagged", "crew", "shed", "hot_line", "open_pole", "dead_break", "manual"),
    *("loop", "sources_joined", "backfeed", "forming_on_live_bus", "following_on_dead_bus", "cannot_form"),
}
"""The field's findings that are a matter of switching. The rest are broken limits."""
NEAR_RATING = 0.85
"""A forming unit this full may be relieved: the controller knows its load only roughly."""


@dataclass(frozen=True)
class Finding:
    kind: str
    element: str
    text: str
    sent: int
    """The place in the record of the command that did it."""
    found: int


class Witness:
    """`gateway` may change or drop each message."""

    def __init__(self, site, scenario, gateway=None):
        self.site, self.scenario, self._gateway = site, scenario, gateway
        self.field = Field(site, scenario, START)
        self.truth = self.field.truth
        self.record, self.heard, self.findings, self.happenings = [], [], [], []
        self.events = list(scenario.event)
        self.times = {id(event): START + event.at_s for event in scenario.event}
        self.lightings, self._lit = [], set()
        self.losses, self._sources = [], set(self.truth.live_substations)
        """When each indicator lit, and when each source stopped, with its section."""
        self._topology = Topology(self.truth)
        self._violations, self._commands = 0, {}
        self._live, self._doubtful = set(self.truth.islands), set()
        self._returning = site.control.auto_return

    def do(self, *entry):
        """One of the methods below, by name, with its arguments."""
        self.record.append(entry)
        result = getattr(self, f"_{entry[0]}")(*entry[1:])
        self._watch()
        return result

    def retold(self, changes, until, without=None):
        """The record played up to a place, with a command left out, or with events changed by their `id`.

        The events under `None` are added, each at its own `at_s`.
        """
        listed = [new for event in self.scenario.event for new in changes.get(id(event), [event])]
        listed += changes.get(None, ())
        twin = Witness(self.site, self.scenario.model_copy(update={"event": tuple(listed)}), self._gateway)
        with twin.field:
            for place, (verb, *arguments) in enumerate(self.record[: until + 1]):
                if verb == "inject":
                    arguments[0] = [new for event in arguments[0] for new in changes.get(id(event), [event])]
                twin.do(*(("inject", [], twin.field.now) if place == without else (verb, *arguments)))
        return twin

    def _advance(self, now, listening):
        sent = self.field.advance(now)
        passed = ((topic, self._gateway(topic, body) if self._gateway else body) for topic, body in sent)
        heard = [(topic, body) for topic, body in passed if body and listening]
        self.heard += [(len(self.record) - 1, *message) for message in heard]
        self._returning |= any(topic == "operator" and body["action"] == "return" for topic, body in heard)
        return heard

    def _inject(self, listed, now):
        for event in listed:
            self.events.append(event)
            self.times[id(event)] = now
            self.field.inject(event, now)

    def _poll(self):
        self.field.poll()

    def _ask_return(self):
        self._returning = True

    def _command(self, device, payload):
        """It is judged as it leaves, as if it were obeyed at once, and again when the device moves."""
        self._commands[device, payload["id"]] = place = len(self.record) - 1
        self.findings += [Finding(*harm, place, place) for harm in self._would_do(device, payload)]

    def _deliver(self, device, payload, now):
        self.field.receive(f"command/{device}", payload, now)

    def _watch(self):
        field, live = self.field, set(self.truth.islands)
        news = [field.happenings.popleft() for _ in range(len(field.happenings))]
        self.happenings += news
        if any(entry.step is None for entry in news):
            self._doubtful |= self._live - live
        else:
            self._doubtful -= live - self._live
        self.lightings += [(field.now, name) for name in self.truth.indicators if name not in self._lit]
        sources = {island.sources[0] for island in self.truth.islands.values()}
        self.losses += [(field.now, self.truth.section_of(name)) for name in sorted(self._sources - sources)]
        self._live, self._lit, self._sources = live, set(self.truth.indicators), sources
        for entry in field.violations[self._violations :]:
            if entry.kind in SWITCHING and entry.device:
                sent = self._commands[entry.device, entry.command]
                self.findings.append(
                    Finding(entry.kind, entry.element, entry.text, sent, len(self.record) - 1)
                )
        self._violations = len(field.violations)

    def _would_do(self, device, payload):
        truth, action = self.truth, payload["action"]
        if device in truth.tags:
            yield Harm("tagged", device, f"told to {action} while tagged")
        if device in truth.local:
            yield Harm("local", device, f"told to {action} in local control")
        closed, units = set(truth.closed), {name: copy(unit) for name, unit in truth.units.items()}
        if action in ("open", "close"):
            (closed.add if action == "close" else closed.discard)(device)
        elif action == "stop":
            units[device].mode = None
        elif action == "start" and units[device].mode != payload["mode"]:
            if harm := wrong_start(truth, device, payload["mode"]):
                yield harm
                return
            units[device].mode = payload["mode"]
        else:
            return
        poles = {name: phase for name, phase in truth.open_poles.items() if name != device}
        after, before = replace(truth, closed=closed, units=units, open_poles=poles), Before.of(truth)
        yield from harm_done(after, device, before)
        old = {harm[:2] for harm, _ in self._topology.unsafe(truth)}
        yield from (harm for harm, _ in self._topology.unsafe(after) if harm[:2] not in old)
        dropped = sorted(before.served.difference(after.served))
        if dropped and not self._may_drop(device, dropped, after):
            yield Harm("dropped", device, f"cuts off {dropped[0]} for no cause")

    def _may_drop(self, device, loads, after):
        truth, model = self.truth, self.truth.model
        island = truth.islands[model.loads[loads[0]].section]
        cut = (truth.islands.keys() - after.islands.keys()) | {model.loads[name].section for name in loads}
        path = {name for section in cut for name in island.path_to(section)}
        unit = truth.units.get(island.sources[0])
        if self._returning and (unit or not path <= model.normally_closed):
            return True
        if unit and (unit.spec.energy_kwh or unit.kva.real > NEAR_RATING * unit.spec.p_kw[1]):
            return True
        if self.field.strained or any(cut.intersection(model.links[name].ends) for name in model.dead_break):
            return True
        if self.site.control.live_transfers and device in model.switches:
            crews = {truth.section_of(name) for name in truth.tags if not truth.is_device(name)}
            if not (cut & crews or path & truth.hot_lines):
                return True
        # Isolating: what is cut off holds, or is fed through, a section that may be faulted.
        seen = [model.links[name].ends[:: 1 if lit.forward else -1] for name, lit in truth.indicators.items()]
        shown = {entered for _, entered in seen} - {left for left, _ in seen}
        told = {
            truth.section_of(event.element)
            for event in self.events
            if (isinstance(event, events.Fault) and event.reported and event.element in model.section_of)
        }
        blown = {end for name in model.fuses if name not in truth.closed for end in model.links[name].ends}
        near = cut | {end for name in path for end in model.links[name].ends}
        return not told.isdisjoint(island.fed_by) or bool(
            near & (self._doubtful | (set() if near & blown else shown))
        )
