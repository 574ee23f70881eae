"""The power of every load, generator and following unit in the nonlinear check.

Opening a generator's terminal does not stop its current, and disabling it renumbers the nodes. So all
generation is replaced, once, by loads of negative power, which can be set freely.
"""

import numpy as np

from ssr.adapters.opendss.compiling import GENERATION, each
from ssr.adapters.opendss.script import Engine, quoted
from ssr.adapters.opendss.shunts import DISPATCHERS, OTHER_INJECTIONS
from ssr.formulation.arrays import Complexes
from ssr.formulation.feeder.feeder import Feeder, Unit
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.state.operating_point import OperatingPoint

_UNIT_BAND_PU = (0.6, 1.5)
_NONE = 0
"""In place of a load's number, which OpenDSS counts from 1."""


class Injections:
    """A load of the model draws equally on its legs. A small load on each leg makes up any difference."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        self._engine, self._feeder = engine, feeder
        shunts = feeder.network.shunts
        self._legs = [leg for shunt in shunts for leg in shunt.legs.tolist()]
        self._counts = np.array([len(shunt.legs) for shunt in shunts], np.int64)
        self._leg_shunt = np.repeat(np.arange(len(shunts)), self._counts)
        self._nominal = (np.array([shunt.kva for shunt in shunts], complex) / self._counts)[self._leg_shunt]
        self._block = feeder.bus_block[[shunt.bus for shunt in shunts]]
        self._drawing = np.array([shunt.kind != "capacitor" for shunt in shunts], bool)
        numbers = {name.lower(): number for number, name in enumerate(each(engine, "load"), start=1)}
        self._whole_load = np.array([numbers.get(shunt.name, _NONE) for shunt in shunts], np.int64)
        self._per_kva = np.array([self._multiplier(number) for number in self._whole_load.tolist()])
        self._leg_load = np.full(len(self._legs), _NONE)
        self._whole_kva = np.full(len(shunts), np.nan, complex)
        self._leg_kva = np.zeros(len(self._legs), complex)
        self._unit_loads = {name: self._add_unit(unit) for name, unit in feeder.units.items()}
        self._output: dict[str, complex] = {}
        self._set_legs(np.where((self._whole_load == _NONE)[self._leg_shunt], self._nominal, 0))
        for kind in (*DISPATCHERS, *GENERATION, *OTHER_INJECTIONS, "energymeter", "monitor"):
            for _ in each(engine, kind):
                engine.CktElement.Enabled(False)

    def set_power(self, point: OperatingPoint) -> None:
        measured = point.conditions.leg_va
        legs = (self._nominal if measured is None else measured / 1e3) * point.scale[self._leg_shunt]
        whole = np.zeros(len(self._counts), complex)
        np.add.at(whole, self._leg_shunt, legs)
        whole[self._whole_load == _NONE] = 0
        # A dead load draws nothing whatever it is set to, and its admittance keeps the section earthed.
        live = point.live[self._block]
        for shunt in np.flatnonzero((whole != self._whole_kva) & live & (self._whole_load != _NONE)).tolist():
            self._set(self._whole_load[shunt], whole[shunt] * self._per_kva[shunt])
            self._whole_kva[shunt] = whole[shunt]
        rest = np.round(legs - (whole / self._counts)[self._leg_shunt], 9)
        self._set_legs(np.where(live[self._leg_shunt], np.nan_to_num(rest), self._leg_kva))
        for name, loads in self._unit_loads.items():
            output = point.following.get(name, 0j)
            if self._output.get(name) != output:
                for number in loads:
                    self._set(number, -output / len(loads))
                self._output[name] = output

    def _set_legs(self, kva: Complexes) -> None:
        for leg in np.flatnonzero((kva != self._leg_kva) & self._drawing[self._leg_shunt]).tolist():
            index = self._leg_shunt[leg]
            if self._leg_load[leg] == _NONE:
                shunt = self._feeder.network.shunts[index]
                like = f"like={quoted(shunt.name.partition('.')[2])} " * bool(self._whole_load[index])
                self._leg_load[leg] = self._add(self._legs[leg], shunt.rated_v, shunt.band_pu, like)
            self._set(self._leg_load[leg], kva[leg])
        self._leg_kva = kva

    def _set(self, number: int, kva: complex) -> None:
        loads = self._engine.Loads
        loads.Idx(number)
        loads.kW(kva.real)
        loads.kvar(kva.imag)

    def _multiplier(self, number: int) -> float:
        """What undoes the model's `LoadMult`, which a shunt's nominal power already has in it."""
        if number == _NONE:
            return 1.0
        self._engine.Loads.Idx(number)
        return 1.0 if self._engine.Loads.Status() else 1 / float(self._engine.Solution.LoadMult() or 1)

    def _add_unit(self, unit: Unit) -> list[int]:
        probes = self._feeder.network.probes
        own = np.isin(probes.plus, unit.nodes) & np.isin(probes.minus, [GROUND, *unit.nodes])
        legs = np.column_stack([probes.plus[own], probes.minus[own]]).tolist()
        return [self._add(leg, float(probes.base_v[own].mean()), _UNIT_BAND_PU) for leg in legs]

    def _add(self, leg: list[int], rated_v: float, band: tuple[float, float], like: str = "") -> int:
        network, number = self._feeder.network, int(self._engine.Loads.Count()) + 1
        phases = ".".join("0" if node == GROUND else str(network.node_phase[node]) for node in leg)
        bus = quoted(f"{network.buses[network.node_bus[max(leg)]]}.{phases}")
        self._engine.Text.Command(
            f"new load.ssr__{number} {like}phases=1 conn=wye bus1={bus} kv={rated_v / 1e3} kw=1e-6 kvar=0 "
            f"status=fixed vminpu={band[0]} vmaxpu={band[1]} vlowpu={min(band[0], 0.5)}"
        )
        return number
