"""The auditor passes a sound plan, and names each way of spoiling it."""

import json
import subprocess
import sys

import pytest

from tests.needs import ROOT, reference
from tests.reference.audit import audit
from tests.reference.circuit import Circuit, State
from tests.reference.feeders import write_site
from tests.reference.orders import plan_json
from tests.reference.replay import Replay, opening_state

# sub -sa- a -sb- b -sc- c, with a tie from sub to c
MODEL = """
new circuit.chain bus1=sub basekv=4.16 r1=0 x1=1e-4 r0=0 x0=1e-4
new linecode.wire r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0 emergamps=400
new line.sa bus1=sub bus2=a linecode=wire length=0.1
new line.sb bus1=a bus2=b linecode=wire length=0.1
new line.sc bus1=b bus2=c linecode=wire length=0.1
new line.tie bus1=sub bus2=c linecode=wire length=0.1
open line.tie 1
new load.a bus1=a kv=4.16 kw=90 kvar=30
new load.b bus1=b kv=4.16 kw=90 kvar=30
new load.c bus1=c kv=4.16 kw=90 kvar=30
new load.one bus1=b.1 phases=1 kv=2.4 kw=30 kvar=10
{edits}
set voltagebases=[4.16 0.48]
calcvoltagebases
"""
ISLAND = [
    State({"load.b"}, set(), {"g": 1.0}),
    State({"load.b", "line.sc", "load.c", "load.one"}, set(), {"g": 1.0}),
]
"""The unit gives 90 kW, then 210 kW and 70 kvar, with an unbalance of 30 / 210."""


@pytest.fixture
def chain(tmp_path):
    def make(edits="", unit=None, feeder=None, **tables):
        (tmp_path / "chain.dss").write_text(MODEL.format(edits=edits))
        former = {"name": "g", "bus": "b", "black_start": True, "p_kw": [0, 500], "q_kvar": [-200, 200]}
        site = {
            "version": 1,
            "name": "chain",
            "feeder": {"model": "chain.dss", "switches": ["line.*"], "switchable_loads": ["load.*"]},
            "generator": [former | (unit or {}), {"name": "f", "bus": "c", "p_kw": [0, 100]}],
        }
        site["feeder"] |= feeder or {}
        return Circuit(write_site(tmp_path / "chain.toml", site | tables))

    return make


def island_plan(circuit, states=ISLAND):
    return plan_json(circuit, opening_state(circuit, ["bus.sub"], "blackout"), states)


def findings(circuit, faults, *commands, start="normal"):
    actions = [{"action": text.split()[0], "device": text.split()[1]} for text in commands]
    for action in actions:
        if action["action"] == "start":
            forming = action["device"] == "g"
            action |= (
                {"mode": "forming", "voltage_pu": 1} if forming else {"mode": "following", "kw": 9, "kvar": 0}
            )
    return "\n".join(Replay(circuit, faults, start).step(actions))


TRANSFER = ("open line.sb", "close line.tie")


@pytest.mark.parametrize(
    ("holding", "breaking", "words"),
    [
        ({"p_kw": [0, 211]}, {"p_kw": [0, 209]}, "step 2: output of g"),
        ({"p_kw": [209, 500]}, {"p_kw": [211, 500]}, "step 2: minimum output of g"),
        ({"q_kvar": [0, 71]}, {"q_kvar": [0, 69]}, "step 2: reactive output of g"),
        ({"kva": 222}, {"kva": 220}, "step 2: apparent power of g"),
        ({"ramp_kw_per_min": 121}, {"ramp_kw_per_min": 119}, "step 2: ramp of g"),
        ({"max_load_step": 0.242}, {"max_load_step": 0.238}, "step 2: load step of g"),
        ({"max_unbalance": 0.145}, {"max_unbalance": 0.141}, "step 2: current unbalance of g"),
        ({"energy_kwh": 212}, {"energy_kwh": 211}, "step 2: stored energy of g"),
        ({"voltage_pu": [1, 1.02]}, {"voltage_pu": [1.01, 1.02]}, "step 1: set-point of g"),
        ({"available": True}, {"available": False}, "step 1: after start g: g is not available"),
        ({"black_start": True}, {"black_start": False}, "step 1: after start g: g cannot black-start"),
        ({"start_s": 0}, {"start_s": 30}, "step 1: after start g: g runs before its start-up time"),
    ],
)
def test_a_units_limit_is_broken_where_a_hand_calculation_says(chain, holding, breaking, words):
    circuit = chain(unit=holding)
    assert audit(circuit, island_plan(circuit), ["bus.sub"], "blackout") == []
    circuit = chain(unit=breaking)
    assert audit(circuit, island_plan(circuit), ["bus.sub"], "blackout")[0].startswith(words)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"cold_load": {"factor": 2.5}}, "step 2: output of g is 525"),
        ({"cold_load": {"factor": 3, "decay_min": 1}}, "step 2: output of g is 516"),
        ({"islands": {"reserve": 1.5}}, "step 2: reserve"),
        ({"precedence": [{"first": ["load.c"], "then": ["load.b"]}]}, "step 2: load.b was picked up before"),
    ],
)
def test_the_sites_further_rules_are_held(chain, tables, words):
    circuit = chain(**tables)
    assert audit(circuit, island_plan(circuit), ["bus.sub"], "blackout")[0].startswith(words)


def test_the_one_block_rule_holds_only_when_asked_for(chain):
    for rule in (False, True):
        circuit = chain(control={"one_block_per_step": rule})
        found = audit(circuit, island_plan(circuit, ISLAND[1:]), ["bus.sub"], "blackout")
        assert ["more than one block" in text for text in found] == [True] * rule


@pytest.mark.parametrize(
    ("faults", "commands", "words"),
    [
        (["bus.a"], TRANSFER[::-1], "after close line.tie: the faulted block of bus.a is live"),
        (["line.sb"], ["close line.tie"], "the faulted block of bus.b is live"),
        ([], ["close line.tie", "open line.sc"], "after close line.tie: a loop is closed"),
        ([], ["open line.sc", "close line.tie"], "after open line.sc: served load is dropped: load.c"),
        (["bus.a"], ["open line.sb", "start g", "close line.tie"], "sources are joined"),
        ([], ["start g"], "g starts forming on a live bus"),
        (["bus.a"], ["start f", *TRANSFER], "after start f: f follows a dead bus"),
        ([], ["close line.sa"], "line.sa was already so"),
        ([], ["dispatch g"], "g cannot take that command"),
    ],
)
def test_a_rule_is_checked_after_every_action(chain, faults, commands, words):
    assert words in findings(chain(), faults, *commands)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ("line.tie.emergamps=40", ""),
        ("line.tie.emergamps=39", "rating of line.tie"),
        ("line.tie.length=20", ""),
        ("line.tie.length=25", "voltage at b.1"),
        ("line.tie.phases=1 bus1=sub.1 bus2=c.1\nopen line.tie 1", "voltage at c.3 is 0.0000"),
    ],
)
def test_network_limits_are_held_in_a_transfer(chain, edits, words):
    """The tie's first phase carries 90 kW and 30 kvar: 39.5 A, and drops 0.21 % a unit of length."""
    found = findings(chain(edits), ["bus.a"], *TRANSFER)
    assert found.startswith(words) if words else not found


def test_a_limit_broken_when_healthy_is_eased_for_the_substation_alone(chain):
    circuit = chain("line.sa.length=25 emergamps=10\nline.sc.length=100")
    assert min(circuit.healthy.voltage_pu.values()) < 0.9
    assert findings(circuit, []) == ""
    found = audit(circuit, island_plan(circuit), ["bus.sub"], "blackout")
    assert found[0].startswith("step 2: voltage at c.")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("served", ["load.b"]),
        ("closed", []),
        ("restored_kw", 211),
        ("generators", {}),
        ("generators", {"g": {"mode": "forming", "voltage_pu": 1.0, "kw": 200, "kvar": 70}}),
    ],
)
def test_a_step_must_say_what_its_actions_do_unless_it_is_a_forecast(chain, key, value):
    circuit = chain()
    plan = island_plan(circuit)
    plan["steps"][1][key] = value
    assert audit(circuit, plan, ["bus.sub"], "blackout")[0].startswith(f"step 2: `{key}`")
    plan["steps"][1]["forecast"] = True
    assert audit(circuit, plan, ["bus.sub"], "blackout") == []


def test_the_command_exits_1_and_prints_what_is_broken(chain, tmp_path):
    plan = json.dumps(island_plan(chain(unit={"kva": 100})))
    command = ["-m", "tests.reference.audit", tmp_path / "chain.toml", "--fault=bus.sub", "--start=blackout"]
    done = subprocess.run([sys.executable, *command], input=plan, text=True, capture_output=True, cwd=ROOT)
    assert (done.returncode, done.stdout[:27]) == (1, "step 2: apparent power of g")


@pytest.mark.parametrize(
    ("model", "lowest", "highest"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 0.961, 1.056),
        ("ieee34/ieee34Mod1.dss", 0.923, 1.050),
        ("ieee37/ieee37.dss", 0.923, 1.029),
        ("ieee123/IEEE123Master.dss", 0.979, 1.050),
    ],
)
def test_a_healthy_public_feeder_holds(tmp_path, model, lowest, highest):
    site = {"version": 1, "name": "public", "feeder": {"model": str(reference(f"feeders/{model}"))}}
    replay = Replay(Circuit(write_site(tmp_path / "site.toml", site)), [], "normal")
    assert replay.step([]) == []
    voltages = replay.reading.voltage_pu.values()
    assert (min(voltages), max(voltages)) == pytest.approx((lowest, highest), abs=1e-3)


@pytest.mark.slow
def test_on_the_9500_node_feeder_a_bad_tie_fails_and_leaves_no_trace():
    """The bad tie feeds reversible regulators backwards, which their controls would remember."""
    circuit = Circuit(reference("cases/ieee9500.toml"))

    def transfer(fault, tie):
        replay = Replay(circuit, [fault], "normal")
        around = [name for name in sorted(replay.state.closed) if replay.faulted & {*circuit.ends[name]}]
        return findings(circuit, [fault], *(f"open {name}" for name in around), f"close {tie}")

    assert transfer("line.ln5710794-3", "line.a333_48332_sw").startswith("voltage")
    assert transfer("line.ln6048634-1", "line.a8645_48332_sw") == ""


SHOP = """
new transformer.shop buses=[c shop] kvs=[4.16 0.48] kvas=[20 20] xhl=1 %loadloss=0.1
new load.shop bus1=shop kv=0.48 kw=45 pf=1 vminpu=0.7
"""


@pytest.mark.parametrize(("length", "words"), [(10, ""), (25, "rating of transformer.shop")])
def test_an_old_overload_that_carries_only_its_own_load_may_get_5_per_cent_worse(chain, length, words):
    """The shop draws constant power, so its current rises as the tie's drop, by 0.22 % a unit of length."""
    circuit = chain(SHOP + f"line.tie.length={length}", limits={"voltage_pu": [0.8, 1.2]})
    found = findings(circuit, ["bus.a"], *TRANSFER)
    assert found.startswith(words) if words else not found


def test_an_old_overload_may_take_no_load_from_elsewhere(chain):
    """The transfer adds 3 % to the current in line.sd."""
    edits = "new line.sd bus1=sub bus2=d linecode=wire length=0.001 emergamps=500\nline.tie.bus1=d\n"
    circuit = chain(edits + "new load.d bus1=d kv=4.16 kw=9000 kvar=3000\nopen line.tie 1")
    assert findings(circuit, ["bus.a"], "open line.sb") == ""
    assert findings(circuit, ["bus.a"], *TRANSFER).startswith("rating of line.sd")


def test_a_limit_that_the_outage_alone_breaks_is_no_ground_for_shedding_on_the_grid(chain):
    circuit = chain("new capacitor.c bus1=c kv=4.16 kvar=300\nline.sa.length=32")
    replay = Replay(circuit, ["bus.c"], "normal")
    assert replay.step([]) == []
    assert min(replay.reading.voltage_pu.values()) < 0.95 < min(circuit.healthy.voltage_pu.values())
    assert "served load is dropped" in findings(circuit, ["bus.c"], "open load.b")


@pytest.mark.parametrize(("ratings", "limit"), [("normamps=30", 30), ("normamps=30 emergamps=600", 600)])
def test_a_line_with_only_a_normal_rating_is_held_to_it(chain, ratings, limit):
    edits = f"new linecode.thin {ratings}\nnew line.x bus1=c bus2=x linecode=thin\n"
    edits += f"new line.y bus1=c bus2=y {ratings}"
    rating_a = chain(edits).rating_a
    assert (rating_a["line.x"], rating_a["line.y"], rating_a["line.sa"]) == (limit, limit, 400)


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        (["open line.sc", "close line.tie"], ""),
        (["open line.sc"], "served load is dropped: load.c"),
        (["close line.tie", "open line.sc"], "after close line.tie: a loop is closed"),
    ],
)
def test_a_live_transfer_breaks_before_it_makes_and_leaves_nobody_dark(chain, commands, words):
    assert findings(chain(control={"live_transfers": True}), [], *commands) == words


def test_a_manual_switch_neither_trips_nor_takes_a_command_and_a_crews_steps_are_judged(chain):
    circuit = chain(feeder={"manual_switches": ["line.sb", "line.tie"]})
    assert opening_state(circuit, ["bus.b"], "normal").closed & circuit.switches == {"line.sb", "line.sc"}
    assert "line.tie is a manual switch" in findings(circuit, ["bus.b"], "open line.sc", "close line.tie")
    opening = opening_state(circuit, ["bus.b"], "normal")
    plan = plan_json(circuit, opening, [opening])
    by_hand = [{"device": "line.sc", "action": "open"}, {"device": "line.tie", "action": "close"}]
    assert audit(circuit, plan | {"crew_actions": by_hand}, ["bus.b"]) == []
    (found,) = audit(circuit, plan | {"crew_actions": by_hand[::-1]}, ["bus.b"])
    assert found == "crew: after close line.tie: the faulted block of bus.b is live"


@pytest.mark.parametrize(
    ("faults", "commands", "moves_live"),
    [
        (["bus.a"], ["open line.sb", "open line.sc", "close line.sc", "close line.tie"], False),
        (["bus.a"], ["open line.sb", "open line.sc", "close line.tie", "close line.sc"], True),
        ([], ["open line.sc", "close line.tie"], True),
    ],
)
def test_a_dead_break_switch_moves_only_with_no_current(chain, faults, commands, moves_live):
    circuit = chain(feeder={"dead_break_switches": ["line.sc"]}, control={"live_transfers": True})
    found = findings(circuit, faults, *commands)
    assert "line.sc is a dead-break switch" in found if moves_live else not found
