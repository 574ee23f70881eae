"""A load that keeps being shed is left off for longer each time."""

from dataclasses import replace

from tests.controller.bench import GRID, STEP_S, await_request, forged, islanded, offer


def shed(bench):
    await_request(bench)
    bench.answer(replace(forged("open load.c"), relief=("overload at gen",)))
    bench.run(2)
    return bench.now


def is_left_off(bench):
    await_request(bench)
    return "load.c" in bench.request.snapshot.locked


def steps_left_off(bench):
    shed_at = shed(bench)
    while is_left_off(bench):
        bench.answer(replace(forged(), waiting=True))
    steps = round((bench.now - shed_at) / STEP_S)
    offer(bench, "close load.c").run(2)
    assert bench.sent[-2:] == ["open load.c", "close load.c"]
    return steps


def test_the_wait_begins_at_the_second_shedding_and_doubles():
    bench = islanded()
    waits = [steps_left_off(bench) for _ in range(4)]
    assert [steps // 10 for steps in waits] == [0, 1, 2, 4]


def test_a_source_that_comes_back_ends_the_wait():
    bench = islanded()
    steps_left_off(bench)
    shed(bench)
    assert is_left_off(bench)
    bench.answer(forged())
    bench.set(GRID, live=True)
    assert not is_left_off(bench)
