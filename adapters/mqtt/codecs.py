"""The codec that a site asks for."""

from adapters.mqtt.codec import Codec
from adapters.mqtt.devices import device_kinds
from adapters.mqtt.native import NativeCodec
from formulation.feeder import Feeder


def open_codec(feeder: Feeder) -> Codec:
    return NativeCodec(feeder.site.name, device_kinds(feeder))
