"""What each name in a feeder is to a gateway."""

from collections.abc import Mapping
from typing import Literal

from formulation.feeder import Feeder

Kind = Literal["switch", "switchable", "generator", "substation", "regulator", "bus"]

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
        "switch": list(feeder.switches),
        "switchable": sorted(feeder.switchable),
        "generator": list(feeder.units),
        "substation": list(feeder.substations),
        "regulator": [regulator.name for regulator in feeder.network.regulators],
        "bus": [f"bus.{bus}" for bus in feeder.network.buses],
    }
    return {name: kind for kind, names in groups.items() for name in names}
