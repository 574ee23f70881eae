"""Commands that fail, crashes, and the loss of the broker, the journal or the planner."""

import pytest

from ssr.config.errors import InputError
from ssr.controller import events
from ssr.controller.outputs import Command, PlanRequest
from tests.controller.bench import TIMEOUT_S, UNITS, Bench


def opening():
    """`open line.bc` has just been given out, and the switch will not move."""
    bench = Bench()
    bench.stuck.add("line.bc")
    bench.fault_in_b()
    bench.run(10, lambda: bench.sent)
    return bench


def test_a_stuck_switch_is_tried_twice_alarmed_and_left_alone():
    bench = opening()
    bench.run(100)
    first, second = bench.all(Command)
    assert bench.sent == ["open line.bc"] * 2
    assert first.id != second.id and first.step == second.step
    assert second.ts - first.ts >= TIMEOUT_S
    assert bench.history("given_up") == [("line.bc", True)]


def test_a_reset_puts_it_back_in_service():
    bench = opening()
    bench.run(60)
    bench.stuck.clear()
    assert bench.ask("reset", element="line.bc").ok
    bench.run(10)
    assert bench.view.served_kw == 800 and not bench.active("given_up")


def test_a_slow_switch_is_not_given_up():
    bench = opening()
    bench.run(TIMEOUT_S + 2)
    bench.set("line.bc", closed=False)
    bench.run(10)
    assert bench.sent[-1] == "close line.tie" and not bench.view.given_up


def test_a_switch_that_did_not_answer_is_unknown_until_it_reports():
    bench = opening()
    bench.silent.add("line.bc")
    bench.run(2 * TIMEOUT_S + 1)
    assert "line.bc" in bench.view.unknown
    bench.silent.clear()
    bench.run(5)
    assert "line.bc" in bench.view.closed


def test_nothing_is_planned_around_a_tie_that_may_yet_close():
    bench = Bench(generator=UNITS[:1])
    bench.stuck.add("line.tie")
    bench.fault_in_b()
    bench.run(30, lambda: bench.view.given_up)
    bench.run(TIMEOUT_S - 0.5)
    assert "start gen" not in bench.sent
    bench.run(10)
    assert bench.sent.count("close line.tie") == 2 and bench.sent[-1] == "start gen"


def test_a_crash_replays_nothing_and_steps_keep_rising():
    bench = opening()
    bench.devices["line.bc"]["closed"] = False
    bench.restart()
    bench.run(30)
    first, second = bench.all(Command)
    assert bench.sent == ["open line.bc", "close line.tie"]
    assert second.step > first.step and not bench.view.holds


def test_a_command_lost_in_a_crash_is_planned_afresh():
    bench = opening()
    bench.restart()
    bench.stuck.clear()
    bench.run(30)
    assert bench.sent == ["open line.bc", "open line.bc", "close line.tie"]
    assert len({command.id for command in bench.all(Command)}) == 3


def test_faults_tags_holds_given_up_devices_and_the_mode_outlive_a_restart():
    bench = opening()
    bench.run(30)
    bench.outage("load.a", tagged=True)
    bench.set("line.ad", closed=False)
    bench.run(10)
    bench.ask("mode", mode="advisory")
    for name in bench.feeder.switches:
        bench.devices[name] |= {"fault_seen": False, "lockout": False}
    bench.restart(mode="automatic")
    bench.run(30)
    view = bench.view
    assert (set(view.faults), view.tags, set(view.holds)) == ({"bus.b"}, ("load.a",), {"bus.d"})
    assert (view.given_up, view.mode) == (("line.bc",), "advisory")


def test_an_outage_that_came_while_it_was_down_is_restored():
    bench = Bench()
    bench.silent = set(bench.devices)
    bench.fault_in_b()
    bench.silent.clear()
    bench.restart()
    bench.run(20)
    assert bench.view.served_kw == 800


@pytest.mark.parametrize(("change", "text"), [({"version": 3}, "newer"), ({"step": "x"}, "damaged at step")])
def test_a_saved_state_that_cannot_be_read_is_refused(change, text):
    bench = Bench()
    bench.memory |= change
    with pytest.raises(InputError, match=text):
        bench.restart()


def test_a_try_that_the_broker_may_have_lost_does_not_count():
    bench = opening()
    bench.run(10, lambda: len(bench.sent) == 2)
    bench.tell(events.BrokerLink(False))
    bench.run(1)
    bench.tell(events.BrokerLink(True))
    bench.stuck.clear()
    bench.run(30)
    assert bench.view.served_kw == 800 and not bench.history("given_up")
    assert bench.history("broker") == [("ring", True), ("ring", False)]


def test_nothing_is_commanded_while_the_journal_fails():
    bench = Bench()
    bench.tell(events.JournalHealth(False, "the disk is full"))
    bench.fault_in_b()
    bench.run(30)
    assert not bench.sent and bench.active("journal")
    bench.tell(events.JournalHealth(True))
    bench.run(10)
    assert bench.view.served_kw == 800


def test_a_failed_plan_is_alarmed_and_asked_for_again():
    bench = Bench()
    bench.answering = False
    bench.fault_in_b()
    bench.run(10, lambda: bench.all(PlanRequest))
    bench.answering = True
    bench.tell(events.Planned(bench.request.id, error="the worker died"))
    bench.run(10)
    assert bench.history("planner") == [("ring", True), ("ring", False)]
    assert bench.view.served_kw == 800


def test_beside_a_rival_it_stays_off_until_an_operator_decides():
    bench = Bench()
    bench.tell(events.Rival(True, "other"))
    bench.fault_in_b()
    assert not bench.ask("mode", mode="automatic").ok
    bench.tell(events.Rival(False))
    bench.run(30)
    assert (bench.view.mode, bench.sent) == ("off", [])
    assert bench.ask("mode", mode="automatic").ok
    bench.run(10)
    assert bench.view.served_kw == 800
