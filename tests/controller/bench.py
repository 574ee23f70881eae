"""The core on a bench: devices that a test sets by hand, and plans that are real or forged.

grid - head - a - ab - b - bc - c - tie (open) - d - ad - a, with a unit at c and another at d if asked for.
"""

import json
import tempfile
from functools import cache
from itertools import count
from pathlib import Path

from ssr.adapters.sites import open_site
from ssr.config.site import Site
from ssr.controller import events
from ssr.controller.core import Core
from ssr.controller.outputs import Alarm, Answer, Command, Log, PlanRequest, Publish, Save
from ssr.formulation.plan import Action, Plan, Stage, Step, Timing
from ssr.formulation.planner import Planner

MODEL = """
New Circuit.ring bus1=grid basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000
New Line.head bus1=grid bus2=a switch=yes
New Line.ab bus1=a bus2=b switch=yes
New Line.bc bus1=b bus2=c switch=yes
New Line.ad bus1=a bus2=d switch=yes
New Line.tie bus1=c bus2=d switch=yes
New Load.a bus1=a kv=12.47 kw=100 kvar=0
New Load.b bus1=b kv=12.47 kw=200 kvar=0
New Load.c bus1=c kv=12.47 kw=300 kvar=0
New Load.d bus1=d kv=12.47 kw=400 kvar=0
Open Line.tie 1
Set VoltageBases=[12.47]
CalcVoltageBases
"""
GRID = "vsource.source"
UNITS = [
    {"name": "gen", "bus": "c", "black_start": True, "p_kw": [0, 650], "q_kvar": [-200, 200]},
    {"name": "aux", "bus": "d", "black_start": True, "p_kw": [0, 450], "q_kvar": [-200, 200]},
]
STEP_S, TIMEOUT_S, SETTLE_S, STALE_S = 10.0, 5.0, 5.0, 30.0
TICK_S = 0.5
START = 1_800_000_000.0


@cache
def _opened(keys):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ring.dss"
        site = {"version": 1, "name": "ring"} | json.loads(keys)
        path.write_text(MODEL.replace("Open Line.tie", site.pop("model", "") + "\nOpen Line.tie"))
        site["feeder"] = {"model": path, "switchable_loads": ["load.*"]} | site.get("feeder", {})
        site["control"] = {"step_s": STEP_S, "horizon": 2} | site.get("control", {})
        feeder, flow = open_site(Site.model_validate(site))
    return feeder, Planner(feeder, flow, timer=lambda: 0.0)


def forged(*actions, verified=True, interrupted=()):
    """A plan that no planner made. Each action is "verb device", with a mode after a start."""
    made = []
    for text in actions:
        verb, device, *mode = text.split()
        stage = Stage.OPEN if verb in ("open", "stop") else Stage.ENERGISE
        made.append(Action(device, verb, stage, *mode))
    step = Step(tuple(made), (), (), 0.0, {}, {}, {}, verified, interrupted=interrupted)
    return Plan("ring", "optimal", 0.0, STEP_S, (step,), (), Timing())


class Bench:
    """Devices obey at once and report every few seconds, unless `stuck` or `silent`."""

    def __init__(self, mode="automatic", indicators=True, listen=True, **site):
        self.edit(**site)
        extras = {"fault_seen": False, "lockout": False} if indicators else {}
        self.devices = {
            **{name: {"closed": name != "line.tie", **extras} for name in self.feeder.switches},
            **{name: {"closed": True} for name in sorted(self.feeder.switchable)},
            **{name: {"running": False, "available": True} for name in self.feeder.units},
            GRID: {"live": True},
        }
        self.stuck, self.silent = set(), set()
        self.answering = True
        """Whether the real planner answers. If not, the test does, with `answer`."""
        self.outputs, self.memory, self.now = [], None, START
        self._ids, self._mode, self._due = count(1), mode, []
        self.restart()
        if listen:
            self.run(6)

    def edit(self, **site):
        """The site file, for the next start. `model` is added to the model, and `feeder` to its table."""
        self.feeder, self._planner = _opened(json.dumps(site))

    def restart(self, mode=None):
        self._due.clear()
        run = f"r{next(self._ids)}"
        self.core = Core(self.feeder, self.now, run=run, memory=self.memory, mode=mode or self._mode)
        self.tell(events.BrokerLink(True))
        self._poll_at = self._beat_at = self.now

    def set(self, device, **points):
        self.devices[device] |= points
        if device not in self.silent:
            self.tell(events.Report(device, self.now, **self.devices[device]))

    def lock_out(self, switch, *seen):
        for name in seen:
            self.set(name, fault_seen=True)
        self.set(switch, closed=False, lockout=True)
        for name in self.feeder.switches:
            self.set(name)

    def fault_in_b(self):
        self.lock_out("line.ab", "line.head", "line.ab")

    def isolated_fault_in_b(self):
        """Both of b's switches are open, c is dead and not held, and the next plan is the test's to give."""
        self.answering = False
        self.fault_in_b()
        offer(self, "open line.bc")
        return self

    def outage(self, element, **what):
        self.tell(events.Outage(element, self.now, **what))

    def ask(self, action, **arguments):
        self.tell(events.Request(f"q{next(self._ids)}", self.now, action, **arguments))
        return self.all(Answer)[-1]

    def answer(self, plan):
        self.tell(events.Planned(self.request.id, plan))
        self.tick()

    def tell(self, event):
        self._take(self.core.handle(event, self.now))

    def tick(self):
        self._take(self.core.tick(self.now))

    def run(self, seconds, until=None):
        end = self.now + seconds
        while self.now < end and not (until and until()):
            self.now += TICK_S
            due, self._due = self._due, []
            for output in due:
                self._carry_out(output)
            if self.now >= self._poll_at:
                self._poll_at += 4
                for device in self.devices:
                    self.set(device)
            if self.now >= self._beat_at:
                self._beat_at += STEP_S
                self.tell(events.Interval())
            self.tick()

    def _take(self, outputs):
        self.outputs += outputs
        for output in outputs:
            if isinstance(output, Save):
                self.memory = json.loads(json.dumps(output.memory))
            elif isinstance(output, Command) or (isinstance(output, PlanRequest) and self.answering):
                self._due.append(output)

    def _carry_out(self, output):
        if isinstance(output, PlanRequest):
            self.tell(events.Planned(output.id, self._planner.plan(output.snapshot, deadline_s=600)))
        elif output.device not in self.stuck:
            action = output.action
            if action.action == "close" and "lockout" in self.devices[action.device]:
                self.set(action.device, closed=True, lockout=False)
            elif action.action in ("open", "close"):
                self.set(action.device, closed=action.action == "close")
            else:
                self.set(action.device, running=action.action != "stop")

    def all(self, kind):
        return [output for output in self.outputs if isinstance(output, kind)]

    def logged(self, event):
        return [log.fields for log in self.all(Log) if log.event == event]

    def active(self, kind):
        return {alarm.element for alarm in self.view.alarms if alarm.kind == kind}

    def history(self, kind):
        return [(alarm.element, alarm.raised) for alarm in self.all(Alarm) if alarm.kind == kind]

    @property
    def sent(self):
        return [f"{command.action.action} {command.device}" for command in self.all(Command)]

    @property
    def request(self):
        return self.all(PlanRequest)[-1]

    @property
    def plan_id(self):
        return self.all(Publish)[-1].id

    @property
    def view(self):
        return self.core.view(self.now)


def islanded():
    """The grid is lost, and `gen` carries c alone."""
    bench = Bench(generator=UNITS)
    bench.answering = False
    bench.set(GRID, live=False)
    offer(bench, "open line.bc", "open line.head", "open line.ad", "start gen forming")
    bench.run(2)
    return bench


def await_request(bench):
    asked = len(bench.logged("plan.ready"))
    bench.run(90, lambda: len(bench.all(PlanRequest)) > asked)


def offer(bench, *actions, **step):
    await_request(bench)
    bench.answer(forged(*actions, **step))
    return bench
