"""The reference pages for gateways against the program."""

import json
import re
from typing import get_args

from ssr.adapters.mqtt.codec import Reason
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.messages import EXTRAS, SCADA
from ssr.adapters.mqtt.native import NativeCodec
from ssr.config.pointmap import TARGETS
from ssr.config.tables import read_table
from ssr.controller.events import Direction, TripCause
from ssr.controller.operator.status import Activity
from ssr.controller.state.persistent import Cause
from tests.adapters.mqtt.yard import COLUMNS, NOW, command, mapped_feeder, said
from tests.needs import ROOT

PAGE = (ROOT / "docs" / "reference" / "interface.md").read_text()
POINT_MAPS = (ROOT / "docs" / "reference" / "point-maps.md").read_text()


def test_each_field_and_word_is_named():
    fields = [name for kind, shape in SCADA.items() for name in (*shape.model_fields, *EXTRAS.get(kind, ()))]
    words = [word for words in (Activity, Cause, Reason, TripCause, Direction) for word in get_args(words)]
    assert [word for word in (*fields, *words) if f"`{word}`" not in PAGE] == []


def test_the_examples_are_json_and_those_for_the_controller_are_taken():
    codec = NativeCodec("ieee123", {"line.sw1": "switch"})
    examples = re.findall(r"(?m)^(ssr/ieee123/\S+) +(\{.*)$", PAGE)
    assert all("ts" in json.loads(payload) for _, payload in examples)
    taken = [
        topic for topic, payload in examples if not codec.decode(topic, payload.encode(), False, 0).drops
    ]
    assert [topic.split("/")[2] for topic in taken] == ["scada", "oms", "operator"]


def test_every_trip_cause_can_be_mapped_and_is_ranked_as_the_page_says():
    assert set(TARGETS["trip_cause"]) == set(get_args(TripCause))
    assert ", ".join(f"`{cause}`" for cause in TARGETS["trip_cause"]) in POINT_MAPS


def test_the_example_map_does_what_the_page_says(tmp_path):
    (tmp_path / "example.csv").write_text(re.search(r"(?s)```csv\n(.*?)```", POINT_MAPS)[1])
    rows = [dict(row.cells) for row in read_table(tmp_path / "example.csv", COLUMNS[:3], COLUMNS[3:]).rows]
    codec = open_codec(mapped_feeder(tmp_path, "mapped", *rows))
    heard, sent = re.findall(r'`(\{".*?)`', POINT_MAPS)
    assert said(codec.decode("rtu/cb1/status", heard.encode(), False, NOW))[0] == (
        "line.cb1",
        {"closed": True},
    )
    assert codec.encode(command("line.cb1", "open"))[0].payload.decode() == sent
