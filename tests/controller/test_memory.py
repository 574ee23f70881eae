"""What is stored: who may write it, what the last release wrote, and a site file that has been edited."""

import ast
import json
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

import pytest

from ssr.config.errors import InputError
from ssr.controller import events
from ssr.controller.outputs import Save
from ssr.controller.state.persistent import Memory
from tests.controller.bench import Bench
from tests.needs import ROOT

SPAN = "New Line.span bus1=b bus2=b2 r1=0.1 x1=0.1\nEdit Line.bc bus1=b2\nEdit Load.b bus1=b2"
SWITCHES = ["line.head", "line.ab", "line.bc", "line.ad", "line.tie"]


def test_each_stored_field_is_written_in_one_module():
    writers = defaultdict(set)
    for path in (ROOT / "controller").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if stored and ast.unparse(node.value).endswith("memory"):
                writers[node.attr].add(path.name)
    assert writers.keys() == {field.name for field in fields(Memory)} - {"version"}
    assert {name: files for name, files in writers.items() if len(files) > 1} == {}


def test_a_feeder_at_rest_is_not_saved_again_whatever_its_flows_do():
    bench = Bench()
    bench.run(10)
    saves = len(bench.all(Save))
    for amps in range(40, 80):
        bench.set("line.head", amps=(float(amps),))
        bench.run(1)
    assert len(bench.all(Save)) == saves


def upgraded(name, after_s, *opened, **site):
    """A controller started on a memory that release 0.1.0 saved on this bench."""
    bench = Bench(listen=False, **site)
    bench.memory = json.loads((Path(__file__).parent / "released" / f"{name}.json").read_text())
    bench.now += after_s
    bench.devices["line.head"] |= {"fault_seen": True}
    bench.devices["line.ab"] |= {"closed": False, "fault_seen": True, "lockout": True}
    for switch in opened:
        bench.devices[switch]["closed"] ^= True
    bench.restart()
    return bench


def test_a_fault_a_tag_a_hold_and_a_given_up_device_open_from_the_last_release():
    bench = upgraded("four", 60, "line.ad")
    for _ in range(2):
        bench.run(60)
        view = bench.view
        assert (view.faults, view.tags, view.given_up) == ({"bus.b": "located"}, ("load.a",), ("line.bc",))
        assert view.holds == {"bus.d": "someone opened line.ad"}
        assert not bench.sent and bench.core.blocked() is None
        bench.restart()
    bench.run(10)
    assert bench.ask("release", element="line.ad").ok and bench.ask("reset", element="line.bc").ok
    bench.run(30)
    assert bench.view.served_kw == 800


@pytest.mark.parametrize(
    ("lit", "fault", "closing"), [(False, "bus.b", "line.tie"), (True, "bus.c", "line.ab")]
)
def test_an_indicator_that_the_last_release_awaited_still_decides(lit, fault, closing):
    bench = upgraded("awaited", 9)
    bench.devices["line.bc"]["fault_seen"] = lit
    bench.run(30)
    assert (set(bench.view.faults), bench.sent) == ({fault}, ["open line.bc", f"close {closing}"])


def test_a_switch_added_inside_a_fault_as_the_release_is_upgraded_narrows_nothing():
    bench = upgraded(
        "restored", 70, "line.bc", "line.tie", model=SPAN, feeder={"switches": [*SWITCHES, "line.span"]}
    )
    bench.run(60)
    assert set(bench.view.faults) == {"bus.b", "bus.b2"}
    assert not [command for command in bench.sent if command.startswith("close")]


def test_a_damaged_memory_of_the_last_release_is_refused():
    bench = upgraded("four", 60)
    bench.memory = {"version": 1, "mode": "off", "faults": {"bus.b": {}}}
    with pytest.raises(InputError, match="damaged"):
        bench.restart()


def divided(arrange):
    bench = Bench(model=SPAN)
    arrange(bench)
    bench.run(30)
    bench.edit(model=SPAN, feeder={"switches": [*SWITCHES, "line.span"]})
    bench.devices["line.span"] = {"closed": True}
    bench.restart()
    bench.run(30)
    return bench


def test_a_reported_fault_covers_both_halves_of_its_block_until_an_operator_says_otherwise():
    bench = divided(lambda bench: bench.outage("bus.b", faulted=True))
    sent = len(bench.sent)
    assert bench.active("site_changed") and set(bench.view.faults) == {"bus.b", "bus.b2"}
    assert bench.ask("reset", element="bus.b2").ok
    bench.run(30)
    assert len(bench.sent) == sent
    assert bench.ask("accept_site").ok
    bench.run(30)
    assert bench.sent[sent:] == ["open line.span", "close line.bc"] and not bench.active("site_changed")


def test_an_edit_needs_no_acceptance_while_nothing_stands_or_if_only_timing_changed():
    assert divided(lambda bench: None).core.blocked() is None
    bench = Bench()
    bench.outage("bus.b", tagged=True)
    bench.edit(control={"gather_s": 1}, limits={"voltage_pu": [0.9, 1.1]})
    bench.restart()
    assert bench.core.blocked() is None and not bench.ask("accept_site").ok


def test_a_tag_on_what_the_model_no_longer_has_is_alarmed_until_released():
    bench = Bench(model="New Line.spur bus1=d bus2=e switch=yes")
    bench.outage("bus.e", tagged=True)
    bench.edit()
    del bench.devices["line.spur"]
    bench.restart()
    bench.run(10)
    assert bench.active("unknown_element") == {"bus.e"} and bench.ask("accept_site").ok
    bench.restart()
    assert bench.core.blocked() is None and bench.view.tags == ("bus.e",)
    assert bench.ask("release", element="bus.e").ok and not bench.view.tags


def test_a_lost_state_stops_commands_through_a_restart_until_an_operator_has_looked():
    bench = Bench()
    bench.tell(events.StateLost("the write-ahead log is missing"))
    bench.restart()
    bench.run(10)
    bench.fault_in_b()
    bench.run(30)
    assert not bench.sent and bench.active("state_lost")
    assert bench.ask("accept_site").ok
    bench.run(10)
    assert bench.view.served_kw == 800
