import contextlib
import random
import shutil
import sqlite3

import pytest

from ssr.adapters.journal.format import JournalError, Kind, Record
from ssr.adapters.journal.reading import History
from ssr.adapters.journal.store import Journal
from ssr.config.errors import InputError

START = Record(1.0, Kind.START, {"run": "a"})
MEMORY = {"tags": ["line.l13"]}


def opened(folder, **options):
    return contextlib.closing(Journal(folder, "site", **options))


def filled(folder):
    with opened(folder) as journal:
        events = [Record(2.0, Kind.EVENT, {"text": "x" * 100})] * 500
        journal.write([START, *events], MEMORY, durable=True)
    return journal.path


def history(folder, **options):
    with History(folder) as found:
        return list(found.records(**options))


def readings(ts, rng):
    return Record(ts, Kind.METERS, {"rows": [rng.random() for _ in range(200)], "tick": False})


def test_the_memory_the_identity_and_the_order_of_records_outlive_a_restart(tmp_path):
    records = [START, readings(2.0, random.Random(0)), Record(2.0, Kind.TICK, {})]
    with opened(tmp_path) as first:
        assert first.memory is None
        first.write(records[:2], MEMORY, durable=True)
    with opened(tmp_path) as second:
        second.write(records[2:], None, durable=False)
        assert (second.memory, second.controller) == (MEMORY, first.controller)
        assert history(tmp_path) == records


def test_a_copy_taken_while_it_is_open_has_all_that_was_written(tmp_path):
    (tmp_path / "live").mkdir()
    with opened(tmp_path / "live") as journal:
        journal.write([START], MEMORY, durable=True)
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    with opened(tmp_path / "crashed") as recovered:
        assert recovered.memory == MEMORY


def test_its_size_is_bounded_and_trimming_spares_the_memory(tmp_path):
    rng, limit = random.Random(0), 400_000
    with opened(tmp_path, limit_bytes=limit) as journal:
        journal.write([START], MEMORY, durable=False)
        for ts in range(2, 400):
            events = [Record(ts, Kind.EVENT, {"text": "x" * 100})] * 30
            journal.write([Record(ts, Kind.CHECKPOINT, {}), readings(ts, rng), *events], None, durable=False)
    assert limit / 2 < journal.path.stat().st_size < 1.1 * limit
    kept = history(tmp_path)
    assert (kept[0].kind, kept[-1].ts) == (Kind.CHECKPOINT, 399)
    assert history(tmp_path, since=390.5)[0] == Record(390, Kind.CHECKPOINT, {})
    with opened(tmp_path) as journal:
        assert journal.memory == MEMORY


def test_a_flood_of_readings_pushes_out_only_readings(tmp_path):
    rng = random.Random(0)
    with opened(tmp_path, limit_bytes=400_000) as journal:
        journal.write([START], None, durable=False)
        for ts in range(2, 600):
            journal.write([readings(ts, rng)], None, durable=False)
    kept = history(tmp_path)
    assert kept[0] == START
    assert 500 < kept[1].ts < kept[-1].ts == 599


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def change(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(statement)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.write_bytes(b"not a database " * 500), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged .it is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "damaged"),
        (lambda path: overwrite(path, 8 * 4096, b"\xff" * 4096), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"l13", b"l14")), "checksum"),
        (lambda path: path.rename(f"{path}-wal"), "log is there without it"),
        (lambda path: change(path, "DROP TABLE memory"), "damaged"),
        (lambda path: change(path, "PRAGMA user_version = 3"), "format 3.*upgrade"),
        (lambda path: change(path, "PRAGMA application_id = 7"), "not a controller's journal"),
        (lambda path: change(path, "UPDATE identity SET site = 'other'"), "of the site 'other', not 'site'"),
    ],
)
def test_a_journal_that_cannot_be_trusted_is_refused_and_left_as_it_is(tmp_path, harm, message):
    harm(filled(tmp_path))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=rf"journal\.db: .*{message}"):
        Journal(tmp_path, "site")
    assert {path: path.read_bytes() for path in before} == before


def test_a_full_disk_loses_nothing_written_before_and_writing_resumes(tmp_path):
    filled(tmp_path)
    big = [Record(3.0, Kind.EVENT, {"text": "x" * 50_000})]
    with opened(tmp_path) as journal:
        journal._database.execute("PRAGMA max_page_count = 1")
        with pytest.raises(JournalError, match="full"):
            journal.write(big, {"tags": []}, durable=True)
        assert len(history(tmp_path)) == 501
        journal._database.execute("PRAGMA max_page_count = 100000")
        journal.write(big, None, durable=True)
    assert len(history(tmp_path)) == 502
    with opened(tmp_path) as journal:
        assert journal.memory == MEMORY


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: overwrite(path, 0, b"x" * 8192)])
def test_damage_while_it_is_open_ends_all_writing(tmp_path, harm):
    path = filled(tmp_path)
    with opened(tmp_path) as journal:
        journal.write([START], MEMORY, durable=True)
        harm(path)
        left = path.exists() and path.read_bytes()
        for _ in range(2):
            with pytest.raises(JournalError, match="damaged"):
                journal.write([START], MEMORY, durable=True)
    assert (path.exists() and path.read_bytes()) == left


def test_reading_history_makes_no_file(tmp_path):
    path = filled(tmp_path)
    assert len(history(path)) == 501
    assert {each.name for each in tmp_path.iterdir()} == {"journal.db", "memory.json"}


def crashed(tmp_path):
    """The state directory as a kill leaves it, with the tag in the write-ahead log alone."""
    (tmp_path / "live").mkdir()
    with opened(tmp_path / "live") as journal:
        journal.write([START], {"tags": []}, durable=True)
        journal.write([START], MEMORY, durable=True)
        journal.write([START], None, durable=False)
        return shutil.copytree(tmp_path / "live", tmp_path / "crashed")


def remove(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


@pytest.mark.parametrize(
    "harm",
    [
        remove("journal.db-wal"),
        remove("journal.db-wal", "journal.db-shm"),
        lambda folder: (folder / "journal.db-wal").write_bytes(b""),
        *(
            lambda folder, at=at: overwrite(folder / "journal.db-wal", at, b"x" * 9)
            for at in range(0, 16000, 3000)
        ),
    ],
)
def test_the_memory_outlives_the_write_ahead_log(tmp_path, harm):
    harm(folder := crashed(tmp_path))
    with opened(folder) as journal:
        assert (journal.memory, journal.loss) == (MEMORY, None)
        journal.write([START], {"tags": ["later"]}, durable=True)
    with opened(folder) as journal:
        assert journal.memory == {"tags": ["later"]}


@pytest.mark.parametrize(
    ("harm", "memory", "loss"),
    [
        (remove("journal.db", "journal.db-wal", "journal.db-shm"), MEMORY, "journal.db has been removed"),
        (remove("memory.json", "journal.db-wal"), {"tags": []}, "memory.json is missing"),
        (lambda folder: overwrite(folder / "memory.json", 33, b"zz"), MEMORY, "fails its checksum"),
        (lambda folder: (folder / "memory.json").write_bytes(b"\xff"), MEMORY, "memory.json is damaged"),
    ],
)
def test_the_loss_of_either_copy_is_told_at_each_opening_until_a_memory_is_saved(
    tmp_path, harm, memory, loss
):
    harm(folder := crashed(tmp_path))
    for last in (False, True):
        with opened(folder) as journal:
            assert journal.memory == memory
            assert loss in journal.loss
            if last:
                journal.write([START], memory, durable=True)
    with opened(folder) as journal:
        assert (journal.memory, journal.loss) == (memory, None)


def test_the_last_log_records_are_recalled_past_one_that_cannot_be_read(tmp_path):
    logs = [Record(float(ts), Kind.LOG, {"event": f"e{ts}"}) for ts in range(2, 6)]
    with opened(tmp_path) as journal:
        journal.write([START, *logs, Record(6.0, Kind.TICK, {})], None, durable=False)
    change(journal.path, "UPDATE record SET json = CAST(x'ff' AS TEXT) WHERE ts = 4")
    with opened(tmp_path) as journal:
        assert journal.recent_logs(3) == [logs[1], logs[3]]
        assert journal.recent_logs(99)[0] == START


def test_reports_of_flows_are_packed_small_and_read_back_in_order(tmp_path):
    reports = [
        Record(2.0, Kind.EVENT, {"type": "report", "device": f"line.s{n}", "kw": [n]}) for n in range(99)
    ]
    records = [START, *reports, Record(2.0, Kind.TICK, {}), Record(3.0, Kind.LOG, {}), *reports[:2]]
    with opened(tmp_path) as journal:
        journal.write(records, None, durable=False)
        assert journal._database.execute("SELECT total(length(json)) FROM record").fetchone()[0] < 1000
    assert history(tmp_path) == records
