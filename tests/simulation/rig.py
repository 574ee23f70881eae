"""Joins the core, the planner and the field as the daemon does, with no clock, broker or process."""

import json
import math
from collections import deque
from dataclasses import replace
from itertools import count

from ssr.adapters.mqtt.codecs import open_codec
from ssr.config.field_events import Manual
from ssr.config.scenario import Scenario
from ssr.controller import events
from ssr.controller.core import Core
from ssr.controller.outputs import Answer, Command, Log, PlanRequest, Publish, Save
from tests.simulation.planning import Planning, shared_planning
from tests.simulation.referee import Referee
from tests.simulation.witness import START

TICKS_PER_STEP = 8
REQUIRED = {"ts", "closed", "running", "available", "kw", "kvar", "live", "powered", "faulted", "tagged"}


def required_only(topic, payload):
    """As from a gateway that gives nothing optional: no indicator, mode, tap or output by phase."""
    kept = {key: sum(v) if isinstance(v, list) else v for key, v in payload.items() if key in REQUIRED}
    return payload if topic == "operator" else kept if len(kept) > 1 else None


class Rig:
    """`gateway` may change or drop each message from the field. The other keywords are the scenario's."""

    def __init__(self, site, *, mode="automatic", gateway=None, share_plans=False, **scenario):
        self._share_plans, self._planning = share_plans, None
        self.open_site(site)
        self.step_s = site.control.step_s
        self.referee = Referee(site, Scenario.model_validate({"version": 1, **scenario}), mode, gateway)
        self.witness = self.referee.witness
        self.field, self.truth = self.witness.field, self.witness.truth
        self._mode = mode
        self._solve_s = min(self.step_s / 20, 0.5)
        self.now = self._beat_at = START
        self.core = None
        self.linked = True
        self.die_after = None
        """How many more commands leave before the process is killed, with its last intents on disk."""
        self.told_demand = {}
        """Given to the planner in place of the controller's own estimates."""
        self.before_command = lambda command: None
        self.after_turn = lambda: None
        self.commands, self.logs = [], []
        self.served_kwh = 0.0
        self._runs, self._requests = count(1), count(1)
        self._solving, self._answers = deque(), {}
        self._saved = ""
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.field.close()
        self._close_site()

    def open_site(self, site):
        """The site file that the next `start` reads."""
        self._close_site()
        self._planning = shared_planning(site) if self._share_plans else Planning(site)
        self.feeder = self._planning.feeder
        self._codec = open_codec(self.feeder)

    def _close_site(self):
        if self._planning and not self._share_plans:
            self._planning.close()

    @property
    def view(self):
        return self.core.view(self.now)

    @property
    def memory(self):
        return json.loads(self._saved) if self._saved else None

    @property
    def status(self):
        return self.view.to_json()

    def active(self, kind):
        return {alarm.element for alarm in self.view.alarms if alarm.kind == kind}

    def sent(self, device=None):
        return [(c.action.action, c.device) for c in self.commands if device in (None, c.device)]

    def kill(self):
        self.core = self.die_after = None
        self._solving.clear()
        self.referee.deafen()

    def start(self):
        run = f"r{next(self._runs)}"
        self.core = Core(self.feeder, self.now, run=run, memory=self.memory, mode=self._mode)
        self._tell(events.BrokerLink(self.linked))

    def link(self, up):
        self.linked = up
        if not up:
            self.referee.deafen()
        self._tell(events.BrokerLink(up))

    def strike(self, event):
        """Make an event happen. The controller hears of it at the next turn."""
        self.witness.do("inject", [event], self.now)

    def inject(self, event):
        self.strike(event)
        self._turn()

    def poll(self):
        self.witness.do("poll")

    def crew_step(self, device, action):
        """A crew does what the plan asks, and an operator enters it. It is judged as a command would be."""
        self.witness.do("command", device, {"id": f"crew-{next(self._requests)}", "action": action})
        self.inject(Manual(element=device, closed=action == "close"))
        return self.ask("position", element=device, closed=action == "close")

    def ask(self, action, **arguments):
        request = events.Request(f"q{next(self._requests)}", self.now, action, **arguments)
        self._tell(request)
        answer = self._answers.pop(request.id)
        if answer.ok:
            self.referee.hear_request(action, arguments)
        return answer

    def hear(self, topic, payload):
        message = json.dumps(payload).encode()
        for event in self._codec.decode(self._codec.root + topic, message, False, self.now).events:
            self._tell(event)

    def run(self, steps, until=None):
        """Return whether `until` came true in that many steps."""
        end = self.now + steps * self.step_s
        while self.now < end:
            answer_at = self._solving[0][0] if self._solving else math.inf
            tick_at = self.now + self.step_s / TICKS_PER_STEP
            then = max(self.now, min(end, tick_at, answer_at, self.field.next_due))
            self.served_kwh += self.truth.served_kw * (then - self.now) / 3600
            self.now = then
            self._turn()
            if until and until():
                return True
        return False

    def settle(self, most=40, quiet=3, look=None):
        """Run until nothing has been switched for `quiet` steps. Return whether that came about."""
        began = self.now

        def calm():
            if look:
                look()
            moves = (c.ts for c in reversed(self.commands) if c.action.action != "dispatch")
            changes = (e.at for e in reversed(self.witness.happenings) if e.kind != "dispatch")
            rested = self.now >= max(began, next(changes, began), next(moves, began)) + quiet * self.step_s
            return rested and self.view.activity in ("watching", "awaiting_approval", "waiting")

        return self.run(most, calm)

    def _turn(self):
        for topic, payload in self.referee.advance(self.now, bool(self.core and self.linked)):
            self.hear(topic, payload)
        while self._solving and self._solving[0][0] <= self.now:
            self._tell(self._solving.popleft()[1])
        if self.now >= self._beat_at:
            self._beat_at += self.step_s
            self._tell(events.Interval())
        if self.core:
            self._carry_out(self.core.tick(self.now))
        self.after_turn()

    def _tell(self, event):
        if self.core:
            self._carry_out(self.core.handle(event, self.now))

    def _carry_out(self, outputs):
        for output in outputs:
            if self.core is None:
                return
            match output:
                case Save():
                    self._saved = json.dumps(output.memory, allow_nan=False)
                case Command():
                    self._send(output)
                case PlanRequest():
                    self._plan(output)
                case Publish():
                    self.referee.hear_plan(output.to_json())
                case Answer():
                    self._answers[output.id] = output
                case Log():
                    self.logs.append((self.now - START, output))

    def _plan(self, request):
        snapshot = (
            replace(request.snapshot, demand=self.told_demand) if self.told_demand else request.snapshot
        )
        self._solving.append(
            (self.now + self._solve_s, events.Planned(request.id, self._planning.plan(snapshot)))
        )

    def _send(self, command):
        if self.die_after == 0:
            self.kill()
        elif reason := self.core.objection(command, self.now):
            self._tell(events.Unsent(command.id, reason))
        else:
            assert f'"{command.id}"' in self._saved, f"{command.id} was not on disk before it left"
            self.commands.append(command)
            self.die_after = self.die_after and self.die_after - 1
            self.referee.hear_command(command.device, command.to_json(), self.now)
            self.before_command(command)
            if self.linked:
                self.witness.do("deliver", command.device, command.to_json(), self.now)

    def story(self):
        """The field's doings and the controller's log, in order of time."""
        lines = [(e.at - START, f"field  {e.element} {e.text}") for e in self.witness.happenings]
        lines += [(e.at - START, f"FIELD  {e.kind} {e.element} {e.text}") for e in self.field.violations]
        lines += [(at, f"core   {log.event} {json.dumps(log.fields)}") for at, log in self.logs]
        return "\n".join(f"{at:9.2f} {text}" for at, text in sorted(lines, key=lambda line: line[0]))
