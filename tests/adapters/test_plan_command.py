"""`ssr plan`: its text, JSON and files, and what it makes of bad input."""

import csv
from pathlib import Path

import pytest

from tests.reference.audit import audit
from tests.reference.circuit import Circuit
from tests.reference.trials import PAPER_FAULTS, PAPER_SITE

PAPER = ("plan", "ieee123", "--start", "blackout", *(f"--fault={name.upper()}" for name in PAPER_FAULTS))


def test_the_json_holds_in_opendss_and_the_files_give_the_same_order(ssr):
    plan = ssr(*PAPER, "--steps", 9, "--horizon", 3, "--json", "--csv", "order.csv", "--html", "plan.html")
    assert audit(Circuit(PAPER_SITE), plan, PAPER_FAULTS, "blackout") == []
    assert [step["step"] for step in plan["steps"]] == list(range(1, 10))
    assert plan["restored_kwh"] == pytest.approx(sum(s["restored_kw"] for s in plan["steps"]) / 60, abs=0.01)
    assert {left["load"] for left in plan["unserved"]} == {"load.s51a", "load.s53a", "load.s82a", "load.s83c"}
    with Path("order.csv").open(newline="") as file:
        rows = [(row["action"], row["device"]) for row in csv.DictReader(file)]
    assert rows == [(act["action"], act["device"]) for step in plan["steps"] for act in step["actions"]]
    assert "<svg" in Path("plan.html").read_text()


def test_the_text_gives_each_step_and_a_reason_for_what_is_left_out(ssr):
    text = ssr(*PAPER, "--whole", "--horizon", 2)
    for words in ("Step 1: 180 kW", "start dg1", "Step 2: 1,060 kW", "in the block faulted at line.l51"):
        assert words in text
    assert "Step 3" not in text


def test_a_healthy_feeder_gets_one_step_with_no_action(ssr):
    plan = ssr("plan", "campus", "--json")
    assert [(step["actions"], step["restored_kw"]) for step in plan["steps"]] == [([], 1000)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("gone.toml",), "gone.toml: no such file"),
        (("campus", "--fault", "n1"), "cannot fault 'n1'"),
        (("campus", "--whole", "--horizon", 3, "--steps", 4), "--steps cannot be 4"),
        (("campus", "--csv", "gone/order.csv"), "order.csv"),
        (("campus", "--html", "gone/plan.html"), "plan.html"),
    ],
)
def test_bad_input_exits_2(ssr, arguments, words):
    assert words in ssr("plan", *arguments, code=2)
