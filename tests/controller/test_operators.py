"""Modes, approvals and requests."""

from dataclasses import replace

import pytest

from ssr.controller import events
from ssr.controller.outputs import Answer, Log
from tests.controller.bench import GRID, UNITS, Bench, forged


def proposing(mode="advisory"):
    bench = Bench(mode)
    bench.fault_in_b()
    bench.run(60)
    return bench


def test_off_only_watches():
    bench = proposing("off")
    assert bench.view.faults and not bench.sent


def test_advisory_sends_only_what_is_approved():
    bench = proposing()
    assert (bench.view.activity, bench.sent) == ("awaiting_approval", [])
    assert bench.ask("approve", plan=bench.plan_id).ok
    bench.run(10)
    assert bench.sent == ["open line.bc", "close line.tie"]


def test_a_plan_keeps_its_id_while_it_stays_the_same():
    bench = Bench("advisory", generator=UNITS)
    bench.set(GRID, live=False)
    bench.run(10)
    first = bench.plan_id
    bench.run(60)
    assert bench.plan_id == first and len(bench.logged("plan.ready")) > 3


def test_a_stale_approval_is_refused():
    bench = proposing()
    old = bench.plan_id
    bench.outage("bus.c", tagged=True)
    assert not bench.ask("approve", plan=old).ok
    bench.run(10)
    bench.outage("bus.c", tagged=False)
    bench.run(10)
    answer = bench.ask("approve", plan=old)
    bench.run(30)
    assert not answer.ok and f"the plan is now {bench.plan_id}" in answer.text
    assert not bench.sent


def test_an_approval_lapses_when_the_new_plan_departs_from_it():
    bench = Bench("advisory", generator=UNITS)
    bench.fault_in_b()
    bench.run(20)
    bench.ask("approve", plan=bench.plan_id)
    bench.set("line.tie", local=True)
    bench.run(60)
    assert not bench.sent and bench.view.activity == "awaiting_approval"
    assert "departs" in bench.logged("approval.ended")[0]["reason"]


@pytest.mark.parametrize(("waiting", "activity"), [(False, "watching"), (True, "awaiting_approval")])
def test_a_plan_with_nothing_to_do_now_needs_approval_only_if_it_is_waiting(waiting, activity):
    bench = Bench("advisory")
    bench.answering = False
    bench.fault_in_b()
    bench.run(6)
    bench.answer(replace(forged(), steps=forged().steps + forged("open line.bc").steps, waiting=waiting))
    assert bench.view.activity == activity


def test_an_approval_does_not_outlive_a_restart():
    bench = proposing()
    bench.ask("approve", plan=bench.plan_id)
    bench.restart()
    bench.run(60)
    assert not bench.sent


def test_leaving_automatic_stops_the_step():
    bench = Bench()
    bench.fault_in_b()
    bench.run(10, lambda: bench.sent)
    bench.ask("mode", mode="advisory")
    bench.run(60)
    assert bench.sent == ["open line.bc"]


@pytest.mark.parametrize(("age_s", "retained"), [(0, True), (120, False), (-120, False)])
def test_a_retained_or_old_request_is_never_taken(age_s, retained):
    bench = Bench("off")
    bench.tell(events.Request("x", bench.now - age_s, "mode", "automatic", retained=retained))
    assert not bench.all(Answer)[-1].ok and bench.view.mode == "off"


def test_a_repeated_request_is_answered_but_taken_once():
    bench = Bench("off")
    request = events.Request("x", bench.now, "mode", "automatic")
    bench.tell(request)
    bench.ask("mode", mode="off")
    bench.tell(request)
    assert bench.all(Answer)[-1].ok and bench.view.mode == "off"


@pytest.mark.parametrize(
    ("action", "arguments", "text"),
    [
        ("explode", {}, "must be mode, approve"),
        ("mode", {"mode": "fast"}, "must be off"),
        ("approve", {"plan": "p"}, "only advisory"),
        ("release", {"element": "line.abb"}, "line.ab"),
        ("release", {"element": "bus.b"}, "neither held nor tagged"),
        ("reset", {}, "needs an element"),
        ("return", {}, "already in its normal"),
    ],
)
def test_a_request_that_cannot_be_taken_says_why(action, arguments, text):
    answer = Bench().ask(action, **arguments)
    assert not answer.ok and text in answer.text


def test_resetting_a_switch_never_clears_the_fault_beside_it():
    bench = proposing("automatic")
    assert not bench.ask("reset", element="line.ab").ok
    assert bench.view.faults
    assert bench.ask("reset", element="bus.b").ok
    assert not bench.view.faults


def test_the_operators_name_is_on_each_record_of_a_request_and_on_no_other():
    bench = Bench()
    bench.ask("tag", element="bus.c", by="night shift")
    bench.fault_in_b()
    bench.run(30)
    assert bench.logged("tag.placed") == [{"element": "bus.c", "by": "operator", "operator": "night shift"}]
    assert [log.event for log in bench.all(Log) if "operator" in log.fields] == [
        "tag.placed",
        "request.answered",
    ]


def test_the_outage_management_system_cannot_lift_an_operators_tag():
    bench = Bench()
    bench.ask("tag", element="bus.c")
    bench.outage("bus.c", tagged=False)
    assert bench.view.tags == ("bus.c",)
    assert bench.ask("release", element="bus.c").ok and not bench.view.tags


def test_a_rejected_plan_stays_rejected_through_a_restart_until_something_changes():
    bench = proposing()
    rejected = bench.plan_id
    assert not bench.ask("reject", plan="other").ok and bench.ask("reject", plan=rejected).ok
    assert not bench.ask("approve", plan=rejected).ok
    bench.restart()
    bench.run(60)
    assert (bench.plan_id, bench.view.activity) == (rejected, "watching")
    assert {group.kind for group in bench.view.unserved} == {"fault", "rejected"}
    bench.outage("load.a", tagged=True)
    bench.run(5)
    assert bench.view.activity == "awaiting_approval"


def test_a_section_dark_for_too_long_needs_approval_and_the_rest_carries_on():
    bench = Bench(control={"restore_within_s": 100})
    bench.set("line.bc", closed=False)
    bench.run(110)
    bench.ask("release", element="line.bc")
    bench.run(30)
    assert (bench.sent, bench.view.activity) == ([], "awaiting_approval")
    bench.lock_out("line.head", "line.head", "line.ad")
    bench.run(30)
    assert (bench.view.served_kw, bench.view.activity) == (300, "awaiting_approval")
    assert bench.ask("approve", plan=bench.view.plan_id).ok
    bench.run(10)
    assert bench.view.served_kw == 600


def test_the_time_dark_counts_from_when_the_controller_last_watched():
    bench = Bench(control={"restore_within_s": 100})
    bench.run(20)
    bench.silent = set(bench.devices)
    bench.fault_in_b()
    bench.silent.clear()
    bench.now += 200
    bench.restart()
    bench.run(30)
    assert (bench.sent, bench.view.activity) == (["open line.bc"], "awaiting_approval")


def test_an_entered_position_stands_for_a_silent_switch_until_it_reports():
    bench = Bench()
    assert "reports its own" in bench.ask("position", element="line.tie", closed=False).text
    bench.silent.add("line.tie")
    bench.run(40)
    bench.lock_out("line.head", "line.head", "line.ab", "line.bc")
    bench.run(30)
    assert bench.view.served_kw == 300
    assert bench.ask("position", element="line.tie", closed=False).ok
    bench.run(10)
    assert bench.view.served_kw == 700 and "line.tie" in bench.view.locked
    bench.silent.clear()
    bench.run(5)
    assert "line.tie" not in bench.view.locked


def test_a_manual_switch_entered_open_under_load_holds_its_section():
    bench = Bench(feeder={"manual_switches": ["line.bc"]})
    del bench.devices["line.bc"]
    bench.run(40)
    assert bench.ask("position", element="line.bc", closed=False).ok
    bench.run(30)
    assert not bench.sent and set(bench.view.holds) == {"bus.c"}


def test_a_transfer_that_an_outage_left_can_be_accepted_as_normal():
    bench = proposing("automatic")
    bench.outage("bus.b", faulted=False)
    bench.run(30)
    assert bench.ask("reset", element="line.tie").ok
    assert "already in its normal" in bench.ask("return").text


def test_a_tie_that_a_crew_closes_is_not_normal_until_a_return_must_leave_it():
    bench = Bench(feeder={"manual_switches": ["line.tie"]})
    bench.devices["line.tie"] = {}
    bench.fault_in_b()
    bench.run(20)
    bench.ask("position", element="line.tie", closed=True)
    bench.run(10)
    assert bench.view.served_kw == 800 and bench.request.snapshot.normal is None
    bench.outage("bus.b", faulted=False)
    bench.run(10)
    bench.ask("return")
    bench.run(10)
    assert not bench.logged("command.withheld") and bench.view.served_kw == 1000
