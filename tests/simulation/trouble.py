"""What befalls the field and the controller in one seed."""

import heapq
from itertools import count

from ssr.config import field_events as events

TROUBLE_STEPS = 10
"""All trouble begins and ends within this many steps. Faults, tags and crews stay until they are seen to."""


class Trouble:
    """Some of it comes at a set time. The rest lies in wait for a command, and strikes as that leaves."""

    def __init__(self, rng, rig, blackout, bare):
        self._rng, self._rig, self._model, self._blackout = rng, rig, rig.truth.model, blackout
        self._timeout_s = rig.feeder.site.control.command_timeout
        self._span_s = TROUBLE_STEPS * max(rig.step_s, self._timeout_s)
        self._first = rig.now + (0 if blackout else max(2 * rig.step_s, 6.0))
        self._end = self._first + self._span_s
        self._places = [f"bus.{bus}" for bus in self._model.buses if not bus.startswith("grid")]
        self._kinds = [self._fault, self._passing_fault, self._lose_grid, self._load, self._tag, self._crew]
        self._kinds += 2 * [self._stuck, self._slow, self._comms, self._crash]
        self._kinds += [self._lose_broker, *[self._unit_trip] * bool(self._model.machines)]
        self._kinds += [] if bare else [self._local]
        self._agenda, self._order, self._ambushes = [], count(), {}
        self._target = None
        self.befallen = []
        """The field's events, and the names of the controller's mishaps."""

    def befall(self):
        rng, rig = self._rng, self._rig
        if self._blackout:
            self._fault(reported=True)
        else:
            self._at(self._first, rng.choice((self._fault, self._fault, self._lose_grid)))
        if rng.random() < 0.1:
            self._at(rng.uniform(rig.now, self._first), self._crew)
        for _ in range(rng.randint(1, 4)):
            at = self._first - rig.step_s + self._span_s * 0.7 * rng.random() ** 2
            self._at(at, rng.choice(self._kinds))
        self._ambushes = {rng.randint(0, 7): rng.choice(self._kinds) for _ in range(rng.randint(1, 4))}
        rig.before_command = self._ambush
        while rig.now < self._end or self._agenda:
            rig.run((self._end - rig.now) / rig.step_s, self._is_due)
            if self._agenda and (self._is_due() or rig.now >= self._end):
                heapq.heappop(self._agenda)[2]()
        self._ambushes.clear()
        rig.run(TROUBLE_STEPS, lambda: rig.field.at_rest)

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
        self.befallen.append(event.model_copy(update={"at_s": round(self._rig.now - self._first, 2)}))
        self._rig.field.inject(event, self._rig.now)
        self._rig.referee.watch()

    def _while(self):
        return max(self._end - self._rig.now, 1.0) * self._rng.uniform(0.05, 1)

    def _device(self):
        model = self._model
        devices = [*model.switches, *model.switches, *model.machines, *model.breakers[:2]]
        return self._target or self._rng.choice(devices)

    def _fault(self, reported=False):
        element = self._rng.choice(self._places[: self._rng.choice((3, None))])
        self._strike(events.Fault(element=element, reported=reported or self._rng.random() < 0.3))

    def _passing_fault(self):
        self._strike(events.Fault(element=self._rng.choice(self._places), passing=True))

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
        self._strike(
            events.UnitTrip(element=self._rng.choice(list(self._model.machines)), for_s=self._while())
        )

    def _tag(self):
        self._strike(events.Tag(element=self._rng.choice((self._device(), self._rng.choice(self._places)))))

    def _crew(self):
        if closed := sorted(self._rig.truth.closed.intersection(self._model.switches) - {self._target}):
            self._strike(events.Manual(element=self._rng.choice(closed), closed=False))

    def _local(self):
        self._strike(events.Local(element=self._device()))

    def _crash(self):
        """At once, or with an intent on disk whose command never leaves."""
        rig = self._rig
        self.befallen.append("crash")
        if self._rng.random() < 0.6:
            rig.kill()
        else:
            rig.die_after = self._rng.randint(0, 1)
        self._at(rig.now + self._while() / 3, lambda: (rig.kill(), rig.start()))

    def _lose_broker(self):
        self.befallen.append("broker")
        self._rig.link(False)
        self._at(self._rig.now + self._while() / 3, lambda: self._rig.link(True))
