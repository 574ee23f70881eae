"""What befalls the field and the controller in one seed."""

import heapq
from itertools import count

from ssr.config import field_events as events
from tests.simulation.witness import START

TROUBLE_STEPS = 10
"""All trouble begins and ends within this many steps. Faults, tags and crews stay until they are seen to."""
PLAIN_SHARE = 0.25


class Trouble:
    """Some of it comes at a set time. The rest lies in wait for a command, and strikes as that leaves."""

    def __init__(self, rng, rig, bare):
        self._rng, self._rig, self._model = rng, rig, rig.truth.model
        self._scenario, self._control = rig.witness.scenario, rig.feeder.site.control
        self._blackout = self._scenario.start == "blackout"
        self._timeout_s = self._control.command_timeout
        self._span_s = TROUBLE_STEPS * max(rig.step_s, self._timeout_s)
        self._first = rig.now + (0 if self._blackout else max(2 * rig.step_s, 6.0))
        self._end = self._first + self._span_s
        self._places = [f"bus.{bus}" for bus in self._model.buses if not bus.startswith("grid")]
        self._outages = (
            6 * [self._fault] + 3 * [self._lose_grid] + [self._station_fault, self._shed, self._crew]
        )
        self._mild = [self._load, self._tag, *([] if bare else [self._local])]
        self._mild += [self._hot_line] * ("hot_line" in self._scenario.telemetry.relay_points)
        self._any = [*self._mild, self._fault, self._passing_fault, self._lose_grid, self._crew, self._shed]
        self._any += 2 * [self._stuck, self._slow, self._comms, self._crash]
        self._any += [self._lose_broker, self._clock, self._indicator]
        self._any += [self._unit_trip] * bool(self._model.machines)
        self._agenda, self._order, self._ambushes = [], count(), {}
        self._target = None
        self.is_plain = rng.random() < PLAIN_SHARE and not bare
        """There is one outage, and sound evidence of it, so it must be restored with no operator."""
        self.kinds, self.told = set(), []

    def befall(self):
        rng, rig = self._rng, self._rig
        if self._blackout:
            self._fault(reported=True)
        else:
            self._at(self._first, rng.choice(self._outages))
        kinds = self._mild if self.is_plain else self._any
        if not self.is_plain and not self._blackout and rng.random() < 0.3:
            self._at(
                self._first / 2 + rig.now / 2, rng.choice((self._crew, self._indicator, self._old_indicator))
            )
        for _ in range(rng.randint(1, 4)):
            self._at(self._first - rig.step_s + self._span_s * 0.7 * rng.random() ** 2, rng.choice(kinds))
        self._ambushes = {rng.randint(0, 7): rng.choice(kinds) for _ in range(rng.randint(1, 4))}
        rig.before_command = self._ambush
        while rig.now < self._end or self._agenda:
            rig.run((self._end - rig.now) / rig.step_s, self._is_due)
            if self._agenda and (self._is_due() or rig.now >= self._end):
                heapq.heappop(self._agenda)[2]()
        self._ambushes.clear()
        rig.run(TROUBLE_STEPS + 120 / rig.step_s, lambda: rig.field.at_rest)
        self.is_plain &= self._left_sound_evidence()

    def _left_sound_evidence(self):
        """The rules hold a section on less than this, and a generator may widen a zone."""
        rig, truth, points = self._rig, self._rig.truth, self._scenario.telemetry.relay_points
        needs_a_cause = self._scenario.protection.loss_of_voltage or "station_fault" in self.kinds
        guarded = (truth.tags | truth.hot_lines) & self._model.normally_closed & self._model.switches.keys()
        doubts = (
            needs_a_cause and "trip_cause" not in points,
            self._model.uncontrolled and "fault_direction" not in points,
            guarded - truth.closed,
            truth.open_poles,
            rig.referee.unforeseeable,
            # More load may trip an island's unit, which is given up the second time.
            "load" in self.kinds and any(entry.kind == "start" for entry in rig.witness.happenings),
        )
        return not any(doubts)

    def _is_due(self):
        return self._agenda and self._agenda[0][0] <= self._rig.now

    def _at(self, at, task):
        heapq.heappush(self._agenda, (at, next(self._order), task))

    def _ambush(self, command):
        if self._rig.now < self._end - 1 and (
            strike := self._ambushes.pop(len(self._rig.commands) - 1, None)
        ):
            self._target = command.device
            strike()
            self._target = None

    def _strike(self, event):
        self._note(event.kind, event.model_dump_json(exclude_defaults=True))
        self._rig.strike(event)

    def _note(self, kind, text=""):
        self.kinds.add(kind)
        self.told.append(f"{self._rig.now - START:9.2f} {kind} {text}")

    def _while(self):
        return max(self._end - self._rig.now, 1.0) * self._rng.uniform(0.05, 1)

    def _device(self):
        model = self._model
        devices = [*model.switches, *model.switches, *model.machines, *model.breakers[:2]]
        return self._target or self._rng.choice(devices)

    def _fault(self, reported=False):
        element = self._rng.choice(self._places[: self._rng.choice((3, None))])
        rng, island = self._rng, self._rig.truth.islands.get(self._model.section_of[element])
        fault = {"element": element, "reported": reported or rng.random() < 0.3}
        if self._scenario.protection.single_phase:
            fault["phase"] = rng.choice((None, 1, 2, 3))
        if island and rng.random() < 0.1:
            path = island.path_to(self._model.section_of[element])
            fault |= {
                "recloses": 0,
                "also_trips": [name for name in path[:1] if name in self._model.switches],
            }
        self._strike(events.Fault(**fault))

    def _station_fault(self):
        self.kinds.add("station_fault")
        self._strike(events.Fault(element="bus.grid", reported=self._rng.random() < 0.3))

    def _passing_fault(self):
        self._strike(events.Fault(element=self._rng.choice(self._places), passing=True))

    def _shed(self):
        """Several breakers at once, or one switch, or an order that the substation reports."""
        rng, model = self._rng, self._model
        stations = {model.section_of[name] for name in model.substations}
        heads = [name for name, switch in model.switches.items() if switch.ends[0] in stations]
        elements = [f"line.s[{''.join(name[-1] for name in heads)}]"] * (len(heads) > 1) * 2 + [
            rng.choice(heads)
        ]
        if "load_shed" in self._scenario.telemetry.relay_points:
            elements += 2 * model.substations
        self._strike(
            events.Shed(element=rng.choice(elements), cause=rng.choice(("under_frequency", "load_shed")))
        )

    def _indicator(self):
        rng, element = self._rng, self._rng.choice(list(self._model.switches))
        defect, delay_s = (
            rng.choice(("latched", "late", "late", "missing")),
            self._control.gather * rng.uniform(0.1, 1.1),
        )
        self._strike(events.Indicator(element=element, defect=defect, delay_s=delay_s, for_s=self._while()))

    def _old_indicator(self):
        """Left lit by a passing fault."""
        self._strike(events.Indicator(element="line.s?", defect="latched", for_s=self._while()))
        self._passing_fault()

    def _hot_line(self):
        self._strike(events.HotLine(element=self._rng.choice(list(self._model.switches))))

    def _clock(self):
        offset_s = self._rng.choice((-3600, -3600, -3 * self._timeout_s, 3600))
        self.kinds.add("clock")
        self._strike(events.Comms(element=self._device(), clock_offset_s=offset_s, for_s=self._while()))

    def _lose_grid(self):
        element = self._rng.choice(("*", *self._model.substations))
        self._strike(events.Supply(element=element, live=False))
        if self._rng.random() < 0.3:
            self._at(
                self._rig.now + self._while(), lambda: self._strike(events.Supply(element=element, live=True))
            )

    def _stuck(self):
        self._strike(events.Stuck(element=self._device(), for_s=self._while()))

    def _slow(self):
        element = self._rng.choice((self._device(), self._device(), "line.*"))
        delay_s = self._timeout_s * self._rng.uniform(0.2, 2.8)
        self._strike(events.Slow(element=element, delay_s=delay_s, for_s=self._while()))

    def _comms(self):
        rng, timeout_s = self._rng, self._timeout_s
        ways = (
            {"lost": rng.uniform(0.1, 0.5)},
            {"lost": 1.0},
            {"delay_s": timeout_s * rng.random(), "jitter_s": timeout_s * rng.random(), "repeated": 0.3},
            {"quality": rng.choice(("bad", "stale"))},
        )
        element = rng.choice(("*", self._device(), self._device()))
        affects = rng.choice(("reports", "commands", "both"))
        self._strike(events.Comms(element=element, affects=affects, for_s=self._while(), **rng.choice(ways)))

    def _load(self):
        element = self._rng.choice(("*", *self._model.loads))
        self._strike(events.LoadChange(element=element, scale=self._rng.uniform(0.6, 1.3)))

    def _unit_trip(self):
        self._strike(events.Trip(element=self._rng.choice(list(self._model.machines)), for_s=self._while()))

    def _tag(self):
        self._strike(events.Tag(element=self._rng.choice((self._device(), self._rng.choice(self._places)))))

    def _crew(self):
        if closed := sorted(self._rig.truth.closed.intersection(self._model.switches) - {self._target}):
            element = self._rng.choice(closed)
            lockout = self._scenario.protection.reclosers == ("*",) and self._rng.random() < 0.5
            self._strike(events.Manual(element=element, closed=False, lockout=lockout, crew=True))

    def _local(self):
        self._strike(events.Local(element=self._device()))

    def _crash(self):
        """At once, or with an intent on disk whose command never leaves."""
        rig = self._rig
        self._note("crash")
        if self._rng.random() < 0.6:
            rig.kill()
        else:
            rig.die_after = self._rng.randint(0, 1)
        self._at(rig.now + self._while() / 3, lambda: (rig.kill(), rig.start()))

    def _lose_broker(self):
        self._note("broker")
        self._rig.link(False)
        self._at(self._rig.now + self._while() / 3, lambda: self._rig.link(True))
