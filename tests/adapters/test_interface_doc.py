"""The reference page against the program."""

import json
import re
from typing import get_args

import typer

from ssr.adapters.cli.main import build
from ssr.adapters.mqtt.codec import Reason
from ssr.adapters.mqtt.native import NativeCodec
from ssr.controller.operator.status import Activity
from tests.needs import ROOT

PAGE = (ROOT / "docs" / "reference" / "interface.md").read_text()


def test_each_command_has_a_section_with_exactly_its_options():
    for name, command in typer.main.get_command(build()).commands.items():
        section = re.search(rf"(?ms)^### `ssr {name} .*?(?=^#)", PAGE)[0]
        flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert set(re.findall(r"--[a-z-]{2,}(?<!-)", section)) == {f for f in flags if f[:2] == "--"}, name


def test_each_activity_and_reason_is_named():
    assert [word for word in (*get_args(Activity), *get_args(Reason)) if f"`{word}`" not in PAGE] == []


def test_the_examples_are_json_and_those_for_the_controller_are_taken():
    codec = NativeCodec("ieee123", {"line.sw1": "switch", "dg1": "generator"})
    examples = re.findall(r"(?m)^(ssr/ieee123/\S+) +(\{.*)$", PAGE)
    assert all("ts" in json.loads(payload) for _, payload in examples)
    taken = [topic for topic, payload in examples if codec.decode(topic, payload.encode(), False, 0).events]
    assert [topic.split("/")[2] for topic in taken] == ["scada", "scada", "oms", "operator"]
