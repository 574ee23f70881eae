"""A quick subset of the seeds. What a seed has found is kept as a case in `tests/acceptance`."""

import os
import subprocess
import sys

import pytest

from tests.needs import ROOT
from tests.simulation.seeds import run_seed


@pytest.mark.parametrize("seed", range(0, 160, 10))
def test_no_unsafe_command_and_no_stall(seed):
    outcome = run_seed(seed)
    assert not outcome.unsafe + outcome.stalls, f"replay with: python -m tests.simulation.seeds {seed}"


@pytest.mark.slow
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
