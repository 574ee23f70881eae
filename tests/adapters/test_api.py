"""`ssr.plan`, `ssr.check` and `ssr.study`, as a script or a notebook calls them."""

import html
import json
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

import ssr as api
from tests.needs import ROOT
from tests.reference.trials import PAPER_FAULTS

SITE = ROOT / "tests/cases/small/small-unit.toml"

UNGUARDED_SCRIPT = f"""
import json, logging, os, sys
import ssr

heavy = sorted({{"numpy", "cvxpy", "opendssdirect", "pydantic", "typer", "pandas"}} & set(sys.modules))
os.chdir("elsewhere")
ssr.check({str(SITE)!r})
ssr.plan({str(SITE)!r}, ["line.la"])
rows = ssr.study({str(SITE)!r}, cases=2, jobs=1).rows

import structlog

logging_set_up = bool(logging.root.handlers) or structlog.is_configured()
print(json.dumps([heavy, logging_set_up, os.path.basename(os.getcwd()), os.listdir(), rows]))
"""


def test_the_public_names(ssr):
    assert sorted(api.__all__) == ["InputError", "check", "plan", "study"]
    assert ssr("--version") == f"ssr-controller {version('ssr-controller')}\n"


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once_and_is_left_as_it_was(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr == ""
    *state, rows = json.loads(done.stdout)
    assert state == [[], False, "elsewhere", []]
    assert [(row["rank"], row["status"]) for row in rows] == [(1, "optimal"), (2, "optimal")]


def test_the_papers_four_faults():
    plan = api.plan("ieee123", faults=PAPER_FAULTS, start="blackout", horizon=3)
    assert plan.restored_kw == plan.steps[-1].restored_kw == 3370
    assert sum(left.kw for left in plan.unserved) == 120


def test_a_plan_is_its_commands_json_its_order_and_its_page(ssr):
    def untimed(text):
        return re.sub(r"solve_s.: [\d.]+|in [\d.]+ s", "", text)

    plan, command = api.plan(SITE, "Line.LA"), ("plan", SITE, "--fault", "line.la")
    assert untimed(json.dumps(plan.to_dict())) == untimed(json.dumps(ssr(*command, "--json")))
    assert untimed(f"{plan}\n") == untimed(ssr(*command))
    assert plan.steps == plan.to_dict()["steps"] and plan.steps[0].actions[0].action == "open"
    (page,) = re.fullmatch(r'<iframe [^>]* srcdoc="([^"<]*)"></iframe>', plan._repr_html_()).groups()
    assert "<svg" in html.unescape(page)


def test_a_check_is_its_commands_json_and_its_report(ssr):
    report = api.check(SITE)
    assert report.ok and report.to_dict() == ssr("check", SITE, "--json")
    assert f"{report}\n" == ssr("check", SITE)


def test_a_light_day_lets_a_transfer_through():
    site = SITE.with_stem("normamps-only")
    assert [api.plan(site, ["line.la"], load_scale=scale).restored_kw for scale in (1, 0.4)] == [2000, 4000]


@pytest.mark.parametrize(
    ("call", "arguments", "words"),
    [
        (api.plan, {"site": "gone.toml"}, "gone.toml: no such file"),
        (api.plan, {"site": None}, "site: must be a path"),
        (api.plan, {"faults": ["line.nowhere"]}, "cannot fault 'line.nowhere'"),
        (api.plan, {"start": "cold"}, "start: must be"),
        (api.plan, {"horizon": 0}, "horizon: must be a whole number from 1 to 60"),
        (api.plan, {"load_scale": 120}, "for 120 %, give 1.2"),
        (api.plan, {"load_scale": float("nan")}, "load scale"),
        (api.check, {"site": "x" * 5000}, "no such file"),
        (api.check, {"listen": -1}, "listen: must be"),
        (api.study, {"faults": ["line.la"]}, "number of blocks faulted at once"),
        (api.study, {"out": SITE}, "cannot be made a folder"),
    ],
)
def test_bad_input_raises_the_one_error(call, arguments, words):
    with pytest.raises(api.InputError, match=words):
        call(**{"site": SITE} | arguments)
