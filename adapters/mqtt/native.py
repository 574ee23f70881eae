"""Our own topics and JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Codec, Decoded, Subscription
from ssr.adapters.mqtt.devices import STATE_FIELD, Kind
from ssr.adapters.mqtt.messages import SCADA, MeterReport, OutageReport, SolarForecast
from ssr.adapters.mqtt.payloads import Refused, drop, parse_json, unix_seconds
from ssr.config.topics import from_topic, to_topic
from ssr.controller.events import Event, Forecast, Meter, Outage, Report, Request
from ssr.controller.outputs import Command

MAX_NAME = 256


class NativeCodec(Codec):
    """With `scada` false it takes only the topics that stay native beside a foreign gateway."""

    def __init__(self, site: str, kinds: Mapping[str, Kind], *, scada: bool = True) -> None:
        self.root = f"ssr/{site}/"
        self._meters = f"{self.root}ami/"
        self._kinds = kinds if scada else {}
        topics = ("scada/#",) * scada + ("oms/#", "operator", "forecast")
        self.subscriptions = (
            *(Subscription(self.root + topic, 1) for topic in topics),
            Subscription(f"{self._meters}#", 0, bulk=True),
        )

    def is_bulk(self, topic: str) -> bool:
        return topic.startswith(self._meters)

    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        try:
            event = self._event(topic, payload, retained) if topic.startswith(self.root) else None
        except Refused as refusal:
            return Decoded(drops=(refusal.at(topic),))
        except ValidationError as error:
            first = error.errors(include_url=False, include_input=False)[0]
            return Decoded(drops=(Refused("invalid", f"{first['loc'][0]}: {first['msg']}").at(topic),))
        return Decoded((event,)) if event else Decoded(drops=(drop("unknown_point", topic),))

    def encode(self, command: Command) -> Sequence[Message]:
        payload = json.dumps(command.to_json()).encode()
        return (Message(f"{self.root}command/{to_topic(command.device)}", payload, qos=1),)

    def _event(self, topic: str, payload: bytes, retained: bool) -> Event | None:
        branch, _, name = topic[len(self.root) :].lower().partition("/")
        if len(name) > MAX_NAME:
            return None
        match branch, bool(name):
            case "ami", True:
                return _meter(name, _object(payload))
            case "scada", True if (device := from_topic(name)) in self._kinds:
                return _report(device, self._kinds[device], _object(payload), retained)
            case "oms", True:
                return _outage(from_topic(name), _object(payload), retained)
            case "operator", False:
                return _request(_object(payload), retained)
            case "forecast", False:
                return _forecast(_object(payload))
        return None


def _object(payload: bytes) -> dict[str, Any]:
    document = parse_json(payload)
    if not isinstance(document, dict):
        raise Refused("invalid", "not a JSON object")
    return document


def _meter(name: str, document: dict[str, Any]) -> Meter:
    load, _, meter = name.partition("/")
    read = MeterReport.model_validate(document)
    return Meter(from_topic(load), read.ts, read.powered, read.kw, read.kvar, meter, read.quality)


def _report(device: str, kind: Kind, document: dict[str, Any], retained: bool) -> Report:
    fields = vars(SCADA[kind].model_validate(document))
    # A gateway that has lost its device has no value to give, and must still be able to say so.
    if kind in STATE_FIELD and fields[STATE_FIELD[kind]] is None and fields["quality"] == "good":
        raise Refused("invalid", f"{STATE_FIELD[kind]} is missing")
    return Report(device, retained=retained, **fields)


def _outage(element: str, document: dict[str, Any], retained: bool) -> Outage:
    read = OutageReport.model_validate(document)
    if read.faulted is None and read.tagged is None:
        raise Refused("invalid", "has neither faulted nor tagged")
    return Outage(element, read.ts, read.faulted, read.tagged, read.quality, retained)


def _request(document: dict[str, Any], retained: bool) -> Request:
    """Whatever has an id goes through, so that the core can answer it, if only to refuse."""

    def text(key: str) -> str | None:
        value = document.get(key)
        return str(value) if type(value) in (str, int) and 0 < len(str(value)) <= MAX_NAME else None

    def word(key: str) -> str | None:
        return (text(key) or "").strip().lower() or None

    if (request := text("id")) is None:
        raise Refused("invalid", f"id must be text of 1 to {MAX_NAME} characters")
    try:
        ts = unix_seconds(document.get("ts"))
    except Refused:
        ts = 0.0
    return Request(request, ts, word("action") or "", word("mode"), text("plan"), word("element"), retained)


def _forecast(document: dict[str, Any]) -> Forecast:
    read = SolarForecast.model_validate(document)
    if read.quality != "good":
        raise Refused("invalid", f"its quality is {read.quality}")
    return Forecast(read.ts, tuple(read.points))
