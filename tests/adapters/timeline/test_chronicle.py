"""Timelines, from records written by hand and from the core in closed loop."""

from itertools import groupby

import pytest

from ssr.adapters.journal.format import Kind, Record
from ssr.adapters.timeline.chronicle import SUMMARY, Chronicle
from ssr.adapters.timeline.entries import condensed, entries
from ssr.adapters.timeline.outage import FIRST_KEPT, LAST_KEPT
from ssr.config.field_events import Fault, Repair
from ssr.config.loading import load_site
from ssr.controller.outputs import Log
from ssr.controller.vocabulary import EVENTS
from tests.adapters.web.fixtures import write_three
from tests.simulation.rig import Rig
from tests.simulation.witness import START


def dark(ts, kw):
    return ts, "supply.changed", {"served_kw": 1000 - kw, "dark_kw": kw}


def plan(ts, *actions):
    return ts, "plan.ready", {"plan": f"p{ts}", "actions": list(actions), "restored_kw": 0}


def step(ts, *within):
    began = ts, "step.started", {"plan": "p", "step": 1, "authority": "automatic"}
    return [plan(ts, "close x"), began, *within, (within[-1][0], "step.finished", {})]


def told(*records):
    """The chronicle, and the log as the daemon writes it."""
    chronicle, log = Chronicle(), []
    for ts, batch in groupby(records, lambda record: record[0]):
        outputs = chronicle.follow(
            [Log(event, "info", fields) for _, event, fields in batch], ts, decided=True
        )
        log += [Record(ts, Kind.LOG, {**each.fields, "event": each.event}) for each in outputs]
    return chronicle, log


def summaries(log):
    return [record.data for record in log if record.data["event"] == SUMMARY]


SWITCHED = [dark(100, 900), plan(100, "close x"), *step(130, dark(136, 200)), plan(137)]
REPAIRED = [*step(3700, dark(3736, 0)), plan(3737)]


def test_the_figures_agree_with_a_hand_calculation_before_and_after_the_repair():
    chronicle, log = told(*SWITCHED, *REPAIRED)
    *_, at_rest, last = summaries(log)
    assert (at_rest["time_to_restore_s"], at_rest["restored_kw"], at_rest["ended"]) == (36, 700, None)
    assert (last["time_to_restore_s"], last["energy_not_served_kwh"]) == (3636, 9 + 200)
    assert chronicle.outages[0].closing(9999).text == (
        "Time to restore: 1 h 0 min, for all 900 kW (700 kW within 36.0 s). Energy not served: 209.0 kWh."
    )


def test_a_failed_reclose_restores_nothing_and_a_live_transfer_is_no_pickup():
    assert (
        told(dark(0, 900), (1, "disturbance.seen", {}), dark(1, 0), dark(2, 900))[0]
        .outages[0]
        .time_to_restore_s
        is None
    )
    (outage,) = told(*SWITCHED, *step(500, dark(501, 560), dark(511, 200)), plan(512))[0].outages
    assert outage.time_to_restore_s == 36
    assert outage.energy_not_served_kwh(136 + 3600) == pytest.approx(9 + 200 + 1)


def test_a_later_fault_is_another_outage_and_no_energy_is_counted_twice():
    trip = 1936, "disturbance.seen", {"changes": {"line.b": "opened"}}
    settled = 1937, "disturbance.settled", {}
    chronicle, log = told(*SWITCHED, trip, dark(1936, 560), settled, *step(1937, dark(1946, 200)), plan(1947))
    first, second = chronicle.outages
    assert (first.energy_not_served_kwh(9999), second.time_to_restore_s, second.carried_kw) == (109, 10, 200)
    assert second.energy_not_served_kwh(1946) == pytest.approx(560 * 10 / 3600)
    assert [record.data["outage"] for record in log if record.data["event"] == trip[1]] == [second.id]
    (again := Chronicle()).recall(log)
    assert list(again.outages) == [first, second]


def test_a_restart_takes_up_the_outage_where_it_was():
    chronicle, log = told(*SWITCHED)
    (again := Chronicle()).recall([*log, Record(200, Kind.LOG, []), Record(2000, Kind.START, {})])
    marked = again.follow([Log("supply.changed", "info", dark(0, 0)[2])], 3736, decided=True)
    assert [each.fields["outage"] for each in marked] == [chronicle.outages[0].id] * 2
    assert marked[1].fields["energy_not_served_kwh"] == 209


def test_load_that_we_drop_is_an_outage_that_begins_with_our_command():
    command = 11, "command.sent", {"device": "line.x", "action": "open"}
    (outage,) = told(plan(5), *step(10, command, dark(12, 50)))[0].outages
    assert [entry.kind for entry in outage.entries] == ["plan", "step", "command", "supply"]


def test_a_plan_that_waits_is_told_once_and_an_endless_outage_is_bounded():
    waits = [
        record
        for ts in range(1, 50)
        for record in (
            plan(ts, "close x"),
            (ts, "plan.withheld", {"plan": "p", "reason": "it awaits approval"}),
        )
    ]
    assert len(told(dark(0, 900), *waits)[0].outages[0].entries) == 3
    tags = [(ts, "tag.placed", {"element": f"bus.{ts}"}) for ts in range(1, 2500)]
    kept = told(dark(0, 900), *tags)[0].outages[0].entries
    assert (len(kept), kept[0].kind, kept[-1].device) == (FIRST_KEPT + LAST_KEPT, "supply", "bus.2499")


@pytest.mark.parametrize(
    "fields", [{}, {"evidence": 3, "cause": "new", "kind": None, "actions": 1, "lit": "x"}]
)
def test_a_record_of_another_release_is_no_error(fields):
    for event in (*EVENTS, "not.yet_known"):
        assert all(entry.text and entry.field_ts is None for entry in entries(0.0, event, fields))


def test_a_site_that_is_found_dark_is_told_in_a_few_lines():
    def found(number):
        evidence = {
            "first_start": True,
            "let_go": True,
            "lockout": False,
            "reported": [f"bus.{number}"] * (number % 2),
        }
        cause = {"cause": "fault" if number % 2 else "lost_supply", "rule": "", "evidence": evidence}
        return 5, "opening.recorded", {"device": f"line.{number}", "opened": 1, **cause}

    lines = condensed(told(*map(found, range(40)))[0].outages[0].entries)
    assert [line.text.partition(":")[0] for line in lines] == [
        "found open",
        "a fault (a fault is reported beyond it; the site was found dark)",
        "loss of supply (the site was found dark)",
    ]


def test_a_lockout_is_told_from_the_first_trip_to_the_repair(tmp_path):
    site = load_site(write_three(tmp_path, "control.step_s = 4", "control.horizon = 2"))
    with Rig(site, mode="advisory", telemetry={"ami": False}) as rig:
        rig.run(2)
        struck = rig.now
        rig.inject(Fault(element="bus.a2", recloses=0))
        for then in (lambda: rig.inject(Repair(element="bus.a2")), lambda: None):
            rig.run(10, lambda: rig.view.activity == "awaiting_approval")
            assert rig.ask("approve", plan=rig.view.plan_id, by="control-room").ok
            rig.settle()
            then()
        lost_kwh = 3050 * (rig.now - START) / 3600 - rig.served_kwh
    chronicle, log = told(*((START + at, each.event, each.fields) for at, each in rig.logs))
    (outage,) = chronicle.outages
    lines = list(condensed(outage.entries))
    order = [
        "indicator",
        "trip",
        "supply",
        "cause",
        "fault",
        "plan",
        "approval",
        "step",
        "command",
        "confirmation",
    ]
    assert [kind for kind in dict.fromkeys(line.kind for line in lines) if kind in order] == order
    first = {line.kind: line for line in reversed(lines)}
    assert (first["trip"].device, first["trip"].field_ts) == ("line.a2", pytest.approx(struck, abs=0.2))
    assert first["cause"].text == "line.a2: a fault (indicator lit at line.a2; it locked out)"
    assert (first["approval"].operator, first["command"].text) == ("control-room", "open line.a3")
    assert summaries(log)[-1]["energy_not_served_kwh"] == pytest.approx(lost_kwh, rel=0.01)
    assert summaries(log)[-1]["ended"]
