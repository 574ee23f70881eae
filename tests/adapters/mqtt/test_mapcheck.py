import dataclasses
from pathlib import Path

import pytest

from ssr.adapters.mqtt.codecs import check_gateway, open_codec
from ssr.adapters.mqtt.starter import starter_section, write_starter_map
from ssr.adapters.sites import open_site
from ssr.config import pointmap
from ssr.config.errors import InputError
from ssr.config.loading import load_site
from tests.adapters.mqtt.yard import (
    MODEL,
    NOW,
    feeder_with,
    mapped_feeder,
    native_feeder,
    row,
    said,
    write_site,
)


def problems(folder, *rows, codec="mapped", without=()):
    with pytest.raises(InputError) as raised:
        check_gateway(mapped_feeder(folder, codec, *rows, without=without))
    return raised.value.problems


@pytest.mark.parametrize("codec", ["mapped", "sparkplug"])
def test_the_starter_map_is_whole_and_says_that_it_is_an_example(tmp_path, codec):
    write_starter_map(native_feeder(), codec, tmp_path / "pöints.csv")
    notes = check_gateway(feeder_with(tmp_path, starter_section(codec, "pöints.csv")))
    assert notes[0] == f"{codec}: 44 status points, 10 command points"
    assert len(notes) == 2 and notes[1].startswith("54 points still have an example topic")


@pytest.mark.parametrize("codec", ["mapped", "sparkplug"])
def test_a_map_that_the_first_release_wrote_opens_whole(tmp_path, codec):
    written = Path(__file__).with_name("released") / f"{codec}.csv"
    notes = check_gateway(feeder_with(tmp_path, starter_section(codec, str(written))))
    assert notes[0] == f"{codec}: 21 status points, 10 command points"


def test_a_native_site_has_nothing_to_check():
    assert check_gateway(native_feeder()) == []


def test_every_gap_is_named_at_once(tmp_path):
    without = [
        ("line.cb2", "closed"),
        ("vsource.source", "live"),
        ("diesel", "command.voltage_pu"),
        ("transformer.reg", "command.tap"),
    ]
    found = problems(tmp_path, row("line.cb1", "command.action", "trip", values="1=open"), without=without)
    assert sorted(problem.removeprefix(f"{tmp_path}/yard.toml: ") for problem in found) == [
        "diesel has no command point for voltage_pu",
        "line.cb1 has no command point for close",
        "line.cb2 has no status point: map its closed",
        "transformer.reg has no command point for tap",
        "vsource.source has no status point: map its live",
    ]


@pytest.mark.parametrize(
    ("field", "one", "other"),
    [
        ("closed", "", ""),
        ("closed", "a.b", '$.a."b"'),
        ("closed", "t[id=CB1].v", "t[id=cb1].v"),
        ("closed", "{n=1}.v", "v"),
        ("closed", "{n=1}.v", "{m=2}.v"),
        ("command.action", "v", "v"),
    ],
)
def test_two_devices_on_one_point(tmp_path, field, one, other):
    [problem] = problems(tmp_path, row("line.cb1", field, "x", one), row("line.cb2", field, "x", other))
    assert all(part in problem for part in ("point[2]: line.cb2", "line.cb1", "point[1]", "on one point"))


def test_two_devices_on_one_sparkplug_metric(tmp_path):
    rows = [row(name, "closed", "example/gateway", "52a") for name in ("line.cb1", "line.cb2")]
    assert "on one point, example/gateway 52a" in problems(tmp_path, *rows, codec="sparkplug")[0]


def test_points_that_may_be_shared(tmp_path):
    rows = [
        row(name, field, topic, path.format(name))
        for name in ("line.cb1", "line.cb2")
        for field, topic, path in [
            ("local", "station/key", ""),
            ("closed", "events", "{{tag={}}}.v"),
            ("command.action", "orders", "{{tag={}}}.v"),
            ("command.id", "orders", "id"),
        ]
    ]
    assert check_gateway(mapped_feeder(tmp_path, "mapped", *rows))


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (row("cb1", "closed", "x"), "the feeder has no cb1; did you mean line.cb1?"),
        (row("line.main", "closed", "x"), "the site file does not make it remote"),
        (row("line.cb1", "running", "x"), "line.cb1 has no running: it has closed"),
        (row("line.cb1", "lockuot", "x"), "did you mean lockout?"),
        (row("line.cb1", "lockout", "x/#"), "must be one MQTT topic"),
        (row("line.cb1", "lockout", "", "v"), "must be one MQTT topic"),
        (row("line.cb1", "lockout", "ssr/yard/status"), "the controller's own"),
        (row("line.cb1", "lockout", "x", "a[1"), "cannot be read from '[1' on"),
        (row("line.cb1", "command.id", "x", "[9999][9999]"), "indexes that add up to 9999"),
        (row("line.cb1", "lockout", "x", "a[id=1]"), "leads to an object"),
        (row("line.cb1", "lockout", "x", scale=2), "takes no scale"),
        (row("line.cb1", "lockout", "x", time="t"), "need a status with a path"),
        (row("line.cb1", "closed", "x", values="1=shut"), "'shut' is not one of closed, open"),
        (row("line.cb1", "closed", "x", values="1=open|true=closed"), "true is given twice"),
        (row("line.cb1", "closed", "x", values="0=open 1=closed"), "must be pairs"),
        (row("line.cb1", "closed", "x", values="double", invert=True), "not both"),
        (row("line.cb1", "kw_b", "x"), "line.cb1 has 3 phases, but kw is mapped for 1"),
        (row("line.cb1", "trip_cause", "x", values="1=squirrel"), "'squirrel' is not one of manual"),
        (row("line.cb1", "closed", "x", values=" " * 4000 + "1" * 9000), "over the limit of 4096"),
        (row("line.cb1", "closed", "x", values="1" + " " * 4000 + "1"), "must be pairs"),
        (row("line.cb1", "command.action", "x", values="TRIP=close|0=open"), "makes TRIP mean close"),
        (row("line.cb1", "command.action", "x", values="1=close|PulseClose=open"), "PulseClose mean open"),
        (
            row("line.cb1", "closed", "x", values="open=closed|0=open"),
            "line.cb1: values makes open mean closed",
        ),
        (row("line.cb1", "local", "x", values="LOCAL=false"), "makes LOCAL mean remote"),
        (row("diesel", "command.action", "x", values="CMD_STOP=start|0=stop"), "CMD_STOP mean start"),
        (row("vsource.source", "live", "x", values="Dead=live"), "makes Dead mean live"),
        (row("diesel", "kw", "x", scale=0), "scale cannot be 0"),
        (row("diesel", "kw", "x", invert=True), "use a negative scale"),
        (row("diesel", "kw_a", "x"), "either kw or its phases"),
        (row("line.cb1", "command.action", "example/line.cb1/status", "set"), "would confirm itself"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_row_is_named_with_its_cause(tmp_path, bad, cause):
    [problem] = problems(tmp_path, bad)
    assert problem.startswith(f"{tmp_path}/yard.toml: gateway.point[1]: ")
    assert cause in problem


@pytest.mark.parametrize(
    ("point", "note"),
    [
        (row("line.cb1", "closed", "rtu/cb1", "52b"), "setting 52b means closed"),
        (row("line.cb1", "closed", "rtu/cb1/isOpen", "value"), "setting isOpen means closed"),
        (row("line.cb1", "command.action", "cb1/trip", values="1=close|0=open"), "setting trip means close"),
        (row("line.cb1", "command.action", "cb1/set", values="ON=open|OFF=close"), "ON means open"),
        (row("line.cb1", "closed", "rtu/cb1", "52b", invert=True), None),
        (row("line.cb1", "closed", "rtu/cb1", values="NOT_OPEN=closed|NOT_CLOSED=open"), None),
        (row("line.cb1", "command.action", "cb1/trip_close", values="1=close|0=open"), None),
        (row("line.cb1", "command.action", "cb1/trip", values="ON=open|OFF=close"), None),
        (row("line.cb1", "fault_direction", "cb1/67", values="REV=forward|FORWARD=reverse"), None),
    ],
)
def test_a_point_that_looks_the_wrong_way_round_is_noted(tmp_path, point, note):
    notes = check_gateway(mapped_feeder(tmp_path, "mapped", point))[2:]
    assert [f"line.cb1: {note}" in each for each in notes] == [True] * bool(note)


def test_manual_switches_and_fixed_capacitors_need_no_points_and_take_no_commands(tmp_path):
    site = write_site(tmp_path)
    site.write_text(site.read_text().replace("[feeder]", '[feeder]\nmanual_switches = ["line.tie"]'))
    (tmp_path / "yard.dss").write_text(
        MODEL.replace("Open ", "New Capacitor.bank bus1=c kv=12.47 kvar=30\nOpen ")
    )
    feeder = open_site(load_site(site))[0]
    write_starter_map(feeder, "mapped", tmp_path / "p.csv")
    starter = (tmp_path / "p.csv").read_text()
    assert "line.tie" not in starter and "capacitor.bank" not in starter
    site.write_text(site.read_text() + starter_section("mapped", "p.csv"))
    feeder = dataclasses.replace(feeder, site=load_site(site))
    for device in ("line.tie", "capacitor.bank"):
        (tmp_path / "p.csv").write_text(f"{starter}{device},closed,x\n")
        assert said(open_codec(feeder).decode("x", b"1", False, NOW)) == [(device, {"closed": True})]
        (tmp_path / "p.csv").write_text(f"{starter}{device},command.action,x\n")
        with pytest.raises(InputError, match=f"{device} has no command.action"):
            check_gateway(feeder)


def test_a_device_has_a_limit_on_its_command_points(tmp_path):
    rows = [row("line.cb1", "command.action", "x", f"[id={number}].v") for number in range(101)]
    assert "line.cb1 has 101 command points, over the limit of 100" in problems(tmp_path, *rows)[0]


def test_a_map_has_a_limit_on_its_rows_and_on_its_problems(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text("device,field,topic\n" + "line.cb1,what,x\n" * 500)
    feeder = feeder_with(tmp_path, starter_section("mapped", "p.csv"))
    with pytest.raises(InputError) as raised:
        check_gateway(feeder)
    assert raised.value.problems[100:] == ("the rest of the point map was not checked",)
    monkeypatch.setattr(pointmap, "MAX_POINTS", 499)
    with pytest.raises(InputError, match=r"p\.csv: has 500 rows, over the limit of 499"):
        check_gateway(feeder)


def test_one_field_on_two_points_and_a_payload_that_cannot_be_built(tmp_path):
    twice = problems(tmp_path, row("line.cb1", "closed", "a"), row("line.cb1", "closed", "b"))
    assert "already has a point for closed" in twice[0]
    clash = problems(
        tmp_path, row("diesel", "command.kw", "x", "p"), row("diesel", "command.kvar", "x", "p.q")
    )
    assert "cannot write p.q to x" in clash[0]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (row("line.cb1", "closed", "spBv1.0/g/DDATA/n/d", "m"), "group/node or group/node/device"),
        (row("line.cb1", "closed", "g/n"), "the metric's name"),
        (row("line.cb1", "closed", "other/node", "m"), "on another edge node too"),
    ],
)
def test_a_bad_sparkplug_row(tmp_path, bad, cause):
    assert cause in problems(tmp_path, bad, codec="sparkplug")[0]


@pytest.mark.parametrize("gateway", ['points = "p.csv"', 'codec = "mapped"', 'host_id = "h"'])
def test_a_gateway_table_at_odds_with_itself(tmp_path, gateway):
    with pytest.raises(InputError, match="gateway"):
        feeder_with(tmp_path, f"[gateway]\n{gateway}\n")
