"""One seed: trouble, then the check of what is restored, then repairs and the return to normal.

`python -m tests.simulation.seeds SEED` replays a seed and prints its story.
"""

import random
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ssr.config import field_events as events
from tests.simulation.feeders import seeded_site
from tests.simulation.progress import left_dark, unfounded
from tests.simulation.rig import Rig, required_only
from tests.simulation.trouble import Trouble

MOST_STEPS = 60


@dataclass
class Outcome:
    unsafe: list
    stalls: list
    commands: int
    chance: Counter
    limits: list
    covered: set
    story: str


def run_seed(seed):
    rng = random.Random(seed)
    indicators, blackout = rng.random() < 0.8, rng.random() < 0.15
    bare = not indicators and rng.random() < 0.5
    with tempfile.TemporaryDirectory() as folder:
        site = seeded_site(rng, Path(folder))
        rig = Rig(
            site,
            gateway=required_only if bare else None,
            seed=seed,
            start="blackout" if blackout else "normal",
            telemetry={"fault_indicators": indicators, "ami": site.demand.telemetry or rng.random() < 0.2},
            protection={"reclosers": rng.choice((["*"], [])), "recloses": rng.randint(0, 2)},
        )
    with rig:
        trouble = Trouble(rng, rig, blackout, bare)
        trouble.befall()
        stalls = _rest(rig) or [*left_dark(rig, trouble), *(unfounded(rig, trouble) if indicators else ())]
        stalls = stalls or _mend(rig)
        covered = {getattr(what, "kind", what) for what in trouble.befallen}
        covered |= {unit.kind for unit in site.generator} | ({"cold_load"} if site.cold_load else set())
        head = [site.model_dump_json(exclude_defaults=True, exclude={"feeder"})]
        head += [f"{name} joins {switch.ends}" for name, switch in rig.truth.model.switches.items()]
        head += [f"{indicators=} {bare=} {blackout=}", *map(repr, trouble.befallen)]
        referee, story = rig.referee, "\n".join([*head, rig.story()])
        return Outcome(
            referee.breaches, stalls, len(rig.commands), referee.chance, referee.limits, covered, story
        )


def _rest(rig):
    control = rig.feeder.site.control
    quiet = (control.stale_after + 2 * control.command_timeout) / rig.step_s + 1
    return [] if rig.settle(MOST_STEPS, quiet) else [f"it never comes to rest: {rig.view.detail}"]


def _mend(rig):
    """Crews put everything right, and an operator does what the alarms ask, and no more."""
    truth = rig.truth
    for name in sorted(truth.faults):
        rig.inject(events.Repair(element=name))
    for name in sorted(truth.tags):
        rig.inject(events.Tag(element=name, tagged=False))
    for name in sorted(truth.local):
        rig.inject(events.Local(element=name, local=False))
    rig.inject(events.Supply(live=True))

    def mended():
        return truth.is_normal and truth.served_kw == truth.total_kw and not rig.view.alarms

    for steps in (2, 3, 5, 10, 20):
        if rig.run(steps, mended):
            return []
        for alarm in rig.view.alarms:
            rig.ask("release" if alarm.kind == "hold" else "reset", element=alarm.element)
        rig.ask("return")
    moved = sorted(truth.closed ^ truth.model.normally_closed)
    return [f"it does not return to normal: {moved}, {[(a.kind, a.element) for a in rig.view.alarms]}"]


if __name__ == "__main__":
    outcome = run_seed(int(sys.argv[1]))
    print(outcome.story, *outcome.unsafe, *outcome.stalls, sep="\n")
    sys.exit(bool(outcome.unsafe or outcome.stalls))
