"""The codec that a site asks for."""

from collections.abc import Sequence

from ssr.adapters.mqtt.codec import Codec
from ssr.adapters.mqtt.devices import device_kinds
from ssr.adapters.mqtt.mapcheck import checked_points
from ssr.adapters.mqtt.mapped import MappedCodec
from ssr.adapters.mqtt.native import NativeCodec
from ssr.adapters.mqtt.polarity import suspicions
from ssr.adapters.mqtt.starter import EXAMPLE
from ssr.config.pointmap import Point
from ssr.formulation.feeder.feeder import Feeder


def open_codec(feeder: Feeder, *, survey: bool = False) -> Codec:
    """A codec for a `survey` announces no presence, and names the points that the map leaves out."""
    return _codec(feeder, checked_points(feeder), survey)


def check_gateway(feeder: Feeder) -> list[str]:
    """Notes on the point map. Whatever would stop the daemon raises InputError."""
    points = checked_points(feeder)
    _codec(feeder, points, survey=False)
    if not points:
        return []
    commands = sum(point.command for point in points)
    notes = [
        f"{feeder.site.gateway.codec}: {len(points) - commands} status points, {commands} command points"
    ]
    if examples := sum(point.topic.startswith(f"{EXAMPLE}/") for point in points):
        notes.append(f"{examples} points still have an example topic, which only `ssr simulate` speaks")
    return [*notes, *suspicions(points)]


def _codec(feeder: Feeder, points: Sequence[Point], survey: bool) -> Codec:
    site, kinds = feeder.site, device_kinds(feeder)
    if site.gateway.codec == "native":
        return NativeCodec(site.name, kinds)
    if site.gateway.codec == "mapped":
        return MappedCodec(site.name, kinds, points, site.control.stale_after, survey=survey)
    from ssr.adapters.mqtt.sparkplug.host import SparkplugCodec

    return SparkplugCodec(site.name, kinds, points, site.gateway.host_id or f"ssr-{site.name}", survey=survey)
