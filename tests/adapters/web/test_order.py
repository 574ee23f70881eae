"""The switching order, against networks worked out by hand."""

import csv

import networkx as nx
import pytest

from ssr.adapters.order import order_lines, write_order
from ssr.adapters.order.sheet import switching_order
from ssr.adapters.web.live import LivePage
from ssr.adapters.web.report import render_plan
from tests.adapters.web.fixtures import LOAD, UNIT, normal_view, planned, write_three, write_yard
from tests.needs import ROOT


def effects(feeder, plan, faults):
    return {item.action.device: item.purpose for item in switching_order(feeder, plan, faults).steps[0]}


def confirmed(order, verb):
    return [device for check in order.checks if check.verb == verb for device in check.devices]


def text(feeder, plan, faults):
    return " ".join(" ".join(order_lines(feeder, plan, faults)).split())


def rows(folder, feeder, plan, faults):
    write_order(folder / "order.csv", feeder, plan, faults)
    return list(csv.DictReader((folder / "order.csv").read_text().splitlines()))


def test_each_action_says_what_it_is_for(yard):
    assert effects(*yard, ["bus.b"]) == {
        "line.bc": "isolates the fault at bus.b",
        "line.be": "isolates the fault at bus.b",
        LOAD: "takes 80 kW off a dead section",
        UNIT: "energises bus.e",
        "line.tie": "energises bus.c from vsource.source",
    }


def test_a_closing_names_all_that_it_energises(tmp_path):
    said = effects(*planned(write_yard(tmp_path), ["bus.a"], "blackout"), ["bus.a"])
    assert said["line.gd"] == "energises bus.d and 3 more blocks from vsource.source"
    assert said["line.tie"] == "both sides are still dead"
    assert said[LOAD] == "picks up 80 kW"


def test_the_isolation_point_that_protection_opened_is_confirmed_first(yard, tmp_path):
    said = text(*yard, ["bus.b"])
    assert said.startswith("Isolation points for the fault at bus.b: line.ab, line.bc, line.be")
    assert said.index("C1. confirm open line.ab: already open; isolates") < said.index("1. open line.bc")
    assert rows(tmp_path, *yard, ["bus.b"])[0]["instruction"].startswith("confirm open line.ab")
    assert "confirm open" in render_plan(*yard, ["bus.b"])


def test_an_order_from_a_blackout_confirms_all_that_it_takes_to_be_off(tmp_path):
    order = switching_order(*planned(write_yard(tmp_path), ["bus.grid"], "blackout"), ["bus.grid"])
    switches = ["line.ga", "line.gd", "line.ab", "line.bc", "line.be"]
    assert confirmed(order, "confirm open") == [*switches, LOAD, "load.small"]
    assert confirmed(order, "confirm off") == ["vsource.source"]


@pytest.mark.parametrize("fault", ["bus.a1", "bus.a3", "bus.a4", "bus.b4"])
def test_following_it_by_hand_never_reaches_the_fault_whatever_was_closed_before(tmp_path, fault):
    """Only the switches that the order opens or confirms open are trusted. Any other may be closed."""
    feeder, plan = planned(write_three(tmp_path), [fault])
    order = switching_order(feeder, plan, [fault])
    is_open = set(confirmed(order, "confirm open"))
    for item in (item for step in order.steps for item in step):
        (is_open.add if item.action.action == "open" else is_open.discard)(item.action.device)
    graph = nx.empty_graph(len(feeder.blocks))
    graph.add_edges_from(switch.blocks for name, switch in feeder.switches.items() if name not in is_open)
    assert not nx.has_path(graph, feeder.block_of["vsource.source"], feeder.block_of[fault])


def test_the_csv_has_one_row_for_each_action_and_no_formula(yard, tmp_path):
    table = rows(tmp_path, *yard, ["bus.b"])
    assert [(row["number"], row["action"], row["device"]) for row in table] == [
        ("1", "open", "line.bc"),
        ("2", "open", "line.be"),
        ("3", "open", LOAD),
        ("4", "start", f"'{UNIT}"),
        ("5", "close", "line.tie"),
    ]
    assert (table[3]["mode"], table[3]["check"], float(table[3]["restored_kw"])) == (
        "forming",
        "verified",
        490,
    )
    released = "number,step,time_s,action,device,mode,kw,kvar,voltage_pu,tap,restored_kw,check"
    assert ",".join(table[0]).startswith(released)


def test_a_live_transfer_names_who_is_interrupted_and_each_relays_margin(tmp_path):
    case = ROOT / "tests/cases/small/make-room.toml"
    keys = 'live_transfers = true\n[[relay]]\nswitch = "line.c1"\npickup_a = 400\n'
    (tmp_path / "site.toml").write_text(case.read_text() + keys)
    (tmp_path / "make-room.dss").write_text(case.with_suffix(".dss").read_text())
    made = *planned(tmp_path / "site.toml", ["line.a1"]), ["line.a1"]
    assert "open line.b2: interrupts live load" in text(*made)
    assert "interrupts: 2,000 kW that has supply: load.b2 protection: line.c1 sees" in text(*made)
    assert all(words in render_plan(*made) for words in ("Live transfer:</b> 2,000 kW", "line.c1 sees"))


def test_a_crews_steps_come_last_and_are_marked(tmp_path):
    site = write_three(tmp_path, 'feeder.manual_switches = ["line.a3"]')
    made = *planned(site, ["bus.a2"]), ["bus.a2"]
    assert "With a crew: 2,850 kW can be served" in text(*made)
    last = rows(tmp_path, *made)[-1]
    assert (last["device"], last["step"], last["check"]) == ("line.a3", "", "crew")
    assert last["instruction"].endswith("open line.a3: by hand; isolates the fault at bus.a2")
    assert "Worked by hand" in render_plan(*made)
    live = LivePage(made[0], "run").state(normal_view(made[0], plan=made[1], plan_id="p1"), []).decode()
    assert all(words in live for words in ("A crew can restore more", "by hand", "13 loads from the model"))
