"""Flows worked out by hand, for a true load that is not the model's, against `ssr check --broker`."""

import functools
import json
import math
import random
import tempfile
from pathlib import Path

import pytest

from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.commissioning.survey import Survey
from ssr.adapters.sites import open_site
from ssr.config.loading import load_site

NOW = 1_800_000_000.0
MODEL = """
New Circuit.two basekv=12.47 bus1=grid
New Line.cb1 bus1=grid bus2=a switch=yes
New Line.sw1 bus1=a bus2=b switch=yes
New Line.sw2 bus1=c bus2=b switch=yes
New Line.cb2 bus1=grid bus2=d switch=yes
New Line.tie bus1=d bus2=c switch=yes
New Load.a bus1=a kv=12.47 kw=600 pf=0.9
New Load.b bus1=b kv=12.47 kw=600 pf=0.9
New Load.c bus1=c kv=12.47 kw=900 pf=0.9
New Load.d bus1=d kv=12.47 kw=900 pf=0.9
Open Line.tie
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SOLAR = "New PVSystem.roofs bus1=d kv=12.47 pmpp=600 kva=600\nOpen Line"
LOAD_KW = {"a": 600, "b": 600, "c": 900, "d": 900}
BEYOND = {"vsource.source": "abcd", "line.cb1": "abc", "line.sw1": "bc", "line.sw2": "c", "line.cb2": "d"}


@functools.cache
def site(solar=False):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "two.dss").write_text(MODEL.replace("Open Line", SOLAR) if solar else MODEL)
        Path(folder, "two.toml").write_text('version = 1\nname = "two"\nfeeder.model = "two.dss"\n')
        return open_site(load_site(Path(folder, "two.toml")))


def readings(**shares):
    """Line sw2 is drawn against its flow, so its power is negative."""
    reports = {"line.tie": {"closed": False, "amps": 0.3, "kw": 0.0, "kvar": 0.0}}
    for device, loads in BEYOND.items():
        kw = sum(LOAD_KW[load] * shares.get(load, 1) for load in loads) * (-1 if device == "line.sw2" else 1)
        amps = abs(kw) / 0.9 / math.sqrt(3) / 12.47
        reports[device] = {"closed": True, "live": True, "amps": amps, "kw": kw, "kvar": kw * 0.484}
    return reports


def check(reports, solar=False):
    feeder, _ = site(solar)
    codec, survey = open_codec(feeder, survey=True), Survey(feeder)
    for device, report in reports.items():
        payload = json.dumps({"ts": NOW, **report}).encode()
        survey.note(codec.decode(f"ssr/two/scada/{device}", payload, False, NOW), NOW, 1)
    return survey.findings("mqtt://broker:1883", 10)


def problems(findings):
    return {each.device: each.problem for each in findings.flows if each.problem}


def test_the_model_s_flows_stand_beside_the_measured():
    findings = check(readings(c=0.5))
    assert findings.ok
    assert "  line.sw2: 23 A (46), -450 kW (-900), -218 kvar (-436)" in findings.lines()


@pytest.mark.parametrize("fields", [("amps", "kw", "kvar"), ("amps",), ("kw",), ("amps", "kw")])
def test_no_ordinary_day_is_blamed_on_a_transducer(fields):
    draw = random.Random(1)
    for _ in range(25):
        day = draw.uniform(0.3, 1.2)
        reports = readings(**{load: day * draw.uniform(0.5, 1.5) for load in LOAD_KW})
        for report in reports.values():
            report |= {name: report.pop(name) * draw.uniform(0.97, 1.03) for name in ("amps", "kw", "kvar")}
            for name in {"amps", "kw", "kvar"} - {*fields}:
                del report[name]
        assert problems(check(reports)) == {}


@pytest.mark.parametrize(
    ("device", "factors", "problem"),
    [
        ("line.sw1", {"kw": -1, "kvar": -1}, "reversed"),
        ("line.sw2", {"kw": -1, "kvar": -1}, "reversed"),
        ("vsource.source", {"kw": -1}, "reversed"),
        ("line.sw1", {"kw": 1000, "kvar": 1000}, "but its power would draw"),
        ("line.cb2", {"amps": math.sqrt(3)}, "but its power would draw"),
        ("line.cb2", {"amps": 10, "kw": 10, "kvar": 10}, "10 times the model's"),
        ("line.cb2", {"amps": 0.2, "kw": 0.2, "kvar": 0.2}, "where most read 1 times"),
        ("line.cb2", {"amps": 0, "kw": 0, "kvar": 0}, "0 times the model's"),
        ("line.sw1", {"amps": 2, "kw": 2, "kvar": 2}, "2100 kW enters at line.cb1, but 3000 kW goes on"),
        (
            "line.cb1",
            {"amps": 0.5, "kw": 0.5, "kvar": 0.5},
            "1050 kW enters at line.cb1, but 1500 kW goes on",
        ),
    ],
)
def test_a_wrong_transducer_is_named_alone(device, factors, problem):
    reports = readings()
    reports[device] |= {name: reports[device][name] * factor for name, factor in factors.items()}
    findings = check(reports)
    assert not findings.ok and list(problems(findings)) == [device]
    assert problem in problems(findings)[device]


@pytest.mark.parametrize(
    ("device", "report", "problem"),
    [
        ("line.cb2", {"kw": [300, -300, 300], "kvar": [145, -145, 145], "amps": [46] * 3}, "on some phases"),
        ("line.tie", {"amps": 46, "kw": 900, "kvar": 436}, "another device's"),
        ("vsource.source", {"voltage_pu": 1.73}, "its voltage reads 1.73 pu"),
    ],
)
def test_other_mistakes_of_wiring(device, report, problem):
    reports = readings()
    reports[device] |= report
    assert problem in problems(check(reports))[device]


def test_solar_may_turn_a_flow_round():
    assert problems(check(readings(d=-0.3), solar=True)) == {}
    assert "reversed" in problems(check(readings(d=-1), solar=True))["line.cb2"]


def test_a_transfer_is_not_blamed_on_a_transducer():
    reports = readings(c=0)
    reports["line.sw2"]["closed"] = False
    reports["line.tie"] = readings()["line.cb2"]
    reports["line.cb2"] = readings(d=2)["line.cb2"]
    reports["vsource.source"] = readings()["vsource.source"]
    findings = check(reports)
    assert (problems(findings), len(findings.positions), len(findings.flows)) == ({}, 2, 6)
