"""A point map to fill in: a row for each point of each remote device, on example topics."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from ssr.adapters.export import write_csv
from ssr.adapters.mqtt.devices import Kind, device_kinds
from ssr.config.gateway import CodecName, PointRow
from ssr.config.pointmap import COMMAND
from ssr.config.topics import to_topic
from ssr.formulation.feeder.feeder import Feeder

EXAMPLE = "example"

_OPTIONAL = "optional: delete the row if the gateway has no such point"
_POSITION = ("closed", "", "true when closed; for a double point put the word double under values")
_OPERATE = ("command.action", "0=open|1=close", "the gateway's value for each action")
_FLOWS = (
    ("amps", "", "optional; or use amps_a, amps_b and amps_c"),
    ("kw", "", "optional: positive out of a substation, or from a line's first bus to its second"),
    ("kvar", "", "optional: as for kw"),
)
_ROWS: Mapping[Kind, tuple[tuple[str, str, str], ...]] = {
    "switch": (
        _POSITION,
        ("fault_seen", "", _OPTIONAL),
        ("lockout", "", _OPTIONAL),
        ("local", "", _OPTIONAL),
        ("hot_line", "", _OPTIONAL),
        ("trip_cause", "", "optional: for codes put a table such as 0=none|51=overcurrent under values"),
        ("fault_direction", "", "optional: forward is from the line's first bus to its second"),
        *_FLOWS,
        _OPERATE,
    ),
    "switchable": (_POSITION, _OPERATE),
    "generator": (
        ("running", "", "true while it runs"),
        ("available", "", _OPTIONAL),
        ("mode", "0=stopped|1=forming|2=following", _OPTIONAL),
        ("kw", "", "for watts put 0.001 under scale; or use kw_a, kw_b and kw_c"),
        ("kvar", "", "as for kw"),
        ("soc", "", "from 0 to 1: for per cent put 0.01 under scale"),
        ("command.action", "0=stop|1=start|2=dispatch", "leave dispatch out if a new set-point is enough"),
        ("command.mode", "1=forming|2=following", ""),
        ("command.kw", "", ""),
        ("command.kvar", "", ""),
        ("command.voltage_pu", "", ""),
    ),
    "substation": (
        ("live", "", "true while the grid is there"),
        ("load_shed", "", _OPTIONAL),
        ("voltage_pu", "", "optional: for volts put 1 over the base voltage under scale"),
        *_FLOWS,
    ),
    "regulator": (("tap", "", "0 is neutral"), ("command.tap", "", "")),
}


def starter_section(codec: CodecName, file_name: str) -> str:
    """The site file's table that goes with the map."""
    return (
        "[gateway]\n"
        "# Put your gateway's topics and paths in this file. As written, it works with `ssr simulate`.\n"
        f'codec = "{codec}"\n'
        f"points = {json.dumps(file_name, ensure_ascii=False)}\n"
    )


def write_starter_map(feeder: Feeder, codec: CodecName, path: Path) -> None:
    beside = ("time", "quality") if codec == "sparkplug" else ()
    columns = [*(name for name in PointRow.model_fields if name not in beside), "note"]
    write_csv(path, columns, ([row.get(name, "") for name in columns] for row in _rows(feeder, codec)))


def _rows(feeder: Feeder, codec: CodecName) -> Iterator[dict[str, str]]:
    for device, kind in device_kinds(feeder).items():
        if kind not in _ROWS or (kind == "regulator" and device not in feeder.remote_taps):
            continue
        level = to_topic(device, one_level=True)
        for field, values, note in _ROWS[kind]:
            if field == "soc" and feeder.units[device].spec.energy_kwh is None:
                continue
            row = {"device": device, "field": field, "values": values, "note": note}
            command, name = field.startswith(COMMAND), field.removeprefix(COMMAND)
            if codec == "sparkplug":
                yield row | {
                    "topic": f"{EXAMPLE}/gateway/{level}",
                    "path": f"set/{name}" if command else name,
                }
            elif command:
                yield row | {"topic": f"{EXAMPLE}/{level}/set", "path": name}
            else:
                yield row | {"topic": f"{EXAMPLE}/{level}/status", "path": name, "time": "ts"}
