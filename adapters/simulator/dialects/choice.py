"""The dialects that a site's field speaks."""

from collections import defaultdict
from typing import get_args

from ssr.adapters.simulator.dialects.dialect import Dialect
from ssr.adapters.simulator.dialects.mapped import MappedDialect
from ssr.adapters.simulator.dialects.native import NativeDialect
from ssr.adapters.simulator.dialects.points import source_of
from ssr.config.pointmap import BY_PHASE, WHOLE, Point, read_points
from ssr.config.scenario import FlowPoint, RelayPoint, Scenario
from ssr.config.site import Site


def with_mapped_points(site: Site, scenario: Scenario) -> Scenario:
    """A gateway sends every point that its map has, unless the scenario says which there are."""
    if site.gateway.codec == "native":
        return scenario
    points = [point for point in read_points(site) if not point.command]
    fields = {"closed_by_phase" if point.field in BY_PHASE["closed"] else point.field for point in points}
    measured = (point for point in points if WHOLE.get(point.field, point.field) in get_args(FlowPoint))
    mapped = {
        "relay_points": tuple(name for name in get_args(RelayPoint) if name in fields),
        "flows": tuple(
            {point.device: None for point in measured if point.device.startswith(("line.", "vsource."))}
        ),
        "positions": ("*",),
    }
    unsaid = {key: value for key, value in mapped.items() if key not in scenario.telemetry.model_fields_set}
    return scenario.model_copy(update={"telemetry": scenario.telemetry.model_copy(update=unsaid)})


def open_dialects(site: Site) -> list[Dialect]:
    """One for each MQTT connection: every edge node has a will of its own."""
    if site.gateway.codec == "native":
        return [NativeDialect(site.name)]
    points = read_points(site)
    rest = NativeDialect(site.name, mapped={source_of(point) for point in points if not point.command})
    if site.gateway.codec == "mapped":
        return [MappedDialect(points, rest)]
    from ssr.adapters.mqtt.sparkplug.schema import node_of
    from ssr.adapters.simulator.dialects.sparkplug import EdgeDialect

    by_node: dict[str, list[Point]] = defaultdict(list)
    for point in points:
        by_node[node_of(point.topic)].append(point)
    return [rest, *(EdgeDialect(node, own) for node, own in by_node.items())]
