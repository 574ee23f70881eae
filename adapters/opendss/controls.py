"""Regulators and capacitors in the nonlinear check: where each starts, and where its control leaves it."""

from dataclasses import dataclass

import numpy as np

from ssr.adapters.opendss.compiling import WHOLE_MATRIX, each, set_closed
from ssr.adapters.opendss.reversal import ReverseModes
from ssr.adapters.opendss.script import Engine
from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.operating_point import OperatingPoint

Steps = tuple[int, ...]


@dataclass(slots=True)
class _Bank:
    shunt: int
    name: str
    block: int
    switchable: bool
    nominal: Steps
    """The steps that give the shunt's nominal power."""
    healthy: Steps
    present: Steps | None = None
    controlled: bool = False


@dataclass(slots=True)
class _Control:
    name: str
    target: str
    block: int
    enabled: bool = True


class Controls:
    def __init__(self, engine: Engine, feeder: Feeder, order: Ints) -> None:
        self._engine, self._feeder = engine, feeder
        self._regulators = feeder.network.regulators
        self._healthy_taps = np.array([regulator.healthy_tap for regulator in self._regulators])
        self._taps = self._healthy_taps.copy()
        self._banks = {
            shunt.name: self._bank(index)
            for index, shunt in enumerate(feeder.network.shunts)
            if shunt.kind == "capacitor"
        }
        self._controls = self._keep_automatic()
        self._directions = ReverseModes(engine, feeder.network, order)

    def prepare(self, point: OperatingPoint) -> bool:
        """Returns whether any control is left to act."""
        engine = self._engine
        self._forget()
        for control in self._controls:
            # A dead regulator would run to its limit, at the price of a new matrix for every move.
            if control.enabled != (point.live[control.block] and control.target not in point.conditions.held):
                control.enabled = not control.enabled
                engine.Circuit.SetActiveElement(control.name)
                engine.CktElement.Enabled(control.enabled)
        self._set_taps(point)
        closing = False
        for name, bank in self._banks.items():
            if not point.live[bank.block]:
                continue
            on = point.scale[bank.shunt] > 0 and (
                bank.switchable or point.capacitors.get(name, any(bank.healthy))
            )
            closing |= bool(on) and not any(self._steps(bank.name))
            self._set_steps(bank, bank.nominal if on else (0,) * len(bank.nominal))
        if closing:
            # The first matrix after a bank closes lacks it, and would start the iteration from too low.
            engine.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        return any(control.enabled for control in self._controls)

    def may_be_reversed(self, point: OperatingPoint) -> bool:
        switches = self._feeder.switches
        abnormal = bool(point.forming) or not all(switches[name].normally_closed for name in point.closed)
        return abnormal and self._directions.any

    def face_the_flow(self, point: OperatingPoint) -> None:
        """Put each reversible regulator in the mode for the last solution's flow, at its starting tap.

        Left alone, one that is fed backwards first runs its taps the wrong way until its reverse delay ends.
        """
        self._engine.Solution.SampleControlDevices()
        self._engine.CtrlQueue.DoAllQueue()
        self._read_taps()
        self._set_taps(point)

    def settled(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """The taps, and the scale of every shunt."""
        self._read_taps()
        scale = point.scale.copy()
        for bank in self._banks.values():
            if bank.controlled:
                bank.present = self._steps(bank.name)
            scale[bank.shunt] = point.live[bank.block] * sum(bank.present or ()) / sum(bank.nominal)
        return self._taps.copy(), scale

    def _forget(self) -> None:
        """Controls remember pending moves, the direction of flow, and when a capacitor last opened."""
        if not self._controls:
            return
        self._engine.CtrlQueue.DoAllQueue()
        self._directions.restore()
        self._read_taps()
        for control in self._engine.CapControls:
            control.Reset()
        for bank in self._banks.values():
            if bank.controlled:
                bank.present = None

    def _set_taps(self, point: OperatingPoint) -> None:
        for index, regulator in enumerate(self._regulators):
            tap = point.taps.get(regulator.name, regulator.healthy_tap)
            if tap != self._taps[index]:
                self._select_winding(index)
                self._engine.Transformers.Tap(1 + regulator.step_pu * tap)
                self._taps[index] = tap

    def _read_taps(self) -> None:
        for index, regulator in enumerate(self._regulators):
            if regulator.automatic:
                self._select_winding(index)
                self._taps[index] = round((self._engine.Transformers.Tap() - 1) / regulator.step_pu, 9)

    def _select_winding(self, index: int) -> None:
        regulator = self._regulators[index]
        self._engine.Transformers.Name(regulator.name.partition(".")[2])
        self._engine.Transformers.Wdg(int(regulator.winding[0]) // len(regulator.winding) + 1)

    def _bank(self, index: int) -> _Bank:
        shunt = self._feeder.network.shunts[index]
        name = shunt.name.partition(".")[2]
        healthy = self._steps(name)
        states = tuple(self._engine.Capacitors.States())
        nominal = states if any(states) else (1,) * len(states)
        block = int(self._feeder.bus_block[shunt.bus])
        return _Bank(index, name, block, shunt.name in self._feeder.switchable, nominal, healthy)

    def _steps(self, name: str) -> Steps:
        self._engine.Capacitors.Name(name)
        closed = not self._engine.CktElement.IsOpen(1, 0)
        return tuple(state * closed for state in self._engine.Capacitors.States())

    def _set_steps(self, bank: _Bank, steps: Steps) -> None:
        if steps != bank.present:
            self._engine.Capacitors.Name(bank.name)
            self._engine.Capacitors.States(list(steps))
            set_closed(self._engine, True)
            if not any(steps):
                # A CapControl takes the first terminal's position for the bank's.
                self._engine.CktElement.Open(1, 0)
            bank.present = steps

    def _keep_automatic(self) -> list[_Control]:
        """Disable the controls of what the site operates itself, and list the others."""
        engine, kept = self._engine, []
        automatic = {regulator.name for regulator in self._regulators if regulator.automatic}
        automatic |= {name for name, bank in self._banks.items() if not bank.switchable}
        for kind, key in (("regcontrol", "transformer"), ("capcontrol", "capacitor")):
            for name in each(engine, kind):
                target = f"{key}.{engine.Properties.Value(key).lower()}"
                if target in automatic and engine.CktElement.Enabled():
                    kept.append(_Control(name, target, self._feeder.block_of[target]))
                    if target in self._banks:
                        self._banks[target].controlled = True
                else:
                    engine.CktElement.Enabled(False)
        return kept
