"""A small site with one device of each kind, for the codecs' tests."""

import dataclasses
import functools
import json
import tempfile
from pathlib import Path

from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.devices import device_kinds
from ssr.adapters.mqtt.messages import EXTRAS
from ssr.adapters.mqtt.starter import write_starter_map
from ssr.adapters.sites import open_site
from ssr.config.loading import load_site
from ssr.config.tables import read_table
from ssr.controller.events import Report
from ssr.controller.outputs import Command
from ssr.formulation.plan import Action, Stage

NOW = 1_800_000_000.0
COLUMNS = ("device", "field", "topic", "path", "scale", "invert", "values", "time", "quality")

MODEL = """
New Circuit.yard basekv=12.47 bus1=grid
New Line.cb1 bus1=grid bus2=a switch=yes
New Transformer.reg phases=3 buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New Line.main bus1=b bus2=c length=1
New Line.cb2 bus1=c bus2=d switch=yes
New Line.tie bus1=grid bus2=d switch=yes
New Load.mill bus1=c kv=12.47 kw=100
New Load.pump bus1=d kv=12.47 kw=50
Open Line.tie
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SITE = """
version = 1
name = "yard"
[feeder]
model = "yard.dss"
switchable_loads = ["load.pump"]
remote_taps = ["transformer.reg"]
[[generator]]
name = "diesel"
bus = "d"
black_start = true
p_kw = [0, 300]
q_kvar = [-100, 200]
energy_kwh = 900
"""


def write_site(folder, gateway=""):
    (folder / "yard.dss").write_text(MODEL)
    (folder / "yard.toml").write_text(SITE + gateway)
    return folder / "yard.toml"


@functools.cache
def native_feeder():
    with tempfile.TemporaryDirectory() as folder:
        return open_site(load_site(write_site(Path(folder))))[0]


def feeder_with(folder, gateway):
    return dataclasses.replace(native_feeder(), site=load_site(write_site(folder, gateway)))


def mapped_feeder(folder, codec, *rows, without=(), extras=False):
    """The starter map, where the rows given take the place of those for the same device and field.

    Its rows for flows and for what relays report are kept only with `extras`.
    """
    write_starter_map(native_feeder(), codec, folder / "points.csv")
    gone = {(row["device"].lower(), row["field"]) for row in rows} | set(without)
    starter = [row.cells for row in read_table(folder / "points.csv", COLUMNS[:3], COLUMNS[3:]).rows]
    if not extras:
        kinds = device_kinds(native_feeder())
        gone |= {(device, field) for device, kind in kinds.items() for field in EXTRAS.get(kind, ())}
    kept = [row for row in starter if (row["device"], row["field"]) not in gone]
    tables = (
        "[[gateway.point]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in row.items())
        for row in [*rows, *kept]
    )
    return feeder_with(folder, f'[gateway]\ncodec = "{codec}"\n' + "".join(tables))


def mapped_codec(folder, codec, *rows, without=()):
    return open_codec(mapped_feeder(folder, codec, *rows, without=without))


def row(device, field, topic, path="", **more):
    return {"device": device, "field": field, "topic": topic, "path": path, **more}


def command(device, action, **set_points):
    return Command("c-1", 7, NOW, NOW + 5, Action(device, action, Stage.OPEN, **set_points), "p-1")


def said(decoded):
    """Each report as its device and the fields that it carries, with the quality unless it is good."""
    skipped = ("device", "ts", "retained", "partial", "standing", "gateway")
    return [
        (
            report.device,
            {
                k: v
                for k, v in dataclasses.asdict(report).items()
                if k not in skipped and v not in (None, "good")
            },
        )
        for report in decoded.events
        if isinstance(report, Report)
    ]


def reasons(decoded):
    return [drop.reason for drop in decoded.drops]
