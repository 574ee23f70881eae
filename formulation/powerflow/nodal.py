"""The network's admittance matrix in one state, factored once, with taps and capacitors standing still.

It answers questions near a state that OpenDSS has solved, at a millisecond each.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit, leaky
from ssr.formulation.powerflow.linear import STIFF_S, nonzero, unit_legs, zip_power
from ssr.formulation.state.operating_point import OperatingPoint, Solved

_NEARLY_A_TREE: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.001,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}
"""These halve SuperLU's time on a feeder, whose factors have almost no fill."""


class Nodal:
    def __init__(
        self,
        circuit: Circuit,
        point: OperatingPoint,
        taps: Floats,
        scale: Floats,
        unit_ohms: Mapping[str, complex] | None = None,
    ) -> None:
        """The matrix holds each shunt as its admittance at `scale`. Forming units are stiff."""
        self._circuit, self._scale = circuit, scale
        self.gain = circuit.gain(circuit.conducting(point.closed, point.live), taps)
        source_y, self._injected = circuit.source_terms(point.substations)
        unit_y = np.zeros(circuit.nodes, complex)
        for name, voltage_pu in point.forming.items():
            nodes = circuit.feeder.units[name].nodes
            turn = np.exp(1j * np.angle(circuit.no_load_v[nodes]))
            unit_y[nodes] = 1 / unit_ohms[name] if unit_ohms else STIFF_S
            self._injected[nodes] += unit_y[nodes] * voltage_pu * circuit.network.node_base_v[nodes] * turn
        self._y = circuit.admittance(self.gain) + source_y + sp.diags_array(unit_y)
        self.held_nodes = np.flatnonzero(unit_y)
        self._followers = [(unit_legs(circuit, name), kva) for name, kva in point.following.items()]

    @cached_property
    def _factors(self) -> Any:
        circuit = self._circuit
        leg_y = sp.diags_array(
            np.conj(circuit.leg_va) * self._scale[circuit.leg_shunt] / circuit.leg_rated_v**2
        )
        whole = leaky(self._y + circuit.legs.T @ leg_y @ circuit.legs)
        return splu(whole.tocsc(), **_NEARLY_A_TREE)

    def response(self, amps: Complexes) -> Complexes:
        """The voltages that these currents into the nodes give, for each column."""
        return np.asarray(self._factors.solve(amps))

    def first_guess(self) -> Complexes:
        """Exact if every shunt is an impedance and no unit follows."""
        return self.response(self._injected)

    def drawn(self, leg_va: Complexes, v: Complexes) -> Complexes:
        """By node: the current of the followers, and of the shunts with this power at rated voltage."""
        circuit = self._circuit
        across = nonzero(circuit.legs @ v)
        amps: Complexes = circuit.legs.T @ np.conj(zip_power(circuit, leg_va, np.abs(across))[0] / across)
        for legs, kva in self._followers:
            amps -= legs.T @ np.conj(1e3 * kva / legs.shape[0] / nonzero(legs @ v))
        return amps

    def mismatch(self, leg_va: Complexes, v: Complexes) -> Complexes:
        """By node: the current that `v` leaves unaccounted for. Its response is one iteration's step."""
        return np.asarray(self._injected - self._y @ v - self.drawn(leg_va, v))


def unexplained(circuit: Circuit, point: OperatingPoint, solved: Solved) -> Complexes:
    """By node: the current by which OpenDSS's loads differ from ours, as an exponential one does."""
    nodal = Nodal(circuit, point, solved.taps, solved.scale)
    amps = nodal.mismatch(circuit.leg_va * solved.scale[circuit.leg_shunt], solved.v)
    loaded = abs(circuit.legs).sum(axis=0) > 0
    loaded[nodal.held_nodes] = False
    return np.where(loaded, amps, 0)
