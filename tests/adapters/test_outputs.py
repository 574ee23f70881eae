"""No command writes over an input, and a failure leaves the old file whole."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ssr.adapters.outputs import write_file
from ssr.config.errors import InputError
from tests.adapters.opendss.models import BASES, TRUNK

FILES = {
    "model/master.dss": f"redirect parts.dss\n{BASES}buscoords study.csv",
    "model/parts.dss": TRUNK,
    "model/study.csv": "src,0,0\n",
    "sun.csv": "time,share\n12:00,1\n",
    "points.csv": "device,field,topic\n",
    "secret": "not a real password",
    "site.toml": (
        'version = 1\nname = "yard"\nfeeder.model = "model/master.dss"\nsolar.forecast = "sun.csv"\n'
        'broker.password_file = "secret"\ngateway = {codec = "mapped", points = "points.csv"}\n'
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path):
    (tmp_path / "model").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "link.csv").symlink_to("model/parts.dss")
    (tmp_path / "twin.csv").hardlink_to(tmp_path / "sun.csv")
    with closing(sqlite3.connect(tmp_path / "journal.db")) as journal:
        journal.execute("CREATE TABLE entries (text)")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "target",
    [*FILES, "link.csv", "twin.csv", "model/../site.toml", "journal.db", "journal.db-wal", "memory.json"],
)
def test_a_plan_spares_each_input_under_any_name(target, ssr, folder):
    before = contents(folder)
    assert "would be overwritten" in ssr("plan", "site.toml", "--csv", "new.csv", "--html", target, code=2)
    assert contents(folder) == before


def test_the_other_commands_spare_them_too(ssr, folder):
    before = contents(folder)
    for arguments in (
        ("study", "site.toml", "--out", "model"),
        ("init", "site.toml", "--points", "mapped", "-o", "sun.csv", "--force"),
    ):
        assert "would be overwritten" in ssr(*arguments, code=2)
    assert "two outputs" in ssr("plan", "site.toml", "--csv", "a", "--html", "./a", code=2)
    assert contents(folder) == before


def test_a_full_disk_leaves_the_old_file_and_nothing_else(folder, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = contents(folder)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"sun\.csv: cannot be written: No space"):
        write_file(folder / "sun.csv", b"new")
    assert contents(folder) == before


def test_a_link_is_followed_and_the_mode_is_kept(folder):
    (folder / "model/parts.dss").chmod(0o640)
    write_file(folder / "link.csv", b"new")
    assert (folder / "link.csv").is_symlink() and (folder / "model/parts.dss").read_bytes() == b"new"
    assert (folder / "model/parts.dss").stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_written_to_and_not_replaced(folder):
    os.mkfifo(pipe := folder / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_file(pipe, b"order")
    assert os.read(reader, 9) == b"order" and Path(pipe).is_fifo()
    os.close(reader)
