"""Reports that are stale, bad, late, retained or contradictory."""

import json

from ssr.controller import events
from tests.controller.bench import STALE_S, Bench


def test_a_silent_switch_holds_its_own_neighbourhood_only():
    bench = Bench()
    bench.silent.add("line.tie")
    bench.run(STALE_S + 1)
    assert bench.active("stale") == {"line.tie"}
    bench.lock_out("line.ab", "line.head", "line.ab", "line.bc")
    bench.run(30)
    assert bench.view.served_kw == 700
    bench.silent.clear()
    bench.run(5)
    assert bench.history("stale") == [("line.tie", True), ("line.tie", False)]


def test_a_report_older_than_the_last_is_dropped():
    bench = Bench()
    bench.tell(events.Report("line.ab", bench.now - 20, closed=False, fault_seen=True, lockout=True))
    bench.run(20)
    assert not bench.view.faults and bench.view.dropped == {"late": 1}


def test_a_retained_report_is_only_as_fresh_as_its_stamp():
    bench = Bench(listen=False)
    bench.tell(events.Report("line.ab", bench.now - STALE_S - 1, closed=True, retained=True))
    bench.tell(events.Report("line.bc", bench.now - 1, closed=True, retained=True))
    assert bench.view.closed == {"line.bc"}


def test_a_bad_report_of_a_trip_causes_no_switching():
    bench = Bench()
    bench.set("line.ab", closed=False, fault_seen=True, lockout=True, quality="bad")
    bench.run(60)
    assert not bench.sent and "line.ab" in bench.view.unknown


def test_a_gateway_whose_clock_is_off_is_named():
    for skew_s in (600, -600):
        bench = Bench()
        bench.silent.add("line.ab")
        for _ in range(4):
            bench.tell(events.Report("line.ab", bench.now + skew_s, closed=True, gateway="north"))
            bench.run(2)
        assert bench.active("clock") == {"north"}
        bench.tell(events.Report("line.ab", bench.now, closed=True, gateway="north"))
        bench.tick()
        assert not bench.active("clock") and "line.ab" in bench.view.closed


def test_a_feeder_found_reconfigured_is_taken_as_it_is():
    bench = Bench(listen=False)
    bench.devices["line.bc"]["closed"], bench.devices["line.tie"]["closed"] = False, True
    bench.run(60)
    assert not bench.sent and bench.view.served_kw == 1000
    assert bench.active("abnormal_position") == {"line.bc", "line.tie"}
    bench.lock_out("line.ad", "line.head", "line.ad")
    bench.run(10)
    assert bench.sent == ["open line.tie", "close line.bc"]


def test_a_chattering_contact_does_not_keep_the_rest_waiting():
    bench = Bench()
    bench.lock_out("line.ab", "line.head", "line.ab", "line.bc")
    for beat in range(60):
        bench.set("load.a", closed=bool(beat % 2))
        bench.run(0.5)
    assert bench.sent == ["open line.bc", "close line.ab"]


def test_a_section_with_voltage_and_no_source_is_not_closed_onto():
    bench = Bench("advisory")
    bench.fault_in_b()
    bench.set("line.bc", closed=False)
    bench.run(6)
    bench.devices["bus.c"] = {"voltage_pu": 1.0}
    bench.run(5)
    bench.ask("mode", mode="automatic")
    bench.run(30)
    assert not bench.sent and bench.active("backfeed") == {"bus.c"}


def test_last_gasps_reveal_an_outage_that_the_switches_do_not_explain():
    bench = Bench()
    bench.tell(events.Meter("load.c", bench.now, powered=False))
    bench.run(10)
    assert bench.active("unexplained_outage") == {"bus.c"} and not bench.sent
    bench.tell(events.Meter("load.c", bench.now, powered=True))
    bench.run(2)
    assert not bench.view.alarms


def test_a_late_or_doubtful_all_clear_lifts_nothing():
    bench = Bench("off")
    bench.outage("bus.b", faulted=True, tagged=True)
    bench.tell(events.Outage("bus.b", bench.now - 5, faulted=False, tagged=False))
    bench.outage("bus.b", faulted=False, tagged=False, quality="bad")
    assert (set(bench.view.faults), bench.view.tags) == ({"bus.b"}, ("bus.b",))


def test_a_tag_on_a_name_that_the_feeder_lacks_is_alarmed():
    bench = Bench()
    bench.outage("bus.nowhere", tagged=True)
    bench.run(1)
    assert bench.active("unknown_element") == {"bus.nowhere"}


def test_events_come_back_from_json_as_they_were():
    for event in (
        events.Report("gen", 1.0, running=True, kw=(1.0, 2.0, 3.0), quality="bad"),
        events.Forecast(1.0, ((1.0, 0.5), (2.0, 0.0))),
        events.Outage("bus.b", 1.0, faulted=False),
        events.Meter("load.a", 1.0, False),
    ):
        assert events.event_from_json(json.loads(json.dumps(events.event_to_json(event)))) == event


def test_a_clock_that_is_set_back_makes_its_device_unknown_and_is_then_followed():
    bench = Bench()
    bench.silent.add("line.bc")
    seen = []
    for _ in range(4):
        bench.tell(events.Report("line.bc", bench.now - 3600, closed=False))
        bench.run(2)
        seen.append(
            ("line.bc" in bench.view.closed, "line.bc" in bench.view.unknown, bool(bench.active("clock")))
        )
    assert seen == [(True, False, False), (False, True, True), (False, False, True), (False, False, True)]
    bench.run(5)
    assert bench.active("hold") == {"line.bc"}
    bench.restart()
    bench.tell(events.Report("line.bc", bench.now - 3600, closed=False))
    assert "line.bc" not in bench.view.unknown
    bench.tell(events.Report("line.bc", bench.now, closed=True))
    assert "line.bc" in bench.view.closed


def test_a_backlog_of_old_reports_is_no_new_clock():
    bench = Bench()
    for age_s in range(25, 5, -1):
        bench.tell(events.Report("line.bc", bench.now - age_s, closed=False))
    assert "line.bc" in bench.view.closed


def test_news_of_a_trip_that_is_given_once_is_not_lost_in_the_next_report():
    bench = Bench(indicators=False)
    bench.tell(events.Report("line.ab", bench.now, closed=False, lockout=True, trip_cause="load_shed"))
    bench.devices["line.ab"]["closed"] = False
    bench.run(30)
    assert [opening.cause for opening in bench.view.openings] == ["load_shed"]


def test_a_hot_line_tag_stands_until_it_is_plainly_reported_off():
    bench = Bench()
    bench.set("line.ad", hot_line=True)
    bench.set("line.ad", hot_line=None)
    bench.tick()
    bench.restart()
    bench.tell(events.Report("line.ad", bench.now, closed=True, hot_line=False, quality="bad"))
    bench.run(10)
    bench.fault_in_b()
    bench.run(30)
    assert bench.view.served_kw == 500
    bench.set("line.ad", hot_line=False)
    bench.run(5)
    assert bench.view.served_kw == 800


def test_reports_that_a_poor_link_reorders_are_no_new_clock():
    bench = Bench()
    bench.silent.add("line.bc")
    bench.tell(events.Report("line.bc", bench.now, closed=True))
    for ts in (bench.now - 3, bench.now - 2, bench.now - 1):
        bench.run(0.5)
        bench.tell(events.Report("line.bc", ts, closed=False))
        assert "line.bc" in bench.view.closed
