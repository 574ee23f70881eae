"""Payloads for property tests: JSON of any shape, with the keys and values that the codecs look for."""

import json
import math
from typing import get_args

from hypothesis import strategies as st

from ssr.controller.events import TripCause, event_to_json

KEYS = [
    "ts",
    "closed",
    "running",
    "live",
    "powered",
    "kw",
    "kvar",
    "soc",
    "tap",
    "mode",
    "quality",
    "faulted",
]
KEYS += ["id", "action", "points", "plan", "by", "amps", "hot_line", "trip_cause", "voltage_pu"]
_LEAVES = st.one_of(
    st.sampled_from(
        [None, True, False, 0, 1, 2, 1.8e9, 10**400, "bad", "forming", "2027-01-15T08:00:00Z", "nan"]
    ),
    st.floats(),
    st.integers(),
    st.text(max_size=5),
)
_VALUES = st.recursive(
    _LEAVES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=6,
)
_SOUND = {
    "ts": 1.8e9,
    "closed": True,
    "running": True,
    "live": True,
    "powered": True,
    "faulted": True,
    "id": "a",
}
_SPOILED = st.dictionaries(st.sampled_from(KEYS), _VALUES, max_size=3).map(lambda spoiled: _SOUND | spoiled)
ANY_PAYLOAD = st.binary(max_size=40) | (_VALUES | _SPOILED | _SPOILED).map(
    lambda value: json.dumps(value).encode()
)


def assert_sound(decoded):
    """Whatever got through has the types that the core expects, is finite, and can be journalled."""
    assert all(len(drop.detail) <= 200 for drop in decoded.drops)
    for event in decoded.events:
        record = event_to_json(event)
        json.dumps(record, allow_nan=False, ensure_ascii=False).encode()
        assert math.isfinite(record.get("ts", 0.0))
        flags = ("running", "live", "powered", "faulted", "tagged", "hot_line", "load_shed")
        assert all(type(record.get(flag, True)) is bool for flag in flags)
        assert record.get("trip_cause", "unknown") in (*get_args(TripCause), "unknown")
        assert all(type(amps) is float and amps >= 0 for amps in record.get("amps", ()))
        assert type(record.get("voltage_pu", 1.0)) is float
        assert type(record.get("closed", True)) is bool or record["closed"] in ("unknown", "some_phases")
        assert type(record.get("tap", 0)) is int
        assert 0 <= record.get("soc", 0) <= 1
