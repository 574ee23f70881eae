import time
from datetime import UTC, datetime

import pytest

from ssr.config.errors import InputError
from ssr.config.forecast import read_forecast


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        path = tmp_path / "sun.csv"
        path.write_bytes(text.encode(encoding))
        return read_forecast(path)

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,share\n06:00,0\n13:30,0.75\n", "utf-8"),
        ("Time;Solar\r\n06:00:00;0\r\n13:30:00;0,75\r\n;\r\n", "utf-8-sig"),
        ("Time\tPV\tNote\r\n6:00 AM\t0%\tdawn\r\n1:30 PM\t75%\t\r\n", "utf-16"),
    ],
)
def test_a_day_as_spreadsheets_save_it(read, text, encoding):
    profile = read(text, encoding)
    assert profile.daily and profile.points == ((21_600, 0), (48_600, 0.75))
    assert profile.from_start() == ((0, 0), (27_000, 0.75))


def test_a_daily_profile_is_laid_out_on_each_local_day(read):
    points = dict(read("time,share\n06:00,0\n13:30,0.75\n").at(datetime(2027, 6, 21, 9).timestamp()))
    assert [points[datetime(2027, 6, day, 13, 30).timestamp()] for day in (20, 21, 22)] == [0.75] * 3


@pytest.fixture
def in_chicago(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/Chicago")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2027-06-21 13:30",
            "21.06.2027 13:30",
            "6/21/27 1:30 PM",
            "21/6/2027 13:30",
            "2027/06/21 13:30:00",
        ),
        *("21 Jun 2027 13:30", "21-JUN-27 13:30", '"Monday, June 21st, 2027 1:30 p.m."', "2027-Jun-21 13:30"),
        *("46559.5625", '"46559,562499999"', "2027-06-21T13:30:00.000", "21.06.2027 13:30:00.0"),
    ],
)
def test_a_time_with_a_date_is_local(read, text, in_chicago):
    assert read(f"time,share\n{text},1\n").points == ((datetime(2027, 6, 21, 13, 30).timestamp(), 1),)


@pytest.mark.parametrize(
    "text",
    [
        "Time (UTC),Share (%)\n21 Jun 2027 13:30,0.5",
        "time_utc,pv_pct\n46559.5625,0.5",
        "Time [UTC+2];Output in %\n21.06.2027 15:30;0,5",
        "time (europe/berlin),share%\n2027-06-21 15:30,0.5%",
        "date,time UTC,solar_pu\n46559,0.5625,0.005",
        "Date (GMT),Time,Share [pu]\n2027-06-21 00:00:00,13:30,0.005",
        "time,share\nUTC,%\n2027-06-21 13:30,0.5\nTotal,0.5",
        "time (local),share\n2027-06-21 08:30,0.005",
        "time (yyyy-mm-dd hh:mm),share (0-1)\n2027-06-21 08:30,0.005",
    ],
)
def test_a_heading_gives_its_column_a_zone_or_a_unit(read, text, in_chicago):
    assert read(text).points == ((datetime(2027, 6, 21, 13, 30, tzinfo=UTC).timestamp(), 0.005),)


@pytest.mark.parametrize(
    ("header", "cause"), [("time (CST),share", "'cst' is not a time zone"), ("time,pv (kW)", "is in 'kw'")]
)
def test_a_heading_that_cannot_be_honoured_is_refused(read, header, cause):
    with pytest.raises(InputError, match=cause):
        read(f"{header}\n10:00,1\n")


def test_the_zone_that_was_taken_is_told(read, in_chicago):
    assert read("time,share\n2027-06-21 08:30,1").zone_taken.startswith("CDT (UTC-05:00), this machine's")
    daily = read("time (UTC),share\n13:30,1")
    assert daily.zone_taken.startswith("UTC, as the file says")
    assert all(at % 86_400 == 48_600 for at, _ in daily.at(1.8e9))


def test_the_hour_that_comes_twice_is_read_in_order(read, in_chicago):
    points = read("time,share\n" + "".join(f"2027-11-07 {hour}:30,0\n" for hour in (0, 1, 1, 2))).points
    assert [at - points[0][0] for at, _ in points] == [0, 3600, 7200, 10_800]


@pytest.mark.parametrize(
    "text",
    [
        *("2027-06-21T15:30:00+02:00", "2027-06-21T13:30:00Z", "1813584600", "1813584600000"),
        *("21 Jun 2027 13:30 UTC", "Mon 21 Jun 2027 09:30:00 -0400"),
    ],
)
def test_a_time_with_a_zone_is_absolute(read, text, in_chicago):
    assert (
        read(f"time,share\n{text},1\n").points[0][0] == datetime(2027, 6, 21, 13, 30, tzinfo=UTC).timestamp()
    )


def test_a_later_row_settles_whether_the_day_comes_first(read):
    first, _ = read("time,share\n12/6/2027 10:00,1\n13/6/2027 10:00,1\n").points
    assert first[0] == datetime(2027, 6, 12, 10).timestamp()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "no rows"),
        pytest.param("10:00," + "1" * 100_000 + "x", r"(?s)^.{,2000}is not a number$", id="a huge cell"),
        ("noon,1", "not a time"),
        ("25:00,1", "not a time of day"),
        ("10:00,75", "not a share of rating"),
        ("10:00,nan", "sun.csv"),
        ("10:00,", "has no share"),
        ("11:00,1\n10:00,1", "not later than"),
        ("10:00,1\n2027-06-21 11:00,1", "some times have a date"),
        ("3/4/2027 10:00,1", "day or the month first"),
        ("2027-02-30 10:00,1", "not a date"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(read, rows, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(f"time,share\n{rows}\n")
    assert "sun.csv" in str(error.value)
