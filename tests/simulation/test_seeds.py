"""A quick subset of the seeds."""

import os
import subprocess
import sys

import pytest

from tests.needs import ROOT
from tests.simulation.seeds import run_seed

QUICK = range(16)
RARE = (1186, 1448, 1458, 1516, 1700, 1856, 1943, 1948, 1966, 2007, 2036, 2230, 2535, 3149, 3173, 3315)
RARE += (3388, 3485, 3575, 3647, 5856, 5861, 10208, 20605, 20788, 34503)
"""Coincidences that under one seed in a thousand meets, such as a trip under our own opening."""
RETURNS = (326, 532, 1107, 2263, 3681)
"""Islands whose forming unit would be overloaded if its followers were stopped first."""


@pytest.mark.parametrize("seed", RETURNS)
def test_a_return_overloads_no_unit(seed):
    assert "overload" not in {limit.kind for limit in run_seed(seed).limits}


@pytest.mark.parametrize("seed", [*QUICK, *RARE])
def test_no_unsafe_command_and_no_stall(seed):
    outcome = run_seed(seed)
    assert not outcome.unsafe + outcome.stalls, f"replay with: python -m tests.simulation.seeds {seed}"


def test_a_seed_replays_exactly_in_another_process():
    command = [sys.executable, "-m", "tests.simulation.seeds", "0"]
    replay = subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    outcome = run_seed(0)
    assert outcome.commands and replay.stdout == f"{outcome.story}\n"
