"""The simulated field. Commands and the time go in; messages come out. It does no I/O and reads no clock."""

from collections import Counter, deque
from functools import partial
from types import TracebackType
from typing import Self

from ssr.adapters.simulator.agenda import Agenda, Entry, Record
from ssr.adapters.simulator.commands import Devices
from ssr.adapters.simulator.dialects.choice import with_mapped_points
from ssr.adapters.simulator.flow import Flow
from ssr.adapters.simulator.link import Link, Message, Payload
from ssr.adapters.simulator.physics import Physics
from ssr.adapters.simulator.script import Script
from ssr.adapters.simulator.switchgear import Switchgear
from ssr.adapters.simulator.telemetry import Telemetry
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Unit
from ssr.config.errors import InputError
from ssr.config.field_events import Event
from ssr.config.scenario import Scenario
from ssr.config.site import Site

HEALTHY = Scenario(version=1, description="A healthy feeder, to which nothing happens")

BY_SWITCHING = ("loop", "sources_joined")


class Field:
    """Times are Unix seconds, and the scenario's count from `start`. The same input gives the same output."""

    def __init__(self, site: Site, scenario: Scenario = HEALTHY, start: float = 0.0) -> None:
        step_s, scenario = site.control.step_s, with_mapped_points(site, scenario)
        self._physics = physics = Physics(site)
        self.truth = truth = _opening_state(physics, scenario, start - step_s)
        self._agenda = agenda = Agenda(start)
        self._record = record = Record(agenda)
        self._link = link = Link(agenda, scenario.seed)
        self._telemetry = telemetry = Telemetry(truth, physics, link, agenda, scenario)
        if scenario.solar.forecast:
            telemetry.forecast = [[start + at_s, share] for at_s, share in scenario.solar.profile]
        switchgear = Switchgear(truth, agenda, record, scenario.protection, step_s, self._on_protection)
        self._switchgear = switchgear
        self._flow = flow = Flow(site, scenario, physics, truth, switchgear, agenda, record)
        operate_s = step_s / 60 if scenario.operate_s is None else scenario.operate_s
        self._devices = Devices(truth, switchgear, telemetry, agenda, record, operate_s, flow)
        self._script = Script(truth, switchgear, flow, self._devices, telemetry, link, agenda, record)
        if problems := list(self._script.problems(scenario)):
            self.close()
            raise InputError(*(f"{scenario.source}: {problem}" for problem in problems))
        for event in scenario.event:
            self._script.schedule(event, event.at_s)
        period_s = scenario.telemetry.period_s or min(step_s, site.control.stale_after / 3)
        agenda.every(period_s, telemetry.ask_all)
        agenda.every(scenario.telemetry.ami_period_s or 5 * period_s, telemetry.ask_meters)
        # Cold load, the sun and the units' stores change with no event to mark it.
        agenda.every(step_s / 2, lambda: None)
        self.poll()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        self._physics.close()

    @property
    def now(self) -> float:
        return self._agenda.now

    @property
    def next_due(self) -> float:
        """When `advance` next has something to do."""
        return self.now if self._link.delivered else self._agenda.next_due

    @property
    def violations(self) -> list[Entry]:
        return self._record.violations

    @property
    def caused(self) -> list[Entry]:
        """The violations that switching brought about, by command or by hand, and not the outage alone."""
        return [entry for entry in self._record.violations if entry.device or entry.kind in BY_SWITCHING]

    @property
    def strained(self) -> bool:
        """Whether a limit is broken now, however briefly."""
        return self._flow.strained

    @property
    def load_scale(self) -> dict[str, float]:
        """Each load's true size, as a multiple of the model's."""
        return dict(zip(self.truth.model.loads, self._flow.demand.scale.tolist(), strict=True))

    @property
    def indicating(self) -> set[str]:
        """The switches that have an indicator point."""
        return self._telemetry.indicating

    def amps(self, line: str) -> list[float]:
        """The true current in each of its phases."""
        return list(self._physics.terminal(line).amps.values()) if self.truth.is_live(line) else [0.0]

    @property
    def happenings(self) -> deque[Entry]:
        return self._record.happenings

    @property
    def outcomes(self) -> Counter[str]:
        return self._devices.outcomes

    @property
    def at_rest(self) -> bool:
        """Whether the scenario has run its course, with no unit starting and no relay timing."""
        starting = any(unit.starting for unit in self.truth.units.values())
        return not (self._script.pending or starting or self._flow.timing or self._switchgear.timing)

    def advance(self, now: float) -> list[Message]:
        """Run up to a time, and return the messages that have reached the broker since the last call."""
        self._run(now)
        messages, self._link.delivered = self._link.delivered, []
        return messages

    def receive(self, topic: str, payload: Payload, now: float) -> None:
        """Take `command/<device>`. What comes of it shows in `advance`."""
        self._run(now)
        device = topic.lower().removeprefix("command/")
        self._link.command(device, partial(self._devices.take, device, payload))

    def inject(self, event: Event, now: float) -> None:
        """Make an event happen now, whatever its `at_s`."""
        self._run(now)
        self._script.schedule(event, 0.0)
        self._run(now)

    def poll(self) -> None:
        """Have every device and meter report, as a master station does when it connects."""
        self._agenda.after(0.0, self._telemetry.ask_all)
        self._agenda.after(0.0, self._telemetry.ask_meters)

    def _run(self, now: float) -> None:
        agenda = self._agenda
        while agenda.next_due <= now:
            self._flow.meter(agenda.next_due)
            agenda.run_next()
            self._flow.update()
            self._telemetry.report()
        agenda.now = max(agenda.now, now)

    def _on_protection(self) -> None:
        """Each trip and reclose is reported, however soon the next one follows."""
        self._flow.follow_event()
        self._telemetry.report_switches()


def _opening_state(physics: Physics, scenario: Scenario, long_ago: float) -> Truth:
    model, normal = physics.model, scenario.start == "normal"
    units = {
        name: Unit(machine, physics.angles[name], machine.spec.soc)
        for name, machine in model.machines.items()
    }
    taps = {name: physics.tap(name) for name in model.regulators}
    opened = () if normal else (*model.switches, *model.breakers)
    truth = Truth(model, set(model.normally_closed).difference(opened), units, taps)
    for name, unit in units.items():
        if normal and unit.available and abs(unit.machine.normal_kva.real) > 1e-3 and truth.is_live(name):
            unit.mode, unit.set_point, unit.started_at = "following", unit.machine.normal_kva, long_ago
    return truth
