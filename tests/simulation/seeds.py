"""One seed: trouble, then the check of what is restored, then repairs and the return to normal.

`python -m tests.simulation.seeds SEED` replays a seed and prints its story.
"""

import random
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.simulation.control_room import mend, patrol, switch_by_hand
from tests.simulation.feeders import least_fault_amps, seeded_site
from tests.simulation.progress import left_dark
from tests.simulation.rig import Rig, required_only
from tests.simulation.trouble import Trouble

MOST_STEPS = 60
SEEDS_A_SITE = 10
"""Neighbouring seeds share a site, and so the plans of any states that they share."""
RELAY_POINTS = ("trip_cause", "fault_direction", "hot_line", "closed_by_phase", "load_shed")


@dataclass
class Outcome:
    unsafe: list
    stalls: list
    commands: int
    unforeseeable: list
    limits: list
    """Those that commands broke."""
    covered: set
    story: str


def run_seed(seed):
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        site = seeded_site(random.Random(f"site {seed // SEEDS_A_SITE}"), Path(folder))
        bare, settings = rng.random() < 0.08, _settings(rng, site)
        if bare:
            settings["telemetry"] = {"fault_indicators": False, "ami": site.demand.telemetry}
        gateway = required_only if bare else None
        with Rig(site, gateway=gateway, share_plans=True, seed=seed, **settings) as rig:
            return _play(rig, Trouble(rng, rig, bare), f"{bare=} {settings}")


def _settings(rng, site):
    """How this field is equipped."""
    step_s, some = site.control.step_s, lambda: f"line.?[{''.join(rng.sample('012', 2))}{rng.randint(3, 8)}]"
    reclose_s = rng.choice((None, None, [step_s / 20, min(step_s, 15)], min(2 * step_s, 40)))
    return {
        "start": "blackout" if rng.random() < 0.1 else "normal",
        "telemetry": {
            "fault_indicators": rng.choice((True, True, True, True, [some()], False)),
            "relay_points": rng.choice(((), (), RELAY_POINTS, RELAY_POINTS, rng.sample(RELAY_POINTS, 2))),
            "flows": ["*"] if rng.random() < 0.1 else [],
            "ami": site.demand.telemetry or rng.random() < 0.1,
        },
        "protection": {
            "reclosers": rng.choice((["*"], [])),
            "recloses": rng.randint(0, 2),
            "reclose_s": reclose_s,
            "single_phase": ["*"] if rng.random() < 0.1 else [],
            "differential": ["bus.grid"] if rng.random() < 0.5 else [],
            "loss_of_voltage": rng.choice([[]] * 8 + [["line.s?"], [some()]]),
            "latched_targets": rng.random() < 0.2,
            "generators_feed_faults": True,
        },
    }


def _play(rig, trouble, settings):
    site, blind = rig.feeder.site, {}
    rig.after_turn = lambda: blind.update(_out_of_reach(rig)) if site.relay else None
    trouble.befall()
    control = site.control
    quiet = (control.stale_after + 2 * control.command_timeout) / rig.step_s + 1
    stalls = [] if rig.settle(MOST_STEPS, quiet) else [f"it never comes to rest: {rig.status['detail']}"]
    if not stalls and trouble.is_plain:
        stalls = [f"with no operator, {text}" for text in left_dark(rig, unaided=True)]
    if not stalls and any(left_dark(rig, unaided=False)):
        stalls = patrol(rig)
    if not stalls:
        switch_by_hand(rig)
        stalls = mend(rig)
    covered = {*trouble.kinds, *(unit.kind for unit in site.generator)}
    options = {"cold_load": site.cold_load, "relay": site.relay, "live_transfers": control.live_transfers}
    options |= {"manual_switch": site.feeder.manual_switches, "dead_break": site.feeder.dead_break_switches}
    covered |= {name for name, on in options.items() if on}
    head = [site.model_dump_json(exclude_defaults=True, exclude={"feeder": {"model"}}), settings]
    buses = {rig.truth.section_of(f"bus.{bus}"): bus for bus in rig.truth.model.buses}
    head += [
        ", ".join(f"{n}: {buses[k.ends[0]]}-{buses[k.ends[1]]}" for n, k in rig.truth.model.links.items())
    ]
    referee, story = rig.referee, "\n".join([*head, *trouble.told, rig.story()])
    limits = [entry for entry in referee.limits if entry.device]
    unsafe = [*referee.breaches, *blind]
    return Outcome(unsafe, stalls, len(rig.commands), referee.unforeseeable, limits, covered, story)


def _out_of_reach(rig):
    """Live sections in which the nearest relay would not see a fault, by a calculation of our own."""
    truth, ratio = rig.truth, rig.feeder.site.limits.relay_reach
    for section, island in truth.islands.items():
        path = island.path_to(section)
        relays = [name for name in path if name in truth.model.pickups_a]
        guarded = relays and island.sources[0] not in truth.units
        if guarded and least_fault_amps(len(path)) < 0.99 * ratio * truth.model.pickups_a[relays[-1]]:
            yield f"what {path[-1]} feeds is beyond the reach of the relay at {relays[-1]}", None


if __name__ == "__main__":
    outcome = run_seed(int(sys.argv[1]))
    print(outcome.story, *outcome.unsafe, *outcome.stalls, sep="\n")
    sys.exit(bool(outcome.unsafe or outcome.stalls))
