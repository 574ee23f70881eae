"""The field trial through `ssr run` on Mosquitto, with the cases side by side."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.acceptance.case import load_cases
from tests.acceptance.live import field_loop, run_live
from tests.broker import Mosquitto

CASES = [case for case in load_cases() if case.group == "field-trial"]
AT_ONCE = 8


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """With none of the relays' further points, which is the harder way."""
    with (
        Mosquitto(tmp_path_factory.mktemp("broker")) as broker,
        field_loop() as loop,
        ThreadPoolExecutor(AT_ONCE) as pool,
    ):
        longest_first = sorted(CASES, key=lambda case: -len(case.steps))
        yield {
            case.name: pool.submit(run_live, case, False, tmp_path_factory.mktemp("site"), broker, loop)
            for case in longest_first
        }


@pytest.mark.slow
@pytest.mark.parametrize("name", [case.name for case in CASES])
def test_case(runs, name):
    assert not runs[name].result()
