"""Playing a case on a stage: the core in virtual time, or `ssr run` on a broker."""

import re

from ssr.config.field_events import by_kind
from tests.acceptance.outcome import shortfalls, spoken

HEALTHY_S = 5
"""The controller watches this long before the first step, unless the case starts from a blackout."""
LONGEST_S = 120
HARMLESS = {"unforeseeable": [], "limits": []}


def play(case, stage):
    """Return what went wrong."""
    failures = []
    if "event" not in case.scenario:
        stage.wait(HEALTHY_S)
    for number, step in enumerate(case.steps, 1):
        failures += [f"step {number}: {text}" for text in _take(step, stage)]
    if not stage.settle(LONGEST_S):
        failures.append("it never comes to rest")
    return [*stage.breaches, *failures, *shortfalls(stage, HARMLESS | case.expect)]


def _take(step, stage):
    match step:
        case {"kind": _}:
            stage.strike(by_kind(step))
        case {"wait": "rest"}:
            if not stage.settle(LONGEST_S):
                yield "it never comes to rest"
        case {"wait": seconds}:
            stage.wait(seconds)
        case {"until": command}:
            seen = len(stage.commands)

            def sent():
                return any(re.fullmatch(command, spoken(*one[1:])) for one in stage.commands[seen:])

            if not stage.wait(LONGEST_S, sent):
                yield f"{command} was never commanded"
        case {"controller": "stop"}:
            stage.stop()
        case {"controller": "start"}:
            stage.start(step.get("site"))
        case {"broker": "down" | "up" as state}:
            stage.link(state == "up")
        case {"ask": action, **arguments}:
            wanted = arguments.pop("ok", True)
            if action in ("approve", "reject"):
                arguments["plan"] = stage.status["plan"]
            ok, text = stage.ask(action, **arguments)
            if ok != wanted:
                yield f"{action} was {'taken' if ok else 'refused'}: {text}"
        case {"expect": expect}:
            yield from shortfalls(stage, expect)
        case _:
            raise ValueError(f"not a step: {step}")
