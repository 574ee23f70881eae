"""The reference page against the commands, the Python API and their output."""

import inspect
import re

import typer

import ssr
from ssr.adapters.cli.main import build
from ssr.adapters.study.results import COLUMNS
from tests.needs import ROOT

PAGE = (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")
SITE = ROOT / "tests/cases/small/small-unit.toml"


def options():
    return {
        name: {
            flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag[:2] == "--"
        }
        for name, command in typer.main.get_command(build()).commands.items()
    }


def first_cells(section):
    text = re.search(rf"(?ms)^## {section}\n(.*?)(?=^## |\Z)", PAGE)[1]
    return {
        word for cell in re.findall(r"(?m)^\| (`[^|]*)\|", text) for word in re.findall(r"`([\w-]+)", cell)
    }


def test_each_command_has_exactly_its_options_and_each_option_a_meaning():
    listed = re.findall(r"(?m)^\| `ssr (\w+) [^|]*\|([^|]*)\|", PAGE)
    assert {name: set(re.findall(r"--[a-z-]+", cell)) for name, cell in listed} == options()
    assert first_cells("Commands") - {"ssr", "-o"} == set().union(*options().values())


def test_each_function_takes_its_commands_options():
    for name, renamed in {"plan": {"faults"}, "check": set(), "study": {"progress"}}.items():
        flags = {flag[2:].replace("-", "_") for flag in options()[name]} - {"json", "fault", "no_substation"}
        assert set(inspect.signature(getattr(ssr, name)).parameters) == {"site", *flags, *renamed}


def test_every_field_of_the_output_is_described():
    plan = ssr.plan(SITE, ["line.la"]).to_dict()
    assert {*plan, *plan["steps"][0]} <= first_cells("Plan JSON")
    assert {*ssr.check(SITE), "commissioning"} == first_cells("Check JSON")
    assert set(COLUMNS) == first_cells("Study rows")
