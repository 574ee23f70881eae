"""Replay a plan's JSON in OpenDSS, and list all that it breaks.

ssr plan SITE --fault line.l53 --json | python -m tests.reference.audit SITE --fault line.l53
"""

import argparse
import json
import sys

from tests.reference.circuit import Circuit, kind_of
from tests.reference.replay import SLACK_KW, Replay


def audit(site, plan, faults=(), start="normal"):
    """`site` is a path, a bundled case's name, or a `Circuit` to use again. Forecast steps are not judged."""
    circuit = site if isinstance(site, Circuit) else Circuit(site)
    plan = json.loads(plan) if isinstance(plan, str) else plan
    replay, found = Replay(circuit, faults, start), []
    for number, step in enumerate(plan["steps"], 1):
        if step.get("forecast"):
            break
        broken = [*replay.step(step["actions"], step["generators"]), *_misstated(replay, step)]
        found += [f"step {number}: {text}" for text in _once(broken)]
    else:
        found += [f"crew: {text}" for text in _once(_by_hand(replay, plan))]
    kwh = sum(step["restored_kw"] for step in plan["steps"]) * replay.step_min / 60
    if abs(kwh - plan["restored_kwh"]) > 0.05:
        found.append(f"restored_kwh is {plan['restored_kwh']}, but the steps add up to {kwh:.3f}")
    return found if plan["steps"] else ["the plan has no step"]


def _by_hand(replay, plan):
    """A crew's steps must be safe as they stand. The controller's own may follow, to restore the rest."""
    replay.by_hand = True
    running = plan["steps"][-1]["generators"] if plan["steps"] else ()
    return replay.step(plan["crew_actions"], running) if plan.get("crew_actions") else []


def _once(texts):
    """What one action breaks stays broken after the next: name it at the first."""
    first = {}
    for text in texts:
        first.setdefault(text.partition(": ")[2] if text.startswith("after ") else text, text)
    return first.values()


def _misstated(replay, step):
    circuit, state = replay.circuit, replay.state
    # A capacitor that is not ours may be off by its own control, so the plan may list it or not.
    automatic = {name for name in replay.served - circuit.switchable if kind_of(name) == "capacitor"}
    for key, said, true in (
        ("closed", set(step["closed"]), state.closed & circuit.switches),
        ("served", set(step["served"]) - automatic, replay.served - automatic),
        ("generators", set(step["generators"]), {*state.forming, *state.following}),
    ):
        if said != true:
            yield f"`{key}` differs from what the actions give, at {', '.join(sorted(said ^ true)[:4])}"
    kw = sum(circuit.load_kw.get(name, 0) for name in replay.served)
    if abs(kw - step["restored_kw"]) > SLACK_KW:
        yield f"`restored_kw` is {step['restored_kw']}, but the actions serve {kw:.3f}"
    if any(step["taps"].get(name) != tap for name, tap in state.taps.items()):
        yield f"`taps` is {step['taps']}, but the actions give {state.taps}"
    for name, said in step["generators"].items():
        if name in replay.output and replay.reading:
            true, mode = replay.output[name], "forming" if name in state.forming else "following"
            if said["mode"] != mode or said.get("voltage_pu") != state.forming.get(name):
                yield f"`generators` has {name} as {said}, but the actions give another mode or set-point"
            if "kw" in said and abs(complex(said["kw"], said["kvar"]) - true) > 0.5 + 0.002 * abs(true):
                yield f"`generators` has {name} at {said['kw']} kW, {said['kvar']} kvar; it gives {true:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site")
    parser.add_argument("plan", nargs="?", type=argparse.FileType(), default=sys.stdin)
    parser.add_argument("--fault", action="append", default=[])
    parser.add_argument("--start", choices=["normal", "blackout"], default="normal")
    given = parser.parse_args()
    found = audit(given.site, given.plan.read(), given.fault, given.start)
    print("\n".join(found) or "every step holds")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
