"""What each name in a feeder is to a gateway."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ssr.config.pointmap import METER, NUMBERS, Point
from ssr.formulation.arrays import Ints
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.network import GROUND

Kind = Literal[
    "switch", "manual_switch", "switchable", "capacitor", "generator", "substation", "regulator", "bus"
]
"""A `capacitor` takes no commands. One that does is `switchable`, like a load."""
SWITCHES: tuple[Kind, ...] = ("switch", "manual_switch")

STATE_FIELD: Mapping[Kind, str] = {
    "switch": "closed",
    "switchable": "closed",
    "generator": "running",
    "substation": "live",
}
"""The field without which a device's state is unknown. The other kinds need never report."""


def device_kinds(feeder: Feeder) -> dict[str, Kind]:
    """Everything that may send a SCADA report."""
    groups: Mapping[Kind, list[str]] = {
        "switch": [name for name, switch in feeder.switches.items() if not switch.manual],
        "manual_switch": [name for name, switch in feeder.switches.items() if switch.manual],
        "switchable": sorted(feeder.switchable),
        "capacitor": [
            shunt.name
            for shunt in feeder.network.shunts
            if shunt.kind == "capacitor" and shunt.name not in feeder.switchable
        ],
        "generator": list(feeder.units),
        "substation": list(feeder.substations),
        "regulator": [regulator.name for regulator in feeder.network.regulators],
        "bus": [f"bus.{bus}" for bus in feeder.network.buses],
    }
    return {name: kind for kind, names in groups.items() for name in names}


def is_meter(point: Point, kinds: Mapping[str, Kind]) -> bool:
    on_load = point.device.startswith("load.") and kinds.get(point.device) != "generator"
    return on_load and not point.command and point.field in METER


def is_flow(point: Point, kinds: Mapping[str, Kind]) -> bool:
    """A measurement at a switch or a substation. The device's state is known without it."""
    return point.field in NUMBERS and kinds.get(point.device) in (*SWITCHES, "substation")


def phase_nodes(feeder: Feeder, device: str) -> Ints:
    """Of a switch or a substation. A neutral is no phase."""
    network = feeder.network
    if switch := feeder.switches.get(device):
        nodes = network.branches[switch.branch].nodes
        nodes = nodes[: len(nodes) // 2]
    else:
        nodes = next(source.nodes for source in network.sources if source.name == device)
    return np.extract((nodes != GROUND) & np.isin(network.node_phase[nodes], (1, 2, 3)), nodes)


def status_needs(feeder: Feeder) -> dict[str, str]:
    """The field that each remote device must report, since nothing else can confirm a command to it."""
    states = {name: STATE_FIELD[kind] for name, kind in device_kinds(feeder).items() if kind in STATE_FIELD}
    return states | dict.fromkeys(feeder.remote_taps, "tap")


def command_needs(feeder: Feeder) -> dict[str, tuple[str, ...]]:
    """The actions, modes and set-points that a gateway must be able to pass to each remote device.

    One that the site file fixes, such as the mode of a unit that can only follow, need not be sent.
    """
    switched = [name for name, kind in device_kinds(feeder).items() if kind in ("switch", "switchable")]
    needs: dict[str, tuple[str, ...]] = dict.fromkeys(switched, ("open", "close"))
    needs |= dict.fromkeys(feeder.remote_taps, ("tap",))
    for name, unit in feeder.units.items():
        spec = unit.spec
        low_pu, high_pu = spec.voltage_pu or feeder.site.limits.voltage_pu
        needs[name] = (
            *("start", "stop", "kw"),
            *("kvar",) * (spec.q_kvar[0] < spec.q_kvar[1]),
            *("forming", "following") * spec.black_start,
            *("voltage_pu",) * (spec.black_start and low_pu < high_pu),
        )
    return needs
