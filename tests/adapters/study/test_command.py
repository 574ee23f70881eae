"""`ssr study`, here and on a Dask cluster of two workers."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from ssr.adapters.cli.main import build
from ssr.adapters.study import campaign, cluster
from ssr.adapters.study.cases import failure
from ssr.config.errors import InputError
from tests.adapters.web.fixtures import UNIT, write_yard
from tests.broker import free_port
from tests.needs import ROOT
from tests.processes import ssr

MAKE_ROOM = ROOT / "tests/cases/small/make-room.dss"


def study(*arguments):
    return CliRunner().invoke(build(("study",)), ["study", *map(str, arguments)], catch_exceptions=False)


def rows(folder):
    return list(csv.DictReader((folder / "study.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    result = ssr("study", write_yard(folder), "--out", folder / "out", "--jobs", 2)
    assert result.returncode == 0, result.stderr
    return SimpleNamespace(result=result, out=folder / "out", rows=rows(folder / "out"))


@pytest.fixture
def in_process(monkeypatch):
    """Runs cases here, recording them, and does what `trouble` has for a case in place of planning it."""
    seen = SimpleNamespace(cases=[], trouble={})

    def run(task, cases, _jobs):
        for case in cases:
            seen.cases.append(case.faults)
            yield case, seen.trouble.get(case.faults, task)(case)

    monkeypatch.setattr(campaign, "run_locally", run)
    return seen


def test_every_block_is_ranked_by_the_load_left_unserved(whole):
    ranking = [(row["faults"], float(row["unserved_kw"])) for row in whole.rows]
    blocks = ("bus.grid", "bus.c", "bus.b", "bus.e", "bus.a", "bus.d")
    assert ranking == list(zip(blocks, (730, 300, 280, 120, 100, 50), strict=True))
    assert whole.rows[0]["reason"].startswith(f"'{UNIT}")
    assert "Cases to plan: 6" in whole.result.stderr
    assert "stranded in 2 of 6 cases" in whole.result.stdout
    assert "<script>alert" not in (whole.out / "study.html").read_text()


def test_an_interrupted_study_goes_on_where_it_stopped(whole, in_process, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    arguments = (write_yard(tmp_path), "--out", tmp_path / "out")
    in_process.trouble = {("bus.d",): interrupt}
    first = study(*arguments)
    assert first.exit_code == 1
    assert "run it again to go on" in first.stderr
    in_process.cases, in_process.trouble = [], {}
    assert "Resuming: 3 of 6" in study(*arguments).stderr
    assert in_process.cases == [("bus.d",), ("bus.e",), ("bus.grid",)]
    assert rows(tmp_path / "out") == whole.rows


def test_a_case_that_fails_is_a_row_and_is_tried_again(whole, in_process, tmp_path):
    arguments = (write_yard(tmp_path), "--out", tmp_path / "out")
    in_process.trouble = {("bus.a",): lambda _: failure("out of luck")}
    result = study(*arguments)
    assert result.exit_code == 1 and "Cases that failed: 1" in result.stdout
    failed, *others = rows(tmp_path / "out")
    assert [failed[key] for key in ("faults", "status", "unserved_kw", "reason")] == [
        "bus.a",
        "failed",
        "",
        "out of luck",
    ]
    assert len(others) == 5
    in_process.cases, in_process.trouble = [], {}
    study(*arguments)
    assert (in_process.cases, rows(tmp_path / "out")) == ([("bus.a",)], whole.rows)


def test_seeded_sets_without_the_substation(in_process, tmp_path):
    study(
        write_yard(tmp_path), "--faults", 2, "--cases", 4, "--seed", 3, "--no-substation", "--out", tmp_path
    )
    found = rows(tmp_path)
    assert len(found) == len(in_process.cases) == 4
    for row in found:
        assert (len(row["faults"].split()), row["substation"], float(row["interrupted_kw"])) == (
            2,
            "lost",
            770,
        )
        assert float(row["unserved_kw"]) == (770 if "bus.e" in row["faults"] else 730)


def test_one_store_keeps_each_load_scale_apart(in_process, tmp_path):
    arguments = (ROOT / "tests/cases/small/normamps-only.toml", "--out", tmp_path, "--load-scale")

    def stranded(scale):
        study(*arguments, scale)
        assert {row["load_scale"] for row in rows(tmp_path)} == {str(scale)}
        return next(
            (float(row["stranded_kw"]), row["ties"]) for row in rows(tmp_path) if row["faults"] == "bus.a1"
        )

    # The 100 A conductor carries 2,160 kVA: both feeders' 2,000 kW only at under half their load.
    assert [stranded(scale) for scale in (1.0, 0.4, 1.0)] == [(2000, ""), (0, "line.tie"), (2000, "")]
    assert len(in_process.cases) == 2 * len(rows(tmp_path))


@pytest.mark.parametrize(
    ("keys", "cells", "words"),
    [
        ("control.live_transfers = true", {"transferred_kw": "2000.0"}, "Live load is moved"),
        (
            'relay = [{switch = "line.c1", pickup_a = 700}]',
            {"relay": "line.c1"},
            "times the pickup of line.c1",
        ),
        (
            'feeder.manual_switches = ["line.bc"]',
            {"crew_kw": "2000.0", "crew_actions": "close line.bc"},
            "a crew could restore 2,000 kW: close line.bc",
        ),
    ],
)
def test_transfers_protection_and_crews_are_shown(keys, cells, words, in_process, tmp_path):
    (site := tmp_path / "site.toml").write_text(
        f'version = 1\nname = "a"\nfeeder.model = "{MAKE_ROOM}"\nfeeder.switches = ["line.*"]\n{keys}'
    )
    text = study(site, "--out", tmp_path).stdout
    assert words in text
    assert any(cells.items() <= row.items() for row in rows(tmp_path))


def test_a_store_of_the_first_release_opens_whole(in_process, tmp_path):
    old = shutil.copytree(ROOT / "tests/adapters/study/first_release", tmp_path / "old")
    with closing(sqlite3.connect(old / "results.sqlite")) as database:
        database.executescript((old / "results.sql").read_text())
        saved = {
            json.loads(faults)[0]: json.loads(row)
            for faults, _, _, row in database.execute("SELECT * FROM results")
        }
    site, before = (old / "site.toml").read_text(), (old / "results.sqlite").read_bytes()
    (old / "site.toml").write_text(site + "\n[control]\nlive_transfers = true\n")
    with pytest.raises(InputError, match="--restart"):
        study(old / "site.toml", "--out", old)
    assert (old / "results.sqlite").read_bytes() == before
    (old / "site.toml").write_text(site)
    assert "planned by another release" in study(old / "site.toml", "--out", old).stdout
    assert in_process.cases == []
    assert {row["faults"]: (float(row["stranded_kw"]), row["reason"]) for row in rows(old)} == {
        name: (row["stranded_kw"], row["reason"]) for name, row in saved.items()
    }


@pytest.mark.slow
def test_two_dask_workers_give_the_same_rows_without_the_models_files(whole, tmp_path, monkeypatch):
    from distributed import LocalCluster

    def pack_and_remove(feeder, pack=campaign.pack):
        packed = pack(feeder)
        shutil.rmtree(home)
        return packed

    (home := tmp_path / "home").mkdir()
    monkeypatch.setattr(campaign, "pack", pack_and_remove)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as workers:
        result = study(write_yard(home), "--out", tmp_path, "--scheduler", workers.scheduler_address)
    assert result.exit_code == 0, result.output
    assert rows(tmp_path) == whole.rows


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    result = study(write_yard(tmp_path), "--out", tmp_path, "--scheduler", address)
    assert result.exit_code == 1
    assert f"no Dask scheduler answers at {address}" in result.stderr
