"""`python -m tests.acceptance [WORDS]` runs the cases whose file or name has the words, or else all.

If that is one case, its story is printed.
"""

import sys

from tests.acceptance.case import load_cases
from tests.acceptance.virtual import run_case

words = " ".join(sys.argv[1:]).lower()
chosen = [case for case in load_cases() if words in f"{case.group}: {case.name}".lower()]
failed = set()
for case in chosen:
    for relays in case.variants:
        failures, story = run_case(case, relays)
        title = f"{case.group}: {case.name} ({'with' if relays else 'without'} relay points)"
        if len(chosen) == 1:
            print(f"== {title}\n{story}")
        if failures:
            failed.add(case.name)
            print(f"FAILED {title}", *failures, sep="\n    ", flush=True)
print(f"{len(chosen) - len(failed)} of {len(chosen)} cases pass")
sys.exit(bool(failed) or not chosen)
