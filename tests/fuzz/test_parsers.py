"""The fuzzers' checks on seeded mutations, which need no atheris."""

import importlib
import random

import pytest

from tests.fuzz.__main__ import PARSERS


def mutated(draw, target):
    data = draw.choice(target.SEEDS)
    for _ in range(draw.randint(1, 3)):
        at, other = draw.randrange(len(data) + 1), draw.choice(target.SEEDS)
        start = draw.randrange(len(other))
        patch = draw.choice([b"", draw.randbytes(1), draw.choice(target.WORDS), other[start : start + 12]])
        data = data[:at] + patch + data[at + draw.choice([0, 1, len(patch), 5]) :]
    return data


@pytest.mark.parametrize("name", PARSERS)
def test_no_mutation_of_a_sound_input_crashes_its_parser(name, tmp_path):
    target = importlib.import_module(f"tests.fuzz.{name}")
    check, draw = target.checker(tmp_path), random.Random(0)
    for data in [*target.SEEDS, *(mutated(draw, target) for _ in range(400))]:
        check(data)
