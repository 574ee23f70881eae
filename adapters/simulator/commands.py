"""How the devices take the controller's commands."""

from collections import Counter
from functools import partial
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ssr.adapters.simulator.agenda import Agenda, Record
from ssr.adapters.simulator.flow import Flow
from ssr.adapters.simulator.hazards import Before, wrong_start
from ssr.adapters.simulator.link import Payload
from ssr.adapters.simulator.switchgear import Switchgear
from ssr.adapters.simulator.telemetry import Telemetry
from ssr.adapters.simulator.truth import Truth
from ssr.adapters.simulator.units import Mode, Unit

REMEMBERED_IDS = 10_000

Power = Annotated[float, Field(ge=-1e7, le=1e7)]


class Command(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    id: str | int
    expires: float
    action: Literal["open", "close", "start", "dispatch", "stop", "tap"]
    step: int | None = None
    mode: Mode | None = None
    voltage_pu: Annotated[float, Field(ge=0.5, le=1.5)] | None = None
    kw: Power | None = None
    kvar: Power | None = None
    tap: int | None = None


class Devices:
    def __init__(
        self,
        truth: Truth,
        switchgear: Switchgear,
        telemetry: Telemetry,
        agenda: Agenda,
        record: Record,
        operate_s: float,
        flow: Flow,
    ) -> None:
        self._truth, self._switchgear, self._telemetry = truth, switchgear, telemetry
        self._agenda, self._record = agenda, record
        self._operate_s, self._flow = operate_s, flow
        self._seen: dict[str | int, None] = {}
        self.slow: list[tuple[str, float]] = []
        self.outcomes: Counter[str] = Counter()
        """How many commands were obeyed, and how many dropped for each reason."""

    def take(self, device: str, payload: Payload) -> None:
        try:
            command = Command.model_validate(payload)
        except ValidationError:
            return self._drop(device, "malformed")
        if self._truth.is_device(device) or device in self._truth.model.manual:
            self._record.commands[device] = command.id
        if device in self._truth.model.manual:
            self._record.violation("manual", device, "is worked only by hand, but was commanded", device)
        if not self._fits(device, command):
            return self._drop(device, "unknown")
        if command.id in self._seen:
            return self._drop(device, "repeated")
        self._seen[command.id] = None
        if len(self._seen) > REMEMBERED_IDS:
            del self._seen[next(iter(self._seen))]
        if command.expires < self._agenda.now:
            return self._drop(device, "expired")
        if device in self._truth.tags:
            self._record.violation("tagged", device, f"told to {command.action} while tagged", device)
        delay_s = max((delay_s for name, delay_s in self.slow if name == device), default=self._operate_s)
        return self._agenda.after(delay_s, partial(self._obey, device, command))

    def _drop(self, device: str, reason: str) -> None:
        self.outcomes[reason] += 1
        self._record.note("dropped", device, f"command dropped: {reason}")

    def _fits(self, device: str, command: Command) -> bool:
        model = self._truth.model
        if command.action in ("open", "close"):
            return self._truth.is_switchable(device)
        if command.action == "tap":
            in_range = device in model.remote_taps and abs(command.tap or 0) <= model.regulators[device].reach
            return command.tap is not None and in_range
        return device in model.machines and (command.action != "start" or command.mode is not None)

    def _obey(self, device: str, command: Command) -> None:
        truth = self._truth
        self._record.commands[device] = command.id
        for reason, devices in (("stuck", truth.stuck), ("local", truth.local)):
            if device in devices:
                return self._drop(device, reason)
        if command.action == "close" and device in truth.hot_lines and device not in truth.closed:
            self._record.violation("hot_line", device, "told to close under a hot-line tag", device)
            return self._drop(device, "hot_line")
        if command.action == "start" and not truth.units[device].available:
            return self._drop(device, "unavailable")
        self.outcomes["obeyed"] += 1
        self._record.note(command.action, device, _describe(command), command.step or 0)
        self._telemetry.ask(device)
        self._flow.follow_command(device, sheds=command.action in ("open", "stop"))
        before = Before.of(truth)
        match command.action:
            case "open" | "close":
                self._switchgear.operate(device, command.action == "close")
            case "tap":
                truth.taps[device] = command.tap or 0
            case "start":
                return self._start(truth.units[device], command)
            case "dispatch":
                return _set(truth.units[device], command)
            case "stop":
                truth.units[device].stop()
        return self._switchgear.follow_command(device, before)

    def _start(self, unit: Unit, command: Command) -> None:
        if unit.mode == command.mode or unit.starting:
            _set(unit, command)
        elif self._may_start(unit, command):
            unit.starting = start = object()
            _set(unit, command)
            self._agenda.after(unit.spec.start_s, partial(self._come_on, unit, start, command))

    def _come_on(self, unit: Unit, start: object, command: Command) -> None:
        if unit.starting is not start:
            return
        unit.starting = None
        self._record.commands[unit.spec.name] = command.id
        # A follower that finds its bus gone dead in the meantime just fails to synchronise.
        if (command.mode == "forming" or self._truth.is_live(unit.spec.name)) and self._may_start(
            unit, command
        ):
            before = Before.of(self._truth)
            self._flow.follow_command(unit.spec.name, sheds=False)
            unit.mode, unit.started_at = command.mode, self._agenda.now
            self._switchgear.follow_command(unit.spec.name, before)

    def _may_start(self, unit: Unit, command: Command) -> bool:
        if harm := wrong_start(self._truth, unit.spec.name, command.mode):
            self._record.violation(*harm, unit.spec.name)
        return harm is None


def _set(unit: Unit, command: Command) -> None:
    if unit.mode or unit.starting:
        kw = unit.set_point.real if command.kw is None else command.kw
        kvar = unit.set_point.imag if command.kvar is None else command.kvar
        unit.set_point = complex(kw, kvar)
        unit.voltage_pu = command.voltage_pu or unit.voltage_pu


def _describe(command: Command) -> str:
    figures = ((command.voltage_pu, "{:.3f} pu"), (command.kw, "{:.0f} kW"), (command.tap, "{:+d}"))
    shown = [form.format(value) for value, form in figures if value is not None]
    return " ".join([command.action, *([command.mode] if command.mode else []), *shown])
