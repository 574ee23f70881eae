"""A planner gone wrong offers one bad command for each rule, and only that rule stands in its way."""

from dataclasses import replace

import pytest

from ssr.controller.switching import interlock
from tests.controller.bench import GRID, UNITS, Bench, await_request, forged, islanded, offer

CASES = {}


def case(rule):
    def register(arrange):
        CASES[arrange.__name__] = rule, arrange

    return register


def outage():
    """The fault in b is isolated and c is dead, so closing the tie is the right thing to do."""
    return Bench(generator=UNITS).isolated_fault_in_b()


@case(interlock.keeps_faults_dead)
def a_faulted_block():
    bench = offer(outage(), "close line.tie")
    return offer(bench, "close line.bc")


@case(interlock.keeps_faults_dead)
def a_fault_behind_a_switch_of_unknown_position():
    bench = outage()
    bench.run(1)
    bench.set("line.bc", quality="bad")
    offer(bench)
    return offer(bench, "close line.tie")


@case(interlock.keeps_faults_dead)
def a_unit_started_onto_a_fault():
    bench = Bench(generator=UNITS)
    bench.answering = False
    bench.fault_in_b()
    return offer(bench, "start gen forming")


@case(interlock.keeps_faults_dead)
def a_closing_fed_through_a_faulted_block_that_cannot_be_cut_off():
    bench = Bench()
    bench.answering = False
    bench.set("line.ab", local=True)
    bench.outage("bus.b", faulted=True)
    offer(bench, "open line.bc")
    bench.run(2)
    return offer(bench, "close line.bc")


@case(interlock.keeps_held_blocks_dead)
def a_tagged_block():
    bench = outage()
    bench.outage("bus.c", tagged=True)
    return offer(bench, "close line.tie")


@case(interlock.keeps_held_blocks_dead)
def a_tag_behind_a_switch_of_unknown_position():
    bench = Bench()
    bench.answering = False
    bench.lock_out("line.head", "line.head")
    offer(bench, "open line.ab", "open line.ad").run(0.5)
    bench.ask("reset", element="bus.a")
    bench.outage("bus.b", tagged=True)
    bench.set("line.ab", quality="stale")
    offer(bench)
    return offer(bench, "close line.head")


@case(interlock.closes_no_loop)
def a_loop():
    bench = Bench()
    bench.answering = False
    bench.set(GRID, live=False)
    offer(bench, "open line.head")
    return offer(bench, "close line.tie")


@case(interlock.joins_no_sources)
def two_live_sources():
    return offer(offer(islanded(), "start aux forming"), "close line.tie")


@case(interlock.feeds_no_lost_substation)
def a_lost_substation():
    bench = offer(offer(islanded()), "close line.bc")
    return offer(bench, "close line.head")


@case(interlock.forms_on_a_dead_bus)
def forming_on_a_live_bus():
    return offer(outage(), "start aux forming")


@case(interlock.follows_on_a_live_bus)
def following_on_a_dead_bus():
    return offer(outage(), "start gen following")


@case(interlock.operates_only_free_devices)
def a_device_in_local_control():
    bench = outage()
    bench.set("line.tie", local=True)
    return offer(bench, "close line.tie")


@case(interlock.operates_only_free_devices)
def a_tagged_device():
    bench = outage()
    bench.outage("load.c", tagged=True)
    return offer(bench, "open load.c")


@case(interlock.operates_only_free_devices)
def a_stale_device():
    bench = outage()
    bench.set("load.c", quality="stale")
    return offer(bench, "open load.c")


@case(interlock.respects_lockout)
def a_lockout_that_is_not_isolated():
    bench = outage()
    bench.set(GRID, live=False)
    return offer(bench, "close line.ab")


@case(interlock.closes_only_when_verified)
def an_unverified_step():
    return offer(outage(), "close line.tie", verified=False)


@case(interlock.snapshot_still_holds)
def a_snapshot_that_has_changed():
    bench = outage()
    await_request(bench)
    bench.set("gen", running=True, mode="following")
    return offer(bench, "open load.c")


@case(interlock.snapshot_has_not_expired)
def a_snapshot_that_has_expired():
    bench = outage()
    await_request(bench)
    bench.run(20)
    return offer(bench, "close line.tie")


@case(interlock.drops_no_served_load)
def a_served_section():
    return offer(outage(), "open line.ad")


@case(interlock.drops_no_served_load)
def a_served_load():
    return offer(outage(), "open load.d")


@case(interlock.drops_no_served_load)
def an_island_stopped():
    return offer(islanded(), "stop gen")


@case(interlock.spaces_pickups)
def a_second_pickup_within_a_step():
    return offer(islanded(), "close line.bc")


@case(interlock.adds_no_inhibited_load)
def a_section_behind_a_hot_line_tag():
    bench = Bench()
    bench.set("line.ad", hot_line=True)
    return offer(bench.isolated_fault_in_b(), "close line.tie")


@case(interlock.adds_no_inhibited_load)
def a_load_on_a_substation_that_sheds():
    bench = Bench().isolated_fault_in_b()
    await_request(bench)
    bench.answer(replace(forged("open load.d"), relief=("overload",)))
    bench.run(0.5)
    await_request(bench)
    bench.set(GRID, load_shed=True)
    return offer(offer(bench), "close load.d")


@case(interlock.adds_no_inhibited_load)
def a_substation_that_has_only_just_come_back():
    bench = Bench()
    bench.answering = False
    bench.set(GRID, live=False)
    offer(offer(bench, "open line.head"))
    bench.set(GRID, live=True)
    return offer(bench, "close line.head")


def transfer(*actions, tag=None, **control):
    """With a fault on a's own load, so that there is an outage; c is to move from b to d."""
    bench = Bench(control=control)
    bench.answering = False
    if tag:
        bench.outage(tag, tagged=True)
    bench.outage("load.a", faulted=True)
    return offer(bench, "open line.bc", *actions, interrupted=(bench.feeder.block_of["bus.c"],))


@case(interlock.moves_live_load_only_with_a_way_back)
def a_live_transfer_that_the_site_does_not_allow():
    return transfer("close line.tie")


@case(interlock.moves_live_load_only_with_a_way_back)
def a_live_transfer_of_a_tagged_section():
    return transfer("close line.tie", tag="bus.c", live_transfers=True)


@case(interlock.moves_live_load_only_with_a_way_back)
def a_live_transfer_with_no_closing():
    return transfer(live_transfers=True)


@case(interlock.breaks_no_current_with_a_dead_break)
def a_dead_break_switch_that_would_make_load():
    return offer(Bench(feeder={"dead_break_switches": ["line.tie"]}).isolated_fault_in_b(), "close line.tie")


@case(interlock.breaks_no_current_with_a_dead_break)
def a_dead_break_switch_that_would_break_load():
    bench = Bench(feeder={"dead_break_switches": ["line.bc"]})
    bench.answering = False
    bench.outage("bus.c", faulted=True)
    return offer(bench, "open line.bc")


@case(interlock.operates_only_free_devices)
def a_manual_switch():
    return offer(Bench(feeder={"manual_switches": ["line.tie"]}).isolated_fault_in_b(), "close line.tie")


def test_a_sound_live_transfer_passes():
    bench = transfer("close line.tie", live_transfers=True)
    bench.run(1)
    assert bench.sent == ["open line.bc", "close line.tie"]


def test_every_rule_has_a_case():
    assert {rule for rule, _ in CASES.values()} == set(interlock.RULES)


def test_the_right_command_passes():
    bench = offer(outage(), "close line.tie")
    assert bench.sent == ["open line.bc", "close line.tie"]


@pytest.mark.parametrize("name", CASES)
def test_the_command_is_withheld(name):
    rule, arrange = CASES[name]
    bench = arrange()
    (refusal,) = bench.logged("command.withheld")
    assert refusal["rule"] == rule.__name__
    assert bench.logged("plan.ready")[-1]["plan"] == refusal["plan"]
    assert all(sent["plan"] != refusal["plan"] for sent in bench.logged("command.sent"))


@pytest.mark.parametrize("name", CASES)
def test_without_its_rule_the_command_would_leave(name, monkeypatch):
    rule, arrange = CASES[name]
    (refusal,) = arrange().logged("command.withheld")
    monkeypatch.setattr(interlock, "RULES", tuple(other for other in interlock.RULES if other is not rule))
    assert arrange().sent[-1] == f"{refusal['action']} {refusal['device']}"


def test_a_refused_device_is_alarmed_and_planned_around():
    bench = offer(outage(), "open line.ad")
    await_request(bench)
    assert bench.active("withheld") == {"line.ad"}
    assert "line.ad" in bench.request.snapshot.locked


def test_a_tag_that_comes_while_the_journal_is_written_stops_the_command():
    bench = offer(outage(), "close line.tie")
    (command,) = bench.view.in_flight
    assert bench.core.objection(command, bench.now) is None
    bench.outage("bus.c", tagged=True)
    assert "tagged" in bench.core.objection(command, bench.now)
