"""Our own topics and JSON."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Codec, Decoded, Subscription
from ssr.adapters.mqtt.devices import STATE_FIELD, SWITCHES, Kind
from ssr.adapters.mqtt.messages import EXTRAS, SCADA, MeterReport, OutageReport, SolarForecast, position
from ssr.adapters.mqtt.payloads import IS_NULL, Refused, drop, parse_json, unix_seconds
from ssr.config.topics import from_topic, to_topic
from ssr.controller.events import Event, Forecast, Meter, Outage, Report, Request
from ssr.controller.outputs import Command

MAX_NAME = 256
TEST_TOPIC = "oms/_check"
"""Commissioning proves on it that tags arrive. Whatever comes on it places and lifts nothing."""
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class NativeCodec(Codec):
    """With `scada` false it takes only the topics that stay native beside a foreign gateway."""

    def __init__(self, site: str, kinds: Mapping[str, Kind], *, scada: bool = True) -> None:
        self.root = f"ssr/{site}/"
        self._meters, self._test = f"{self.root}ami/", self.root + TEST_TOPIC
        self._kinds = kinds if scada else {}
        topics = ("scada/#",) * scada + ("oms/#", "operator", "forecast")
        self.subscriptions = (
            *(Subscription(self.root + topic, 1) for topic in topics),
            Subscription(f"{self._meters}#", 0, bulk=True),
        )

    def is_bulk(self, topic: str) -> bool:
        return topic.startswith(self._meters)

    def decode(self, topic: str, payload: bytes, retained: bool, now: float) -> Decoded:
        if topic == self._test:
            return Decoded()
        flaws: list[Refused] = []
        try:
            event = self._event(topic, payload, retained, flaws) if topic.startswith(self.root) else None
        except Refused as refusal:
            return Decoded(drops=(refusal.at(topic),))
        except ValidationError as error:
            return Decoded(drops=(_refusal(error).at(topic),))
        if flaws:
            return Decoded((event,) if event else (), drops=tuple(flaw.at(topic) for flaw in flaws))
        return Decoded((event,)) if event else Decoded(drops=(drop("unknown_point", topic),))

    def encode(self, command: Command) -> Sequence[Message]:
        payload = json.dumps(command.to_json()).encode()
        return (Message(f"{self.root}command/{to_topic(command.device)}", payload, qos=1),)

    def _event(self, topic: str, payload: bytes, retained: bool, flaws: list[Refused]) -> Event | None:
        """A field that is dropped alone is added to `flaws`."""
        branch, _, name = topic[len(self.root) :].lower().partition("/")
        if len(name) > MAX_NAME:
            return None
        match branch, bool(name):
            case "ami", True:
                return _meter(name, _object(payload))
            case "scada", True if (device := from_topic(name)) in self._kinds:
                return _report(device, self._kinds[device], _object(payload), retained, flaws)
            case "oms", True:
                return _outage(from_topic(name), _object(payload), retained)
            case "operator", False:
                return _request(_object(payload), retained, flaws)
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


def _report(
    device: str, kind: Kind, document: dict[str, Any], retained: bool, flaws: list[Refused]
) -> Report | None:
    poles = document.get("closed") if "closed" in SCADA[kind].model_fields else None
    by_phase = isinstance(poles, list)
    fields = vars(SCADA[kind].model_validate(document | {"closed": None} if by_phase else document))
    if isinstance(poles, list):
        fields["closed"] = position(poles)
        if fields["closed"] == "unknown":
            flaws.append(Refused("invalid", "closed: must be true or false for each of up to three phases"))
        elif fields["closed"] == "some_phases" and kind not in SWITCHES:
            fields["closed"] = "unknown"
    offered = {name: shape for name, shape in EXTRAS.get(kind, {}).items() if name in document}
    extras = {}
    for name, shape in offered.items():
        try:
            extras[name] = shape.validate_python(document[name])
        except ValidationError as error:
            null = document[name] is None
            flaws.append(Refused("invalid", f"{name}: {IS_NULL}") if null else _refusal(error, name))
    state = STATE_FIELD.get(kind, "closed" if kind in ("manual_switch", "capacitor") else None)
    stateless = state is not None and fields[state] is None
    # A gateway that has lost its device has no value to give, and must still be able to say so.
    lost = fields["quality"] != "good" and (state in document or not extras)
    if stateless and not lost and not extras:
        flaws.append(Refused("invalid", f"{state} is missing"))
        return None
    return Report(device, retained=retained, partial=stateless and not lost, **fields, **extras)


def _refusal(error: ValidationError, field: str = "") -> Refused:
    first = error.errors(include_url=False, include_input=False)[0]
    return Refused("invalid", f"{field or first['loc'][0]}: {first['msg']}")


def _outage(element: str, document: dict[str, Any], retained: bool) -> Outage:
    read = OutageReport.model_validate(document)
    if read.faulted is None and read.tagged is None:
        raise Refused("invalid", "has neither faulted nor tagged")
    return Outage(element, read.ts, read.faulted, read.tagged, read.quality, retained)


def _request(document: dict[str, Any], retained: bool, flaws: list[Refused]) -> Request:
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
    closed, by = document.get("closed"), _name(document.get("by"))
    if "closed" in document and type(closed) is not bool:
        closed = None
        flaws.append(Refused("invalid", "closed: must be true or false"))
    if "by" in document and by is None:
        flaws.append(Refused("invalid", f"by: must be a name of 1 to {MAX_NAME} characters"))
    action = re.sub("[ -]", "_", word("action") or "")
    return Request(request, ts, action, word("mode"), text("plan"), word("element"), retained, closed, by)


def _name(value: object) -> str | None:
    """On one line, so that it can forge no entry in a log."""
    name = " ".join(value.split()) if isinstance(value, str) else ""
    return name if 0 < len(name) <= MAX_NAME and not _CONTROL.search(name) else None


def _forecast(document: dict[str, Any]) -> Forecast:
    read = SolarForecast.model_validate(document)
    if read.quality != "good":
        raise Refused("invalid", f"its quality is {read.quality}")
    return Forecast(read.ts, tuple(read.points))
