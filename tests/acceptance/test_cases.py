"""Every case, in virtual time."""

import pytest

from tests.acceptance.case import load_cases
from tests.acceptance.virtual import run_case


@pytest.mark.parametrize("case", load_cases(), ids=lambda case: f"{case.group}: {case.name}")
def test_case(case):
    for relays in case.variants:
        failures = run_case(case, relays).failures
        assert not failures, f'{relays=}; for its story: python -m tests.acceptance "{case.name}"'
