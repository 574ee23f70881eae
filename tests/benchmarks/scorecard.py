"""Tables of figures, and an exit status that says whether every target was met."""

import sys
import time

from tests.reference.trials import Trial


class Scorecard:
    def __init__(self):
        self.missed = []

    def table(self, title, *columns):
        print(f"\n{title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    def expect(self, met, target):
        if not met:
            self.missed.append(target)

    def holds(self, name, found):
        self.missed += [f"{name}: {text}" for text in found[:3]]
        return "no" if found else "yes"

    def finish(self):
        sys.exit("\n".join(["\nmissed:", *self.missed]) if self.missed else 0)


def timed_trial(site):
    return Trial(site, time.perf_counter)


def worst_cycle(plan):
    return max((step.timing for step in plan.steps), key=lambda timing: timing.total_s)


def split_ms(timing):
    parts = (timing.build_s, timing.solve_s, timing.check_s)
    return f"{timing.total_s * 1e3:.0f} ({' + '.join(f'{part * 1e3:.0f}' for part in parts)})"
