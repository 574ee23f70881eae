"""Cases in virtual time, with the production core, planner and decoder, under the referee."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.acceptance.play import play
from tests.simulation.rig import Rig

QUIET_STEPS = 2


class Result(NamedTuple):
    failures: list
    story: str


def run_case(case, relays):
    """`relays` is one of `case.variants`."""
    with tempfile.TemporaryDirectory() as folder:
        site = case.load_site(Path(folder))
        with Rig(site, mode=case.mode, share_plans=True, **case.scenario_table(relays)) as rig:
            return Result(
                play(case, Stage(rig, lambda change: case.load_site(Path(folder), change))), rig.story()
            )


class Stage:
    def __init__(self, rig, edited_site):
        self._rig, self._edited_site = rig, edited_site
        self.field, self.truth, self.step_s = rig.field, rig.truth, rig.step_s
        self.struck_at = rig.now
        self.served = []

    @property
    def status(self):
        return self._rig.core and self._rig.status

    @property
    def plan(self):
        return self._rig.referee.plan or {}

    @property
    def commands(self):
        return [(command.ts, command.action.action, command.device) for command in self._rig.commands]

    @property
    def log(self):
        return "\n".join(json.dumps([log.event, log.fields]) for _, log in self._rig.logs)

    @property
    def breaches(self):
        return self._rig.referee.breaches

    @property
    def unforeseeable(self):
        return [harm.kind for harm in self._rig.referee.unforeseeable]

    @property
    def limits(self):
        return [entry.kind for entry in self._rig.referee.limits if entry.device]

    def strike(self, event):
        self._rig.strike(event)
        self.struck_at = self._rig.now

    def wait(self, seconds, until=None):
        return self._rig.run(seconds / self.step_s, lambda: self._look() or (until and until()))

    def settle(self, seconds):
        return self._rig.settle(seconds / self.step_s, QUIET_STEPS, self._look)

    def stop(self):
        self._rig.kill()

    def start(self, change):
        if change:
            self._rig.open_site(self._edited_site(change))
        self._rig.start()

    def link(self, up):
        self._rig.link(up)

    def ask(self, action, **arguments):
        answer = self._rig.ask(action, **arguments)
        return answer.ok, answer.text

    def _look(self):
        self.served.append((self._rig.now, self.truth.served_kw))
