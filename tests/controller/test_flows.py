"""What the planner is told of measured flows, and reports that the flows contradict."""

import random
from dataclasses import replace

import pytest

from ssr.controller import events
from ssr.controller.outputs import PlanRequest
from tests.controller.bench import GRID, STEP_S, Bench, await_request, forged

AMPS = {"line.head": 46.0, "line.ab": 23.0, "line.bc": 14.0, "line.ad": 18.5, "line.tie": 0.0}


def flowing(*args, **site):
    bench = Bench(*args, **site)
    carry(bench, AMPS)
    bench.run(3 * STEP_S)
    return bench


def carry(bench, amps):
    for name, each in amps.items():
        bench.set(name, amps=(each,))


def trip(bench):
    """The fault's current is reported before the trip."""
    carry(bench, {"line.head": 2000.0, "line.ab": 2000.0})
    bench.run(0.5)
    for name, amps in {"line.head": 23.0, "line.ab": 0.0, "line.bc": 0.0}.items():
        bench.devices[name]["amps"] = (amps,)
    bench.fault_in_b()


def test_a_dark_zone_keeps_its_flow_from_before_the_fault_through_a_restart():
    bench = flowing("advisory")
    trip(bench)
    bench.run(10)
    bench.restart()
    bench.run(30)
    snapshot = bench.request.snapshot
    (before,) = snapshot.measured_before
    assert {name: flow.amps[0] for name, flow in before.flows.items()} == AMPS
    assert "line.ab" in before.closed and "line.ab" not in snapshot.measured.closed
    assert snapshot.measured.flows["line.head"].amps == (23.0,)


def test_the_flow_from_before_is_the_average_of_two_steps():
    bench = flowing("advisory")
    carry(bench, {"line.bc": 20.0})
    bench.run(STEP_S * 1.25)  # The last quarter of a step is left out.
    trip(bench)
    bench.run(10)
    assert bench.request.snapshot.measured_before[0].flows["line.bc"].amps[0] == pytest.approx(17, abs=0.5)


def test_a_reclosers_shots_are_not_demand():
    bench = flowing("advisory")
    for closed in (False, True):
        bench.set("line.ab", closed=closed, fault_seen=True, amps=(2000.0 * closed,))
        for name in bench.feeder.switches:
            bench.set(name)
        bench.run(4)
    trip(bench)
    bench.run(10)
    assert {each.flows["line.ab"].amps for each in bench.request.snapshot.measured_before} == {(23.0,)}


def test_with_scada_off_the_planner_is_given_no_flows():
    bench = flowing(demand={"scada": False})
    trip(bench)
    bench.run(30)
    assert {(r.snapshot.measured, r.snapshot.measured_before) for r in bench.all(PlanRequest)} == {(None, ())}


def test_noise_makes_no_new_plan_and_a_real_change_does():
    bench, rng = flowing(), random.Random(1)
    asked = len(bench.all(PlanRequest))
    for _ in range(50):
        carry(bench, {name: amps * rng.uniform(0.995, 1.005) for name, amps in AMPS.items()})
        bench.run(1)
    assert len(bench.all(PlanRequest)) == asked
    carry(bench, {name: amps * 1.2 for name, amps in AMPS.items()})
    bench.run(2 * STEP_S)
    assert len(bench.all(PlanRequest)) == asked + 1 and not bench.sent and bench.view.plan is None


@pytest.mark.parametrize(("lasting", "relieved"), [(True, {"rating bus.a"}), (False, set())])
def test_only_an_overload_that_lasts_is_to_be_relieved(lasting, relieved):
    bench = Bench(control={"overload_s": 25})
    bench.answering = False
    carry(bench, AMPS)
    await_request(bench)
    began = bench.now
    while bench.now < began + 25:
        assert not bench.request.snapshot.relieve
        still = lasting or bench.now < began + 15
        bench.answer(
            replace(forged(), overloads={"rating bus.a": "line.head is overloaded"} if still else {})
        )
        bench.run(1)
        assert bool(bench.active("overload")) == still
        await_request(bench)
    assert bench.request.snapshot.relieve == relieved


def test_a_switch_that_says_open_and_carries_load_is_not_believed():
    bench = flowing()
    bench.fault_in_b()
    bench.run(60)
    assert not bench.sent and bench.active("contradiction") == {"line.ab"}


def test_a_lost_substation_is_believed_once_its_feeders_read_zero():
    bench = flowing()
    bench.set(GRID, live=False)
    bench.run(60)
    assert bench.active("contradiction") == {GRID} and not bench.active("substation_lost")
    assert bench.view.served_kw == 1000
    carry(bench, dict.fromkeys(AMPS, 0.0))
    bench.run(10)
    assert bench.active("substation_lost") and not bench.active("contradiction")


def test_a_bad_transducer_leaves_its_switch_known():
    bench = flowing()
    bench.silent.add("line.ab")
    bench.tell(events.Report("line.ab", bench.now, amps=(1.0,), quality="bad", partial=True))
    assert "line.ab" in bench.view.closed and "line.ab" not in bench.view.flows


def test_a_reading_that_never_moves_among_others_that_do_is_set_aside():
    bench, rng = flowing(), random.Random(2)
    bench.run(15 * STEP_S)
    assert not bench.active("reading")
    for _ in range(30):
        carry(bench, {n: amps * rng.uniform(0.99, 1.01) for n, amps in AMPS.items() if n != "line.bc"})
        bench.run(2)
    assert bench.active("reading") == {"line.bc"}
    assert bench.request.snapshot.measured.flows.keys() == AMPS.keys() - {"line.bc"}
