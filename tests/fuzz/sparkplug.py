"""A run of Sparkplug messages after a node's births. The first byte of each chooses its topic."""

import struct
import zlib
from contextlib import suppress

from ssr.adapters.mqtt.codec import Unsendable
from ssr.adapters.mqtt.codecs import open_codec
from tests.adapters.mqtt import protowire as wire
from tests.adapters.mqtt.payloads import assert_sound
from tests.adapters.mqtt.protowire import BOOLEAN, bd_seq, field, metric, payload
from tests.adapters.mqtt.yard import NOW, command, mapped_feeder, row, said

ROWS = [
    row("line.cb1", "closed", "g/n/d", "Pos"),
    row("line.cb1", "amps", "g/n/d", "I"),
    row("line.cb1", "trip_cause", "g/n/d", "Bay/Why"),
    row("line.cb1", "hot_line", "g/n", "Hot"),
    row("line.cb1", "command.action", "g/n/d", "Bay/Set", values="1=open|2=close"),
    row("line.main", "faulted", "g/n", "Fault"),
    row("transformer.reg", "tap", "g/n", "Tap"),
    row("transformer.reg", "command.tap", "g/n", "Tap"),
]
TOPICS = [
    *(f"spBv1.0/g/N{kind}/n" for kind in ("BIRTH", "DATA", "DEATH")),
    *(f"spBv1.0/g/D{kind}/n/d" for kind in ("BIRTH", "DATA", "DEATH")),
    "spBv1.0/STATE/ssr-yard",
]
NEXT = b"\xfe\xfe"
FLAGS = [metric(name, False, datatype=BOOLEAN) for name in ("Hot", "Fault")]
NODE = b"\0" + payload(0, bd_seq(3), metric("Tap", 253, datatype=wire.INT8), *FLAGS)
BAY = [metric("Why", "none", datatype=wire.STRING), metric("Set", 0, datatype=wire.UINT32)]
AMPS = field(1, "I") + field(4, 30) + field(16, struct.pack("<3f", 1, 2, 3))
POSITION = metric("Pos", True, alias=1, datatype=BOOLEAN)
DEVICE = b"\3" + payload(1, POSITION, AMPS, metric("Bay", BAY, alias=2, datatype=wire.TEMPLATE))


def _moved(seq, **more):
    return b"\4" + payload(seq, metric(None, False, alias=1, **more), metric(None, BAY, alias=2))


SEEDS = [
    NODE + NEXT + DEVICE,
    _moved(3) + NEXT + _moved(2, quality=500),
    _moved(2, historical=1)
    + NEXT
    + b"\1"
    + payload(3, metric("Fault", True, historical=1, ts=5), metric("Tap", 1.0)),
    b"\5" + payload(2) + NEXT + b"\2" + payload(None, bd_seq(3)),
    b"\4" + field(4, "SPBV1.0_COMPRESSED") + field(5, zlib.compress(_moved(2)[1:], 0)),
    b"\3" + payload(2, field(1, "Pos") + field(4, 32) + field(16, b"\3\0\0\0\xa0")),
    b'\6{"online": false, "timestamp": 1800000000001}',
]
WORDS = [
    NEXT,
    field(5, 1),
    field(7, 1),
    field(4, 19),
    b"\xff" * 9 + b"\1",
    b"\0\0\xc0\x7f",
    b"Quality",
    b"bdSeq",
]


def checker(folder):
    flags = [("line.cb1", flag) for flag in ("fault_seen", "lockout", "local")]
    codec = open_codec(mapped_feeder(folder, "sparkplug", *ROWS, without=flags))

    def hear(message):
        decoded = codec.decode(TOPICS[message[0] % len(TOPICS)], message[1:], message[0] > 250, NOW)
        assert_sound(decoded)
        return decoded

    def check(data):
        """Whatever came before, the next births must make the device known again."""
        hear(NODE)
        assert said(hear(DEVICE))[0][1]["closed"] is True
        for message in filter(None, data.split(NEXT)):
            hear(message)
        for order in (command("line.cb1", "open"), command("transformer.reg", "tap", tap=-2)):
            with suppress(Unsendable):
                codec.encode(order)
        assert_sound(codec.tick(NOW + 60))
        hear(NODE)
        assert said(hear(DEVICE))[0][1]["closed"] is True
        codec.disconnected(NOW)

    return check
