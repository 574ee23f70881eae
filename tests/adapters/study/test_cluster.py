"""A study on a Dask cluster that fails under it."""

import pytest
from typer.testing import CliRunner

from ssr.adapters.cli.main import build
from ssr.adapters.study import cluster, store
from tests.adapters.web.fixtures import write_yard


@pytest.mark.slow
def test_a_study_ends_when_its_workers_die_and_keeps_what_it_finished(tmp_path, monkeypatch):
    from distributed import LocalCluster

    kept = []

    def keep_and_kill(self, case, outcome, keep=store.Store.keep):
        keep(self, case, outcome)
        kept.append(case)
        if len(kept) == 1:
            dask.sync(dask.workers[0].close)

    def study(*options):
        arguments = ["study", site, "--out", tmp_path / "out", *options]
        return CliRunner().invoke(build(("study",)), list(map(str, arguments)), catch_exceptions=False)

    site = write_yard(tmp_path)
    monkeypatch.setattr(cluster, "_NEXT_WORKER_S", 1)
    monkeypatch.setattr(cluster, "_CONNECT_S", 5)
    monkeypatch.setattr(store.Store, "keep", keep_and_kill)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=1, threads_per_worker=1, **settings) as dask:
        result = study("--scheduler", dask.scheduler_address, "--faults", 2)
    assert result.exit_code == 1
    assert "every worker" in result.stderr
    finished = len(kept)
    assert study("--jobs", 1, "--faults", 2).exit_code == 0
    assert finished < len(kept) == len(set(kept))
