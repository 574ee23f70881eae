"""The daemon's small parts: queues, time, the state directory and logging."""

import asyncio
import io
import json
import logging
from datetime import UTC, datetime, timedelta

import pytest
import structlog
from structlog.testing import capture_logs

from ssr.adapters.clock import Clock
from ssr.adapters.daemon.forecast_file import ForecastFile
from ssr.adapters.daemon.intake import Inbox
from ssr.adapters.daemon.state_dir import Unavailable, default_state_dir, locked
from ssr.adapters.daemon.timing import Beat, Timeline
from ssr.adapters.logs import Throttle, configure_logging
from ssr.config.errors import InputError


def test_an_inbox_is_bounded_in_items_and_in_bytes_and_wakes_once_for_a_batch():
    woken = []
    inbox = Inbox(3, 100, lambda: woken.append(1))
    for item in range(5):
        inbox.put(item, 1)
    assert (inbox.take(2), inbox.take(), len(woken)) == (([2, 3], 2), ([4], 0), 1)
    for item in "abc":
        inbox.put(item, 50)
    assert (inbox.take(), len(woken)) == ((["b", "c"], 1), 2)


def test_a_fast_clock_scales_both_of_its_times(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1002.0)
    monkeypatch.setattr("time.monotonic", lambda: 7.0)
    clock = Clock(speed=30, origin=1000.0)
    assert (clock.now(), clock.monotonic(), clock.wall_s(60)) == (1060, 210, 2)


class SetClock:
    speed, wall, steady = 1.0, 1000.0, 5.0

    def now(self):
        return self.wall

    def monotonic(self):
        return self.steady


def test_a_small_step_back_is_absorbed_and_a_large_step_is_reported_once():
    clock = SetClock()
    timeline = Timeline(clock)
    assert timeline.now() == 1000
    clock.wall = 999.5
    assert (timeline.stepped(), timeline.now()) == (0, 1000)
    clock.wall = 400.0
    assert (timeline.stepped(), timeline.now(), timeline.stepped()) == (-600, 400, 0)


def test_the_beat_comes_and_a_year_of_missed_runs_is_one_run():
    async def scenario():
        with Beat(Clock(), 0.01) as beat:
            async with asyncio.timeout(30):
                while not beat.take():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
            return beat._job._get_run_times(datetime.now(UTC) + timedelta(days=365))

    assert len(asyncio.run(scenario())) == 1


def test_the_state_directory_is_systemds_or_else_the_sites_own(monkeypatch, tmp_path):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/ssr:/var/lib/other")
    assert str(default_state_dir("north")) == "/var/lib/ssr"
    monkeypatch.delenv("STATE_DIRECTORY")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    assert default_state_dir("north") == tmp_path / "ssr" / "north"
    assert default_state_dir("..").resolve().parent == tmp_path / "ssr"


def test_a_state_directory_has_one_user_at_a_time(tmp_path):
    folder = tmp_path / "new" / "state"
    with locked(folder), pytest.raises(Unavailable, match="another controller"), locked(folder):
        pass
    with locked(folder):
        (folder / "file").touch()
    with pytest.raises(InputError, match="it is a file"), locked(folder / "file"):
        pass


def test_a_flood_of_warnings_becomes_a_few_and_a_count():
    now = [0.0]
    throttle = Throttle(lambda: now[0])
    with capture_logs() as records:
        for _ in range(1000):
            throttle.warning("message.dropped", "malformed")
            throttle.turn()
        throttle.warning("message.dropped", "too_large")
        now[0] = 61
        throttle.turn()
    assert [record["event"] for record in records] == ["message.dropped"] * 6 + ["log.suppressed"]
    assert records[-1]["count"] == 995


@pytest.fixture
def restore_logging():
    handlers = logging.root.handlers[:]
    yield
    structlog.reset_defaults()
    logging.captureWarnings(False)
    logging.root.handlers[:] = handlers


def test_logs_are_json_off_a_terminal_and_libraries_use_the_same_form(restore_logging):
    configure_logging("info", file := io.StringIO())
    structlog.get_logger().debug("unseen")
    structlog.get_logger().info("started", site="a\nb")
    logging.getLogger("apscheduler").warning("late by %d s", 3)
    ours, theirs = map(json.loads, file.getvalue().splitlines())
    assert (ours["event"], ours["level"], ours["site"]) == ("started", "info", "a\nb")
    assert (theirs["event"], theirs["text"]) == ("library.message", "late by 3 s")


def test_a_topic_cannot_drive_the_terminal(restore_logging):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    configure_logging("info", file := Terminal())
    structlog.get_logger().warning("message.dropped", detail="a\x1b[2Jb")
    assert "message.dropped" in file.getvalue()
    assert "\x1b[2J" not in file.getvalue()


@pytest.mark.parametrize(
    ("year", "zone", "said", "level"),
    [(2099, "", "this machine's zone", "info"), (2001, "+02:00", "UTC+02:00", "warning")],
)
def test_the_log_says_once_which_zone_a_forecast_was_taken_in(tmp_path, year, zone, said, level):
    (path := tmp_path / "sun.csv").write_text(
        f"time,share\n{year}-06-22T06:00{zone},0\n{year}-06-22T12:00{zone},1\n"
    )
    forecast = ForecastFile(path)
    with capture_logs() as records:
        for hour in range(3):
            forecast.news(1.8e9 + 3600 * hour)
    assert [(each["event"], each["log_level"], said in each["zone"]) for each in records] == [
        ("forecast.read", level, True)
    ]
