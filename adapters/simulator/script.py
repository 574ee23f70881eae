"""A scenario's events, as they befall the field."""

from collections.abc import Collection, Iterator
from functools import partial
from itertools import count
from typing import Any

from ssr.adapters.simulator.agenda import Agenda, Record
from ssr.adapters.simulator.commands import Devices
from ssr.adapters.simulator.flow import Flow
from ssr.adapters.simulator.link import Link
from ssr.adapters.simulator.model import matching
from ssr.adapters.simulator.switchgear import Switchgear
from ssr.adapters.simulator.telemetry import Telemetry
from ssr.adapters.simulator.truth import Truth
from ssr.config import field_events as events
from ssr.config.field_events import Event
from ssr.config.hints import hint
from ssr.config.scenario import Scenario


class Script:
    def __init__(
        self,
        truth: Truth,
        switchgear: Switchgear,
        flow: Flow,
        devices: Devices,
        telemetry: Telemetry,
        link: Link,
        agenda: Agenda,
        record: Record,
    ) -> None:
        self._truth, self._switchgear, self._flow, self._devices = truth, switchgear, flow, devices
        self._telemetry, self._link, self._agenda, self._record = telemetry, link, agenda, record
        self._requests = count(1)
        self.pending = 0
        """Events that have yet to begin or to end."""

    def problems(self, scenario: Scenario) -> Iterator[str]:
        """The scenario's names that fit nothing on this feeder."""
        model = self._truth.model
        groups = scenario.cold_load.group if scenario.cold_load else ()
        named: list[tuple[str, str, str, Collection[str]]] = [
            (f"event[{number}] ({event.kind})", event.element, *self._candidates(event))
            for number, event in enumerate(scenario.event, 1)
            if event.element
        ]
        protection, telemetry = scenario.protection, scenario.telemetry
        switch = ("a remote switch", model.switches)
        indicating = telemetry.fault_indicators if isinstance(telemetry.fault_indicators, tuple) else ()
        settings: list[tuple[str, tuple[str, ...], str, Collection[str]]] = [
            ("protection.reclosers", protection.reclosers, *switch),
            ("protection.single_phase", protection.single_phase, *switch),
            ("protection.loss_of_voltage", protection.loss_of_voltage, *switch),
            ("protection.differential", protection.differential, "an element or bus", model.section_of),
            ("telemetry.fault_indicators", indicating, *switch),
            ("telemetry.flows", telemetry.flows, *self._stations()),
            (
                "telemetry.positions",
                telemetry.positions,
                "a manual switch or capacitor",
                [*model.manual, *model.capacitors],
            ),
        ]
        settings += [
            (f"event[{number}] (fault): also_trips", event.also_trips, *switch)
            for number, event in enumerate(scenario.event, 1)
            if isinstance(event, events.Fault)
        ]
        named += [
            (key, name, what, among) for key, names, what, among in settings for name in names if name != "*"
        ]
        named += [("cold_load.group", name, "a load", model.loads) for one in groups for name in one.loads]
        for place, name, what, candidates in named:
            if name not in candidates and not matching([name], candidates):
                advice = "" if name in model.section_of else hint(name, candidates)
                yield f"{place}: {name} is not {what} of this site{advice}"

    def schedule(self, event: Event, delay_s: float) -> None:
        self.pending += 1
        self._agenda.after(delay_s, partial(self._begin, event))

    def _stations(self) -> tuple[str, Collection[str]]:
        model = self._truth.model
        return "a remote switch or substation", [*model.switches, *model.substations]

    def _candidates(self, event: Event) -> tuple[str, Collection[str]]:
        """What an event can befall: in words, and by name."""
        model = self._truth.model
        match event:
            case events.Supply():
                return "a substation", model.substations
            case events.Trip():
                return "a remote switch or the name of a [[generator]]", [*model.machines, *model.switches]
            case events.LoadChange():
                return "a load", model.loads
            case events.Manual():
                devices = [*model.switches, *model.manual, *model.breakers]
                return "a switch, or a remote load or capacitor,", devices
            case events.Indicator() | events.HotLine():
                return "a remote switch", model.switches
            case events.Shed() | events.Misreport():
                return self._stations()
            case events.Clear():
                return "a switch or substation", [*model.links, *model.breakers, *model.substations]
            case events.Stuck() | events.Slow() | events.Local():
                devices = [*model.switches, *model.breakers, *model.machines, *model.remote_taps]
                devices += model.fuses if isinstance(event, events.Stuck) else ()
                return "a remote device or unit", devices
            case _:
                return "an element, bus or unit", model.section_of

    def _begin(self, event: Event) -> None:
        self.pending -= 1
        self._record.note("event", event.element or "", _describe(event))
        if isinstance(event, events.Request):
            request = {
                "id": f"scenario-{self._agenda.now:.0f}-{next(self._requests)}",
                "action": event.action,
            }
            arguments = event.model_dump(include={"element", "closed", "by"}, exclude_none=True)
            self._telemetry.send("", "operator", request | arguments)
            return
        _, candidates = self._candidates(event)
        names = [event.element] if event.element in candidates else matching([event.element], candidates)
        if isinstance(event, events.Comms):
            self._hold(self._link.troubles, (event, set(names)), event)
        elif isinstance(event, events.LoadChange):
            self._flow.demand.rescale(names, event)
        elif isinstance(event, events.Shed):
            self._switchgear.shed(names, event.cause)
        else:
            for name in names:
                self._befall(name, event)
        self._flow.follow_event()
        self._switchgear.follow()

    def _befall(self, name: str, event: Event) -> None:
        truth = self._truth
        match event:
            case events.Fault():
                self._fault(name, event)
            case events.Repair():
                self._switchgear.repair(name)
                self._telemetry.outage(name, faulted=False)
            case events.Supply():
                _mark(truth.lost, name, not event.live)
                if event.for_s:
                    self.schedule(events.Supply(element=name, live=not event.live), event.for_s)
            case events.Stuck():
                self._hold(truth.stuck, name, event)
            case events.Slow():
                self._hold(self._devices.slow, (name, event.delay_s), event)
            case events.Trip() if name in truth.model.switches:
                self._switchgear.open(name, "overcurrent", event.lockout)
            case events.Trip():
                truth.units[name].stop()
                self._hold(truth.units[name].barred, event, event)
            case events.Tag():
                _mark(truth.tags, name, event.tagged)
                self._telemetry.outage(name, tagged=event.tagged)
            case events.HotLine():
                _mark(truth.hot_lines, name, event.on)
            case events.Clear():
                truth.clearances.pop(name, None)
            case events.Indicator():
                self._hold(self._switchgear.indicators.defects, (name, event), event)
            case events.Misreport():
                self._hold(self._telemetry.misreports, (name, event), event)
            case events.Local():
                _mark(truth.local, name, event.local)
            case events.Manual():
                self._switchgear.work_by_hand(name, event)

    def _fault(self, name: str, event: events.Fault) -> None:
        truth = self._truth
        self._telemetry.forget_repairs()
        if event.reported:
            self._telemetry.outage(name, faulted=True)
        if name in truth.units:
            truth.units[name].stop()
            if not event.passing and name not in truth.faults:
                truth.units[name].barred.append(name)
                truth.faults[name] = event
        elif truth.is_live(name) or not event.passing:
            truth.faults.setdefault(name, event)

    def _hold(self, among: list[Any], item: object, event: events.Lasting) -> None:
        """Keep an item in a list for as long as an event lasts."""

        def end() -> None:
            self.pending -= 1
            among.remove(item)
            self._switchgear.indicators.follow()

        among.append(item)
        if event.for_s is not None:
            self.pending += 1
            self._agenda.after(event.for_s, end)


def _mark(names: set[str], name: str, present: bool) -> None:
    if present:
        names.add(name)
    else:
        names.discard(name)


def _describe(event: Event) -> str:
    match event:
        case events.Fault():
            return "passing fault" if event.passing else "fault"
        case events.Supply():
            return "grid back" if event.live else "grid lost"
        case events.Tag():
            return "tagged" if event.tagged else "tag lifted"
        case events.HotLine():
            return "under a hot-line tag" if event.on else "hot-line tag lifted"
        case events.Shed():
            return "shed by order" if event.cause == "load_shed" else "shed on under-frequency"
        case events.Indicator():
            return f"indicator is {event.defect}"
        case events.Misreport():
            return f"misreports {event.point}"
        case events.Local():
            return "in local control" if event.local else "in remote control"
        case events.Manual():
            return "closed by hand" if event.closed else "opened by hand"
        case events.LoadChange():
            return f"demand is {event.scale:.0%} of the model's"
        case events.Request():
            return f"{event.action} requested by an operator"
        case _:
            return {"repair": "repaired", "comms": "link in trouble", "trip": "tripped"}.get(
                event.kind, event.kind
            )
