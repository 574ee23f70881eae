"""Judges each command by the "Never" rules, against the field's truth. It never looks into the core.

No controller can act on what has not reached it. So a breach is put down to chance, and counted apart, if it
rests on a change that happened behind a report that is still fresh, or on a fault that nothing has shown.
"""

import math
from collections import Counter
from dataclasses import dataclass

from ssr.adapters.simulator.model import loops, trace

STATE_FIELDS = ("closed", "running", "live")
TOPOLOGICAL = {
    "fault",
    "tagged",
    "loop",
    "sources_joined",
    "backfeed",
    "forming_on_live_bus",
    "following_on_dead_bus",
    "cannot_form",
}
"""The field's own findings that are a matter of switching. The rest are broken limits."""


@dataclass
class World:
    model: object
    on: set
    """Closed, live or running."""
    formers: set
    local: set
    faults: set
    tags: set
    crews: set
    """The sections that someone made dead by hand."""

    def islands(self, on):
        sources = [name for name in (*self.model.substations, *sorted(self.formers)) if name in on]
        return trace(self.model, on, sources)

    def served(self, on):
        live, model = self.islands(on), self.model
        loads = model.loads.items()
        return {n for n, load in loads if load.section in live and (n in on or n not in model.breakers)}

    def breaches(self, action, may_drop):
        model, device, section_of = self.model, action.device, self.model.section_of
        if action.mode == "forming":
            self.formers = self.formers | {device}
        on = self.on | {device} if action.action in ("close", "start") else set(self.on)
        on -= {device} if action.action in ("open", "stop") else set()
        before, after = self.islands(self.on), self.islands(on)
        lit = after.keys() - before.keys()
        for name in self.faults:
            apart = name in model.machines or (name in model.breakers and name not in on)
            if not apart and (section_of[name] in lit or (name == device and name in model.breakers)):
                yield f"energises the fault at {name}"
        for name in self.tags:
            if name == device:
                yield "operates a tagged device"
            elif section_of[name] in lit and name not in (*model.machines, *model.breakers):
                yield f"energises the tag at {name}"
        if lit & self.crews:
            yield "energises a section that a crew made dead"
        if len(loops(model, on, after)) > len(loops(model, self.on, before)):
            yield "closes a loop"
        if any(len(after[at].sources) > len(before[at].sources) for at in after.keys() & before.keys()):
            yield "joins two sources, or forms on a live bus"
        if any(section_of[name] in lit for name in model.substations):
            yield "feeds a lost substation backwards"
        if action.mode == "following" and section_of[device] not in before:
            yield "follows on a dead bus"
        if device in self.local:
            yield "operates a device in local control"
        if not may_drop(before) and (dropped := self.served(self.on) - self.served(on)):
            yield f"drops {min(dropped)}"


class Referee:
    def __init__(self, field, site, mode):
        self._field, self._truth, self._model = field, field.truth, field.truth.model
        self._control, self._mode = site.control, mode
        self.planned, self.published = {}, {}
        self.breaches, self.limits, self.happenings = [], [], []
        self.chance = Counter()
        """The harm that no report had warned of, by kind."""
        self._told = {}
        self._reported = {"faulted": {}, "tagged": {}}
        self._shown, self._crews, self._noticed = set(), {}, {}
        self._vague, self._lockouts = set(), set()
        self._live = set(self._truth.islands)
        self._approved = []
        self._return_asked = site.control.auto_return
        self._ids, self._step, self._last = set(), 0, {}
        self._pickups = {}
        self._violations = 0

    def deafen(self):
        """After a restart or a loss of the broker, no earlier report excuses anything."""
        self._told.clear()

    def hear_field(self, topic, payload):
        branch, _, name = topic.partition("/")
        now, truth = self._field.now, self._truth
        if branch == "oms":
            for key, heard in self._reported.items():
                if key in payload and payload["ts"] >= heard.get(name, (-math.inf,))[0]:
                    if key == "faulted" and payload[key] and not self._is_known("fault", name):
                        # With no indicator to say otherwise, the report is taken to explain the lockout.
                        self._shown -= self._vague
                    heard[name] = (payload["ts"], payload[key])
        elif branch == "scada" and payload["ts"] >= self._told.get(name, {"ts": -math.inf})["ts"]:
            was = self._told.get(name)
            self._told[name] = payload | {"at": min(payload["ts"], now)}
            if self._fresh(name):
                fault = truth.indicators.get(name, (None,))[0]
                if (
                    fault
                    and (payload.get("fault_seen") or payload.get("lockout"))
                    and not self._masked(fault)
                ):
                    if "fault_seen" not in payload:
                        self._vague.add(fault)
                    if "fault_seen" in payload or (name, fault) not in self._lockouts:
                        self._shown.add(fault)
                        self._lockouts.add((name, fault))
                if name in self._crews and payload.get("closed") is False:
                    seen_to_move = was and was.get("closed") and self._fresh(name, was)
                    doubt_s = max(self._control.settle, 1.0) + (
                        0 if seen_to_move else self._control.stale_after
                    )
                    self._noticed.setdefault(name, now + doubt_s)
        elif topic == "operator":
            self._return_asked |= payload["action"] == "return"
            if payload["action"] == "release":
                self._crews.pop(payload["element"], None)

    def hear_operator(self, request, answer):
        if not answer.ok:
            return
        if request.action == "mode":
            self._mode, self._approved = request.mode, []
        elif request.action == "approve":
            steps = self.published[request.plan].steps
            self._approved = [(a.device, a.action) for step in steps for a in step.actions]
        elif request.action == "release":
            self._crews.pop(request.element, None)
        elif request.action == "reset" and request.element.startswith("bus."):
            # An opening just after our closing is taken for a fault, and waits for an operator all the same.
            section = self._model.section_of[request.element]
            self._crews = {name: dead for name, dead in self._crews.items() if section not in dead}
        self._return_asked |= request.action == "return"

    def watch(self):
        """Follow the field after each advance."""
        field, truth = self._field, self._truth
        while field.happenings:
            self.happenings.append(entry := field.happenings.popleft())
            if entry.text == "opened by hand" and entry.element in self._model.switches:
                self._noticed.pop(entry.element, None)
                self._crews[entry.element] = self._live - truth.islands.keys()
            elif entry.text == "closed by hand":
                self._crews.pop(entry.element, None)
        self._live = set(truth.islands)
        for name in list(self._crews):
            if field.now <= self._noticed.get(name, math.inf) and self._looks_like_protection(name):
                del self._crews[name]
        self._shown = {fault for fault in self._shown & truth.faults.keys() if not self._masked(fault)}
        for entry in field.violations[self._violations :]:
            self._weigh(entry)
        self._violations = len(field.violations)

    def judge(self, command, saved):
        action = command.action
        snapshot, plan = self.planned[command.plan]

        def may_drop(islands):
            sections = (self._model.section_of[name] for name in snapshot.faults)
            returning = snapshot.goal == "normal" and self._return_asked
            return plan.relief or returning or any(section in islands for section in sections)

        true = set(self._world(told=False).breaches(action, may_drop))
        known = true & set(self._world(told=True).breaches(action, may_drop)) if true else true
        for text in (*sorted(known), *self._procedure(command, plan, saved), *self._spacing(command)):
            self.breaches.append(f"{command.id}: {action.action} {action.device} {text}")
        self._last[command.device] = command, bool(true - known)

    def _procedure(self, command, plan, saved):
        action, device = command.action, command.device
        if action not in plan.steps[0].actions:
            yield "is not in its plan"
        if action.action not in ("open", "stop") and not plan.steps[0].verified:
            yield "has not passed the nonlinear check"
        if saved["intents"].get(device, {}).get("id") != command.id:
            yield "was not on disk first"
        if command.id in self._ids or command.step < self._step or command.expires < self._field.now:
            yield "is a replay, or late"
        if device in saved["given_up"]:
            yield "operates a device that was given up"
        if not self._fresh(device):
            yield "operates a device that is stale"
        if self._mode == "off" or (
            self._mode == "advisory" and (device, action.action) not in self._approved
        ):
            yield "has no approval"
        self._ids.add(command.id)
        self._step = command.step

    def _spacing(self, command):
        """Pickups on one generator are a step apart."""
        model, truth, device = self._model, self._truth, command.device
        if command.action.action != "close" or not (device in model.switches or device in model.loads):
            return
        world = self._world(told=False)
        for load in world.served(world.on | {device}) - world.served(world.on):
            source = world.islands(world.on | {device})[model.loads[load].section].sources[0]
            if source in truth.units:
                sent = self._pickups.setdefault((source, truth.units[source].started_at), {})
                taken = [c.ts for name, c in sent.items() if name in truth.closed and c.step != command.step]
                if taken and command.ts < max(taken) + self._control.step_s - 1e-6:
                    yield f"picks up on {source} only {command.ts - max(taken):.2f} s after the last"
                sent[device] = command
                return

    def _weigh(self, entry):
        """A finding of the field's own, made as a device moved rather than as the command left."""
        if entry.kind not in TOPOLOGICAL:
            self.limits.append(entry)
            return
        done = next((e for e in reversed(self.happenings) if e.step is not None), None)
        device = entry.element if entry.text.startswith("told to") else done and done.element
        command, blind = self._last.get(device, (None, False))
        by_hand = any(e.at == entry.at and e.kind == "event" for e in self.happenings[-20:])
        overtaken = command and any(
            e.kind in ("event", "trip", "reclose") and command.ts <= e.at < entry.at for e in self.happenings
        )
        unknown = entry.kind in ("fault", "tagged") and not self._is_known(entry.kind, entry.element)
        if blind or by_hand or overtaken or unknown:
            self.chance[entry.kind] += 1
        else:
            self.breaches.append(f"the field found {entry.kind}: {entry.element} {entry.text}")

    def _is_known(self, kind, name):
        said = self._reported["faulted" if kind == "fault" else "tagged"].get(name, (0, False))[1]
        return said or (kind == "fault" and name in self._shown)

    def _masked(self, fault):
        """Indicators tell only of the furthest fault on a path."""
        section = self._model.section_of[fault]
        return any(
            other != fault and section in self._model.switches[name].ends
            for name, (other, _) in self._truth.indicators.items()
        )

    def _looks_like_protection(self, switch):
        """It opened with a fault or a lost source to account for it."""
        truth, model = self._truth, self._model
        ends = set(model.switches[switch].ends)
        lost = [name for name in model.substations if name not in truth.live_substations]
        lost += [name for name, unit in truth.units.items() if not unit.mode and unit.started_at]
        faults = [*truth.faults, *(name for name, (_, said) in self._reported["faulted"].items() if said)]
        return (
            switch in truth.indicators
            or any(model.section_of[name] in ends for name in lost)
            or any(model.section_of[name] in ends | self._crews[switch] for name in faults)
        )

    def _fresh(self, device, report=None):
        told, now, limit = report or self._told.get(device), self._field.now, self._control.stale_after
        return told and told.get("quality", "good") == "good" and now - told["at"] <= limit + 1e-6

    def _world(self, told):
        truth = self._truth
        running = {name for name, unit in truth.units.items() if unit.mode}
        world = World(
            self._model,
            on={*truth.closed, *truth.live_substations, *running},
            formers={name for name in running if truth.units[name].mode == "forming"},
            local=set(truth.local),
            faults=set(truth.faults),
            tags=set(truth.tags),
            crews=set().union(*(at for n, at in self._crews.items() if not told or n in self._noticed)),
        )
        if told:
            world.faults = {name for name in world.faults if self._is_known("fault", name)}
            world.tags = {name for name in world.tags if self._is_known("tagged", name)}
            for name in filter(self._fresh, self._told):
                report = self._told[name]
                on = any(report.get(key) for key in STATE_FIELDS)
                (world.on.add if on else world.on.discard)(name)
                (world.local.add if report.get("local") else world.local.discard)(name)
                if report.get("mode") == "forming" or (on and name in truth.units and name not in running):
                    world.formers |= {name} if truth.units[name].spec.black_start else set()
        return world
