"""The dialects that a site's field speaks."""

from collections import defaultdict

from ssr.adapters.simulator.dialects.dialect import Dialect
from ssr.adapters.simulator.dialects.mapped import MappedDialect
from ssr.adapters.simulator.dialects.native import NativeDialect
from ssr.adapters.simulator.dialects.points import source_of
from ssr.config.pointmap import Point, read_points
from ssr.config.site import Site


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
