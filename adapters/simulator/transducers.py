"""The analog readings of switches and substations, with their noise and deadband."""

import random

from ssr.adapters.simulator.agenda import Agenda
from ssr.adapters.simulator.link import Payload
from ssr.adapters.simulator.model import matching
from ssr.adapters.simulator.physics import Physics
from ssr.adapters.simulator.truth import Truth
from ssr.config.scenario import Scenario

PHASES = (1, 2, 3)
VOLTAGE_SHARE = 0.1
"""A voltage's noise and deadband, as a share of a flow's."""
RESOLUTION = 0.01
"""In A, kW or kvar."""

Values = dict[str, list[float]]


class Transducers:
    def __init__(self, truth: Truth, physics: Physics, agenda: Agenda, scenario: Scenario) -> None:
        self._truth, self._physics, self._agenda = truth, physics, agenda
        self._settings, self._seed = scenario.telemetry, scenario.seed
        self._fitted = set(matching(self._settings.flows, [*truth.model.switches, *truth.model.substations]))
        self._last: dict[str, tuple[Values, Payload]] = {}
        """The true values at each device's last reading, and that reading."""

    def forget(self) -> None:
        """Take the next readings afresh, as for a periodic report."""
        self._last.clear()

    def read(self, device: str) -> Payload:
        if device not in self._fitted:
            return {}
        true: Values = {
            key: values for key, values in self._true(device).items() if key in self._settings.flow_points
        }
        if device not in self._last or self._has_moved(self._last[device][0], true):
            luck = random.Random(f"{self._seed} {device} {self._agenda.now}")
            self._last[device] = true, {key: self._reading(key, values, luck) for key, values in true.items()}
        return self._last[device][1]

    def _true(self, device: str) -> Values:
        truth = self._truth
        if device in truth.model.substations:
            live = device in truth.live_substations
            voltage = {"voltage_pu": [self._physics.voltage_pu(device) if live else 0.0]}
            return self._flows(device, PHASES, -1 if live else 0) | voltage
        nodes = truth.model.switches[device].nodes
        conducting = device in truth.closed and truth.is_live(device)
        return self._flows(device, tuple(nodes) if len(nodes) == 1 else PHASES, int(conducting))

    def _flows(self, device: str, phases: tuple[int, ...], sign: int) -> Values:
        if not sign:
            return {key: [0.0] * len(phases) for key in ("amps", "kw", "kvar")}
        terminal = self._physics.terminal(device)
        kva = [sign * terminal.kva.get(phase, 0j) for phase in phases]
        amps = [terminal.amps.get(phase, 0.0) for phase in phases]
        return {"amps": amps, "kw": [each.real for each in kva], "kvar": [each.imag for each in kva]}

    def _has_moved(self, old: Values, new: Values) -> bool:
        return any(
            abs(now - then) > max(self._settings.deadband * abs(then) * _share(key), RESOLUTION * _share(key))
            for key, values in new.items()
            for then, now in zip(old[key], values, strict=True)
        )

    def _reading(self, key: str, values: list[float], luck: random.Random) -> float | list[float]:
        spread, digits = self._settings.noise * _share(key), 4 if key == "voltage_pu" else 2
        noisy = [round(value * max(luck.gauss(1, spread), 0), digits) + 0.0 for value in values]
        return noisy if len(noisy) > 1 else noisy[0]


def _share(key: str) -> float:
    return VOLTAGE_SHARE if key == "voltage_pu" else 1.0
