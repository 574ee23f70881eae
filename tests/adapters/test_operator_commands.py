"""`ssr operate`, `ssr status` and `ssr replay`, as an operator uses them."""

import csv
import getpass
import json
import shlex

import pytest

from ssr.adapters.cli.operate import operate
from ssr.adapters.cli.status import status_lines
from ssr.adapters.remedies import remedy
from ssr.config.errors import InputError
from ssr.controller.operator.unserved import REMEDIES
from tests.adapters.daemon.village import get, village
from tests.needs import ROOT
from tests.processes import ssr

NAME = '=1+1 <b>"desk"</b>'


@pytest.mark.parametrize(
    ("words", "by", "cause"),
    [
        (["tagg", "x"], None, "did you mean tag"),
        (["tag"], None, "tag needs the element"),
        (["Position", "line.x"], None, "position needs one of: open, closed"),
        (["accept-site", "now"], None, "accept_site takes no argument"),
        (["reject", "p1", "p2"], None, "reject takes only the plan"),
        (["return"], " ", "--by"),
        (["return"], "a\x1bb", "--by"),
    ],
)
def test_a_malformed_request_is_refused_before_any_connection(words, by, cause):
    with pytest.raises(InputError, match=cause):
        operate("no-such-site.toml", words[0], words[1:], by)


def test_a_remedy_can_be_pasted_whatever_the_element_is_called():
    name = "line.a`b; echo $x"
    command = remedy(REMEDIES["hold"].format(name), ["my site.toml"]).command
    assert shlex.split(command) == ["ssr", "operate", "my site.toml", "release", name]


def test_the_status_of_the_last_release_is_shown_and_a_cut_plan_is_not_passed_off_as_whole():
    status = json.loads((ROOT / "tests/adapters/daemon/state-0.1.0/status.json").read_text())
    step = {
        "step": 1,
        "restored_kw": 8,
        "forecast": False,
        "actions": [{"action": "open", "device": "line.a"}],
    }
    crew = {"crew_actions": [{"action": "close", "device": "line.m"}], "crew_restored_kw": 9}
    plan = {"id": "p1", "status": "optimal", "steps": [step], "truncated": ["actions"], **crew}
    status |= {"activity": "awaiting_approval", "link": "oms/# is refused"}
    *lines, warning, reject, approve = status_lines("village", status, plan, ["site.toml"])
    assert all(
        any(text in line for line in lines) for text in ("oms/# is refused", "1. close line.m", "INCOMPLETE")
    )
    assert "actions that are not shown" in warning
    assert (reject.split()[-2:], approve.split()[-2:]) == (["reject", "p1"], ["approve", "p1"])


@pytest.mark.slow
def test_a_named_tag_and_its_outage_outlive_a_restart_in_the_log_the_page_and_the_replay(tmp_path):
    with village(tmp_path, mode="off") as run:

        def ask(*words):
            done = ssr(words[0], run.site, *words[1:], "--broker", run.broker.url)
            assert done.returncode == 0, done
            return done.stdout

        run.field.fault("line.span", "b", trips="line.middle")
        outage = run.daemon.wait_for("opening.recorded")["outage"]
        assert "kW: The mode is off" in ask("status")
        ask("operate", "tag", "bus.c", "--by", NAME)
        assert run.daemon.wait_for("tag.placed")["operator"] == NAME
        run.daemon.kill()

        run.start("--http", "0")
        ask("operate", "mode", "automatic")
        run.settle(500)
        shown = ask("status")
        assert "300 kW: Under a tag" in shown
        assert (
            ssr(
                *shlex.split(next(line for line in shown.splitlines() if "release" in line).split("`")[1])[1:]
            ).returncode
            == 0
        )
        run.settle(800)
        summary = run.daemon.wait_until(
            lambda: [each for each in run.daemon.records("outage.summary") if each["dark_kw"] == 200]
        )[0]
        page = json.loads(get(run.daemon.wait_for("daemon.started")["page"] + "state")[1])["panels"]
        assert run.daemon.terminate() == 0
    assert (summary["outage"], summary["restored_kw"]) == (outage, 300)
    assert all(text in page for text in ("line.middle opened", "tag by =1+1 &lt;b&gt;", "Time to restore"))

    state = tmp_path / "state"
    replayed = ssr("replay", run.site, "--state-dir", state, "--json", "--csv", tmp_path / "events.csv")
    assert json.loads(replayed.stdout)["outages"][0]["time_to_restore_s"] == summary["time_to_restore_s"]
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text().splitlines()))
    assert {row["operator"] for row in rows} == {"", f"'{NAME}", getpass.getuser()}
    assert (rows[-1]["kind"], rows[-1]["outage"]) == ("summary", outage)
    for target in (state / "memory.json", state / "journal.db", run.site):
        before = target.read_bytes()
        assert ssr("replay", run.site, "--state-dir", state, "--csv", target).returncode == 2
        assert target.read_bytes() == before
