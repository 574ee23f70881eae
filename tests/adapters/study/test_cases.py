"""Choosing cases, assessing them against the yard worked out by hand, and keeping what is found."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from ssr.adapters.sites import open_site
from ssr.adapters.study import assess as assessing
from ssr.adapters.study.assess import assess
from ssr.adapters.study.bundle import Bundle, pack
from ssr.adapters.study.cases import Case, Outcome, choose_cases, failure
from ssr.adapters.study.horizon import Pace
from ssr.adapters.study.local import run_locally
from ssr.adapters.study.store import open_store
from ssr.adapters.study.task import run_case
from ssr.config.errors import InputError
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import opening_state, roll
from tests.adapters.study.tasks import misbehave
from tests.adapters.web.fixtures import write_yard


@pytest.fixture(scope="module")
def planner(tmp_path_factory):
    return Planner(*open_site(write_yard(tmp_path_factory.mktemp("yard"))))


def test_cases_are_every_set_or_a_seeded_sample(planner):
    def choose(faults, count=None, seed=0):
        return choose_cases(planner.feeder, faults=faults, count=count, seed=seed, substation=True)

    assert [len(set(choose(faults))) for faults in (1, 2, 3)] == [6, 15, 20]
    assert choose(2, 99) == choose(2)
    assert choose(3, 5) == choose(3, 12)[:5] != choose(3, 5, seed=1)
    assert len(set(choose(3, 19)) & set(choose(3))) == 19
    with pytest.raises(InputError, match="has only 6 blocks"):
        choose(7)


@pytest.mark.parametrize(
    ("case", "interrupted", "faulted", "stranded", "limit"),
    [
        (Case(("bus.a",)), 720, 100, 0, "fault"),
        (Case(("bus.c",)), 300, 300, 0, "fault"),
        (Case(("bus.b", "bus.d", "bus.e")), 670, 370, 300, "no_path"),
        (Case(("bus.grid",)), 770, 0, 730, "capacity"),
        (Case(("bus.d",), substation=False), 770, 50, 680, "capacity"),
    ],
)
def test_a_case_gives_the_load_lost_and_the_limit_that_binds(
    planner, case, interrupted, faulted, stranded, limit
):
    found = assess(planner, case)
    assert (found.interrupted_kw, found.faulted_kw, found.stranded_kw) == (interrupted, faulted, stranded)
    assert found.limit == limit


def test_a_plan_keeps_pace_only_if_it_never_falls_behind_and_ends_with_as_much():
    pace = Pace([1100, 1400, 1500], spared=1000)  # 1,000 restored in all, so the slack is 10.
    assert pace.kept([1091, 1400, 1500])
    assert pace.kept([1500])
    assert pace.kept([1200, 1300, 1495, 1500])
    assert not pace.kept([1089, 1500])
    assert not pace.kept([1499, 1499, 1499])
    assert not pace.kept([1100, 1400, 1400, 1500])


@pytest.mark.slow
def test_the_horizon_found_is_the_first_that_matches_the_sites_on_the_paper_feeder():
    """Checked by rolling both horizons to their ends, with none of the study's short cuts."""
    planner = Planner(*open_site("ieee123"))
    found = assess(planner, Case(("bus.57",)))
    start = opening_state(planner.feeder, ["bus.57"], "normal")

    def served(horizon):
        return [step.restored_kw for step in roll(planner, start, horizon=horizon, steps=3).steps]

    assert 1 < found.horizon < 7
    assert (
        sum(served(found.horizon - 1)) < sum(served(found.horizon)) == pytest.approx(sum(served(7)), abs=10)
    )


@pytest.mark.parametrize("full_paths", [False, True])
def test_a_bundle_needs_none_of_the_files_it_came_from(tmp_path, full_paths):
    (home := tmp_path / "home").mkdir()
    site = write_yard(
        home, 'solar.forecast = "sun.csv"\nbroker.password_file = "secret"\nbroker.username = "u"'
    )
    (home / "sun.csv").write_text("time,share\n2026-06-01T10:00Z,0.25\n2026-06-01T11:00Z,0.75\n")
    if full_paths:
        (home / "model/master.dss").write_text(f'Redirect "{home}/elements.dss"\n')
    bundle = pack(open_site(site)[0])
    shutil.rmtree(home)
    assert run_case(bundle, Case(("bus.b",))).unserved_kw == 280
    assert bundle.solar == ((0, 0.25), (3600, 0.75))
    assert "secret" not in repr(bundle.settings)


def test_whatever_goes_wrong_in_a_case_becomes_its_outcome(planner, monkeypatch):
    bundle = pack(planner.feeder)
    other = run_case(replace(bundle, release="0.0.1", fingerprint="other"), Case(("bus.a",)))
    assert other.failed
    assert other.reason.endswith("and the study 0.0.1")
    monkeypatch.setattr(assessing, "roll", lambda *_: 1 / 0)
    assert run_case(bundle, Case(("bus.a",))) == failure("ZeroDivisionError: division by zero")


def test_a_worker_that_dies_costs_one_row():
    rows = dict(run_locally(misbehave, [Case((name,)) for name in ("a", "b", "dies", "c")], jobs=1))
    a, b, died, c = rows.values()
    assert died == failure("the worker process died, with exit code 7")
    assert a.status == c.status == "optimal"
    assert a.reason == b.reason != c.reason


def test_a_case_that_hangs_is_given_up():
    assert list(run_locally(misbehave, [Case(("hangs",))], 1, 0.5)) == [
        (Case(("hangs",)), failure("no answer in 0.5 s"))
    ]


ONE, TWO = (Bundle({}, {}, "", (), "1.0", fingerprint, "") for fingerprint in ("one", "two"))


def test_the_store_keeps_results_but_not_failures_nor_those_of_another_model(tmp_path):
    path, done = tmp_path / "results.sqlite", {Case(("bus.a", "bus.b"), False): Outcome("optimal", 1.5)}
    with open_store(path, ONE) as store:
        store.keep(*next(iter(done.items())))
        store.keep(Case(("bus.c",)), failure("unlucky"))
    with pytest.raises(InputError, match="--restart"), open_store(path, TWO):
        pass
    with open_store(path, ONE) as store:
        assert store.finished() == done
    with open_store(path, TWO, restart=True) as store:
        assert store.finished() == {}


def test_a_store_that_cannot_be_read_is_named_and_left_alone(tmp_path):
    newer, broken = tmp_path / "newer.sqlite", tmp_path / "broken.sqlite"
    with closing(sqlite3.connect(newer)) as database:
        database.execute("PRAGMA user_version = 99")
    broken.write_text("no database" * 100)
    for path, cause in ((newer, "newer release"), (broken, "not a database")):
        was = path.read_bytes()
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"), open_store(path, ONE):
            pass
        assert path.read_bytes() == was


def test_the_fingerprint_follows_the_model_and_not_the_broker(tmp_path):
    site = write_yard(tmp_path)
    first = pack(open_site(site)[0]).fingerprint
    site.write_text(site.read_text().replace("127.0.0.1:1", "127.0.0.1:2"))
    assert pack(open_site(site)[0]).fingerprint == first
    elements = tmp_path / "elements.dss"
    elements.write_text(elements.read_text().replace("kw=300", "kw=301"))
    assert pack(open_site(site)[0]).fingerprint != first
