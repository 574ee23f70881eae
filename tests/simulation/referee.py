"""Judges the commands, by the field's truth and by the messages that were sent. It never sees the core.

Every harm is counted. One is set apart only if the same record, played on a field with no hazard there,
gives the controller the very same reports up to the moment at which its command left.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from ssr.config import field_events as events
from tests.simulation.lookalikes import lookalikes
from tests.simulation.witness import SWITCHING, Witness

ANALOG = {"ts", "amps", "kw", "kvar", "voltage_pu", "soc"}


@dataclass(frozen=True)
class Unforeseeable:
    kind: str
    element: str
    why: str
    meters_differ: bool
    """Only customers' meters could have told, and the operating rules let them decide no switching."""


class Referee:
    def __init__(self, site, scenario, mode, gateway=None):
        self.witness = Witness(site, scenario, gateway)
        self._field, self._truth = self.witness.field, self.witness.truth
        self._control, self._mode = site.control, mode
        self._breaches, self._unforeseeable, self._weighed = [], [], set()
        self._plans, self.plan, self._approved = {}, None, []
        self._reports = {}
        self._ids, self._step, self._pickups = set(), 0, {}

    @property
    def breaches(self):
        """Unsafe commands."""
        self._weigh()
        return self._breaches

    @property
    def unforeseeable(self):
        self._weigh()
        return self._unforeseeable

    @property
    def limits(self):
        return [entry for entry in self._field.violations if entry.kind not in SWITCHING]

    def deafen(self):
        """After a restart or a loss of the broker, the controller has no report of any device."""
        self._reports.clear()

    def advance(self, now, listening):
        """Run the field, and return what the controller hears of it."""
        heard = self.witness.do("advance", now, listening)
        for topic, payload in heard:
            if topic.startswith("scada/"):
                self._hear(topic.removeprefix("scada/"), payload, now)
        return heard

    def hear_plan(self, plan):
        self._plans[plan["id"]] = self.plan = plan

    def hear_request(self, action, arguments):
        """One that was answered with `ok`."""
        if action == "mode":
            self._mode, self._approved = arguments["mode"], []
        elif action == "approve":
            steps = self._plans[arguments["plan"]]["steps"]
            self._approved = [(one["device"], one["action"]) for step in steps for one in step["actions"]]
        elif action == "return":
            self.witness.do("ask_return")

    def hear_command(self, device, command, now):
        for text in (*self._procedure(device, command, now), *self._spacing(device, command)):
            self._breaches.append(f"{command['id']}: {command['action']} {device} {text}")
        self.witness.do("command", device, command)

    def _hear(self, device, report, now):
        jumps = any(isinstance(event, events.Comms) and event.clock_offset_s for event in self.witness.events)
        at = now if jumps else min(report["ts"], now)
        if at >= self._reports.get(device, (-math.inf,))[0]:
            self._reports[device] = at, report.get("quality", "good") == "good"

    def _procedure(self, device, command, now):
        action, first = command["action"], self.plan["steps"][0] if self.plan else None
        if not first or (device, action) not in [(one["device"], one["action"]) for one in first["actions"]]:
            yield "is not in the published plan"
        elif action not in ("open", "stop") and first["forecast"]:
            yield "has not passed the nonlinear check"
        if command["id"] in self._ids or command["step"] < self._step or command["expires"] < now:
            yield "is a replay, or late"
        at, good = self._reports.get(device, (-math.inf, False))
        if not good or now - at > self._control.stale_after + 1e-6:
            yield "operates a device that is stale"
        if self._mode == "off" or (self._mode == "advisory" and (device, action) not in self._approved):
            yield "has no approval"
        self._ids.add(command["id"])
        self._step = command["step"]

    def _spacing(self, device, command):
        """Pickups on one generator are a step apart."""
        truth = self._truth
        if command["action"] != "close" or not any(unit.mode == "forming" for unit in truth.units.values()):
            return
        after = replace(truth, closed=truth.closed | {device})
        for load in sorted(set(after.served).difference(truth.served))[:1]:
            source = after.islands[truth.section_of(load)].sources[0]
            if source in truth.units:
                sent = self._pickups.setdefault((source, truth.units[source].started_at), {})
                taken = [
                    c["ts"]
                    for name, c in sent.items()
                    if name in truth.closed and c["step"] != command["step"]
                ]
                if taken and command["ts"] < max(taken) + self._control.step_s - 1e-6:
                    yield f"picks up on {source} only {command['ts'] - max(taken):.2f} s after the last"
                sent[device] = command

    def _weigh(self):
        witness = self.witness
        for finding in witness.findings:
            if (key := (finding.kind, finding.element, finding.sent)) not in self._weighed:
                self._weighed.add(key)
                if excuse := _unforeseeable(witness, finding):
                    self._unforeseeable.append(excuse)
                else:
                    _, device, command, *_ = witness.record[finding.sent]
                    harm = f"{finding.kind} at {finding.element}: {finding.text}"
                    self._breaches.append(f"{command['id']}: {command['action']} {device}: {harm}")


def _unforeseeable(witness, finding):
    decided = _last_to_blame(witness, finding)
    reports, meters = (_changes(witness, decided, branches) for branches in (("scada", "oms"), ("ami",)))
    for why, changes in lookalikes(witness, finding):
        twin = witness.retold(changes, finding.found)
        if not _suffers(twin, finding) and _changes(twin, decided, ("scada", "oms")) == reports:
            return Unforeseeable(
                finding.kind, finding.element, why, _changes(twin, decided, ("ami",)) != meters
            )
    return None


def _last_to_blame(witness, finding):
    """A slow device's harm may have needed a later command too, which was given knowing more."""
    for place in range(finding.found, finding.sent, -1):
        is_command = witness.record[place][0] == "deliver"
        if is_command and not _suffers(witness.retold({}, finding.found, without=place), finding):
            return place
    return finding.sent


def _suffers(twin, finding):
    """Whether the same command does the same harm there."""
    return any(
        (other.kind, other.element, other.sent) == (finding.kind, finding.element, finding.sent)
        for other in twin.findings
    )


def _changes(witness, until, branches):
    """By topic, each change of state that was heard, with its time stamp."""
    changes = defaultdict(list)
    for place, topic, payload in witness.heard:
        if place <= until and topic.startswith(branches):
            state = {key: value for key, value in payload.items() if key not in ANALOG}
            if not changes[topic] or changes[topic][-1][1] != state:
                changes[topic].append((round(payload["ts"], 1), state))
    return changes
