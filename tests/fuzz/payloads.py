"""JSON and bare payloads, through the native codec and a point map. The first byte chooses the topic."""

import json

from ssr.adapters.mqtt.codecs import open_codec
from tests.adapters.mqtt.payloads import assert_sound
from tests.adapters.mqtt.yard import NOW, mapped_feeder, native_feeder, row

TIME = "2027-01-15T08:00:00.25+0000"
FLOWS = {"amps": [1, 2.5, 3], "kw": -4, "kvar": [1e3]}
RELAY = {"trip_cause": "overcurrent", "fault_direction": "forward", "hot_line": False}
NATIVE = {
    "scada/line.cb1": {"closed": [True, False], "lockout": True, "quality": "good", **RELAY, **FLOWS},
    "scada/vsource.source": {"live": True, "load_shed": False, "voltage_pu": [1, 1.01], **FLOWS},
    "scada/diesel": {"running": True, "mode": "forming", "soc": 0.5, "kw": [1, 2]},
    "scada/transformer.reg": {"tap": -3.0},
    "ami/load.mill/7": {"powered": True, "kw": 2},
    "oms/line.main": {"tagged": True, "faulted": None},
    "operator": {"id": "a", "action": "position", "element": "line.x", "closed": True, "by": "crew 4"},
    "forecast": {"points": [[1800000000, 0.1], [TIME.replace("08", "09"), 1]]},
}
ROWS = [
    row("line.tie", "closed", "bare", values="double"),
    row("line.tie", "trip_cause", "word"),
    row("line.cb2", "closed", "tags", "t[id=52a].v", time="t[id=52a].ts", quality="q"),
    row("line.cb2", "open", "tags", "t[id=52b].v"),
    row("line.cb2", "trip_cause", "tags", "t[id=51].v", values="1=overcurrent|0=none"),
    *(row("line.cb2", f"amps_{phase}", "tags", f"i[{at}]", scale=0.1) for at, phase in enumerate("abc")),
    row("diesel", "soc", "events", "{n=1}.v", scale=0.01),
    row("load.mill", "kw", "events", "{n=2}.v"),
    row("line.main", "faulted", "events", "{n=3}.v"),
    row("transformer.reg", "tap", "events", "{n=4}.v"),
]
TAGS = [{"id": "52a", "v": 1, "ts": "1800000000000"}, {"id": "52b", "v": "0"}, {"id": 51, "v": True}]
MAPPED = {
    "bare": 2,
    "word": "manual",
    "tags": {"t": TAGS, "q": 192, "i": [1, "2", 3.5]},
    "events": {"n": 1, "v": 50},
    **{
        f"example/{name}/status": {"ts": NOW, **NATIVE[f"scada/{name}"]}
        for name in ("line.cb1", "vsource.source", "diesel")
    },
}
MESSAGES = {f"ssr/yard/{topic}": {"ts": TIME, **message} for topic, message in NATIVE.items()} | MAPPED
SEEDS = [bytes([at]) + json.dumps(message).encode() for at, message in enumerate(MESSAGES.values())]
WORDS = [
    *(b"null", b"true", b"false", b"NaN", b"-Infinity", b"1e999", b"9" * 400, b"[]", b"{}", b'""', b'"bad"'),
    *(b"\\ud800", b"\\u0000", b"0001-01-01", b"9999-12-31", b"+23:59", b'"unknown"', b"[[1]]", b"-0.0"),
]


def checker(folder):
    native = open_codec(native_feeder())
    mapped = open_codec(mapped_feeder(folder, "mapped", *ROWS, without=[("line.cb2", "amps")], extras=True))
    topics = list(MESSAGES)

    def check(data):
        retained, at = divmod(data[0] if data else 0, 128)
        topic = topics[at % len(topics)]
        assert_sound((mapped if topic in MAPPED else native).decode(topic, data[1:], bool(retained), NOW))

    return check
