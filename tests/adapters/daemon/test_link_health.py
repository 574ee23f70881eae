"""`ssr run` when it is deaf or unheard, on Mosquitto with its dynamic-security plugin or its limits."""

import time

import pytest

from ssr.adapters.mqtt.starter import starter_section, write_starter_map
from ssr.adapters.sites import open_site
from tests.adapters.daemon.village import ROOT, TRANSFER, unstarted_village
from tests.broker import GuardedMosquitto, Listener, Mosquitto, Relay, wait_for
from tests.processes import Service

pytestmark = pytest.mark.slow


def all_but(*topics):
    ours = (
        "scada/#",
        "oms/#",
        "ami/#",
        "command/#",
        "operator",
        "forecast",
        "status",
        "plan",
        "alarm",
        "answer",
    )
    return [ROOT + topic for topic in ours if topic not in topics]


def test_a_tag_that_cannot_be_heard_keeps_its_section_dead_and_the_mended_broker_needs_no_restart(tmp_path):
    broker = GuardedMosquitto(tmp_path, subscribe=all_but("oms/#"))
    with unstarted_village(tmp_path, broker=broker) as run:
        field = run.field
        field.publish("oms/load.c", tagged=True)
        run.start("--http", "0")
        run.daemon.wait_until(lambda: "broker" in run.alarms())
        field.fault("line.span", "b", trips="line.middle", lockout=True, fault_seen=True)
        time.sleep(2.5)
        assert field.commands == []
        said = f"the broker refuses the subscription to {ROOT}oms/#: Not authorized"
        assert run.problems() == [said] == [run.status()["link"]]
        assert said in run.alarms()["broker"]

        broker.mend()
        run.daemon.wait_until(lambda: run.status()["tags"] == ["load.c"] and not run.problems())
        run.settle(500)
        field.publish("oms/load.c", tagged=False)
        run.settle(800)
        assert "broker" not in run.alarms()


def test_a_refused_command_blames_no_switch_and_only_a_fresh_plan_follows_the_mending(tmp_path):
    broker = GuardedMosquitto(tmp_path, publish=all_but("command/#"))
    with (
        unstarted_village(tmp_path, broker=broker) as run,
        Listener(broker.settings, f"{ROOT}command/#") as wire,
    ):
        daemon = run.start("--http", "0")
        run.settle(1000)
        run.field.fault("line.span", "b", trips="line.middle")
        daemon.wait_until(lambda: "broker" in run.alarms())
        # Longer than a command's timeout, and than two probes.
        time.sleep(4.5)
        assert run.problems() == [f"the broker refuses commands on {ROOT}command/line.far: Not authorized"]
        assert [len(daemon.records(f"command.{what}")) for what in ("sent", "unsent", "timed_out")] == [
            1,
            1,
            0,
        ]
        assert (run.status()["given_up"], "withheld" in run.alarms()) == ([], False)

        broker.mend()
        run.settle(800)
        assert (run.field.did(), len(wire.messages)) == (TRANSFER, 2)
        daemon.wait_until(lambda: not run.problems() and "broker" not in run.alarms())


def test_sparkplug_commands_that_are_refused_in_silence_blame_no_switch(tmp_path):
    heard = (f"spBv1.0/+/{kind}/#" for kind in ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "NCMD"))
    broker = GuardedMosquitto(tmp_path, publish=["ssr/#", "spBv1.0/STATE/#", *heard])
    scenario = tmp_path / "fault.toml"
    scenario.write_text('version = 1\nevent = [{ at_s = 4, kind = "fault", element = "line.span" }]\n')
    with unstarted_village(tmp_path, broker=broker) as run:
        write_starter_map(open_site(run.site)[0], "sparkplug", tmp_path / "points.csv")
        run.site.write_text(run.site.read_text() + starter_section("sparkplug", "points.csv"))
        daemon = run.start()
        with Service(
            tmp_path / "field.log", "simulate", run.site, "--scenario", scenario, "--broker", broker.url
        ):
            assert "/DCMD/" in daemon.wait_for("broker.lost")["reason"]
            broker.mend()
            daemon.wait_until(
                lambda: daemon.records("command.confirmed") and run.status()["served_kw"] == 800
            )
    assert daemon.records("device.given_up") == []


def test_lost_meters_raise_an_alarm_and_stop_nothing(tmp_path):
    cut = [True]

    def meddle(packet, _):
        if cut and b"ssr-meters-" in packet:
            raise OSError
        return packet

    with unstarted_village(tmp_path) as run, Relay(run.broker, meddle) as relay:
        daemon = run.start("--http", "0", url=relay.url)
        run.settle(1000)
        daemon.wait_until(lambda: "meters" in run.alarms())
        run.field.fault("line.span", "b", trips="line.middle")
        run.settle(800)
        assert run.problems() == []
        cut.clear()
        daemon.wait_until(lambda: "meters" not in run.alarms())
    assert daemon.records("broker.fallback") == []


def test_a_fault_is_restored_through_a_broker_with_packets_of_700_bytes(tmp_path):
    broker = Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 700")
    with unstarted_village(tmp_path, broker=broker) as run:
        daemon = run.start()
        run.settle(1000)
        run.field.fault("line.span", "b", trips="line.middle")
        run.settle(800)
        first = run.heard.json(f"{ROOT}plan")[0]
        assert "served" in first["truncated"]
        assert [f"{each['action']} {each['device']}" for each in first["steps"][0]["actions"]] == TRANSFER
        assert run.status()["faults"] == ["line.span"]
    assert [record for record in daemon.records() if record["event"].startswith("broker.")][1:] == []


def test_a_retained_tag_is_not_lost_behind_more_retained_reports_than_the_broker_will_queue(tmp_path):
    with unstarted_village(tmp_path) as run:
        run.field.publish("oms/load.c", tagged=True)
        for number in range(1500):
            run.heard.publish(f"{ROOT}scada/other{number}", {}, retain=True)
        run.heard.publish(f"{ROOT}oms/load.d", {"ts": time.time(), "tagged": True}, retain=True)
        with Listener(run.broker.settings, f"{ROOT}oms/#") as tags:
            wait_for(lambda: len(tags.messages) == 2)
        run.start().wait_for("listening.finished")
        run.settle(1000)
        assert run.status()["tags"] == ["load.c", "load.d"]
