"""The linear three-phase flow: Kirchhoff's current law, linearised about a given voltage.

About no load it is the paper's (7)–(18). About a solved state it also holds losses, charging and
every transformer connection, so its slopes are what the MILP's network rows are made of.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssr.formulation.arrays import Complexes, Floats, Ints, Sparse
from ssr.formulation.feeder.circuit import Circuit, incidence, leaky
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.state.operating_point import OperatingPoint

STIFF_S = 1e6
"""The admittance behind which a forming unit holds its voltage."""


def zip_loads(circuit: Circuit, scale: Floats, leg_v: Floats) -> tuple[Complexes, Complexes]:
    return zip_power(circuit, circuit.leg_va * scale[circuit.leg_shunt], leg_v)


def zip_power(circuit: Circuit, rated: Complexes, leg_v: Floats) -> tuple[Complexes, Complexes]:
    """(11): each leg's power in VA at this magnitude of voltage, and its slope per volt."""
    pu = leg_v / circuit.leg_rated_v
    held = np.clip(pu, circuit.leg_band_pu[:, 0], circuit.leg_band_pu[:, 1])
    shares = rated.real[:, None] * circuit.leg_zip_p + 1j * rated.imag[:, None] * circuit.leg_zip_q
    power = (shares[:, 0] * held**2 + shares[:, 1] * held + shares[:, 2]) * (pu / held) ** 2
    slope = np.where(pu == held, 2 * shares[:, 0] * pu + shares[:, 1], 2 * power / pu)
    # Below the band OpenDSS runs the current in a straight line down to the nominal impedance's at 0.5 pu.
    low = circuit.leg_band_pu[:, 0]
    sagging = (pu < low) & (low > 0.5)
    edge = (shares[:, 0] * low**2 + shares[:, 1] * low + shares[:, 2]) / np.maximum(low, 0.5)
    rise = np.where(pu > 0.5, (edge - 0.5 * rated) / np.maximum(low - 0.5, 1e-9), rated)
    current = 0.5 * rated + rise * (pu - 0.5)
    power = np.where(sagging, pu * current, power)
    slope = np.where(sagging, current + pu * rise, slope)
    return power, slope / circuit.leg_rated_v


def unit_legs(circuit: Circuit, name: str) -> Sparse:
    """A unit gives equal power on each leg: between phases if it has three, as on a three-wire bus."""
    nodes = circuit.feeder.units[name].nodes
    return incidence(
        nodes, np.roll(nodes, -1) if len(nodes) == 3 else np.full_like(nodes, GROUND), circuit.nodes
    )


def nonzero(v: Complexes) -> Complexes:
    return np.where(np.abs(v) < 1e-3, 1e-3, v)


class LinearFlow:
    """The flow at `point`, with these taps and shunts, linear about the node voltages `about`."""

    def __init__(
        self, circuit: Circuit, point: OperatingPoint, taps: Floats, scale: Floats, about: Complexes
    ) -> None:
        self.circuit, self.point, self.taps = circuit, point, taps
        self.live = np.flatnonzero(point.live[circuit.node_block])
        self.about = about * point.live[circuit.node_block]
        self.gain = circuit.gain(circuit.conducting(point.closed, point.live), taps)
        source_y, injected = self._sources()
        y = leaky(circuit.admittance(self.gain) + source_y)
        drawn, direct, conjugate = self._shunts(scale)
        self.mismatch = y @ self.about + drawn - injected
        a = (y + direct).tocsr()[self.live][:, self.live]
        b = conjugate.tocsr()[self.live][:, self.live]
        # A load's current depends on conj(v) as well as on v, so the system is real and of twice the size.
        plus, minus = a + b, a - b
        jacobian = sp.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc")
        self._factors = splu(jacobian)

    def _phasors(self, name: str) -> tuple[Ints, Complexes]:
        nodes = self.circuit.feeder.units[name].nodes
        return nodes, self.circuit.network.node_base_v[nodes] * np.exp(1j * np.angle(self.about[nodes]))

    def _sources(self) -> tuple[Sparse, Complexes]:
        circuit = self.circuit
        others = {s.name for s in circuit.network.sources} - circuit.feeder.substations.keys()
        y, injected = circuit.source_terms(others | self.point.substations)
        stiffness = np.zeros(circuit.nodes)
        for name, voltage_pu in self.point.forming.items():
            nodes, phasors = self._phasors(name)
            stiffness[nodes] += STIFF_S
            injected[nodes] += STIFF_S * voltage_pu * phasors
        return y + sp.diags_array(stiffness), injected

    def _shunts(self, scale: Floats) -> tuple[Complexes, Sparse, Sparse]:
        """The current drawn at each node, and its slopes in v and in conj(v)."""
        circuit = self.circuit
        units = {name: unit_legs(circuit, name) for name in self.point.following}
        legs = sp.vstack([circuit.legs, *units.values()], format="csr")
        u = nonzero(legs @ self.about)
        power, slope = zip_loads(circuit, scale, np.abs(u[: len(circuit.leg_shunt)]))
        given = [np.full(m.shape[0], -1e3 * self.point.following[n] / m.shape[0]) for n, m in units.items()]
        power = np.concatenate([power, *given])
        slope = np.pad(slope, (0, len(u) - len(slope)))
        amps = np.conj(power / u)
        direct = np.conj(slope) / (2 * np.abs(u))
        conjugate = (direct * u - amps) / np.conj(u)
        return (
            legs.T @ amps,
            legs.T @ sp.diags_array(direct) @ legs,
            legs.T @ sp.diags_array(conjugate) @ legs,
        )

    def _solve(self, right: Complexes, trans: str) -> Complexes:
        part = right[self.live]
        real = self._factors.solve(np.concatenate([part.real, part.imag]), trans=trans)
        result = np.zeros_like(right)
        result[self.live] = real[: len(part)] + 1j * real[len(part) :]
        return result

    def linear_flow(self) -> Complexes:
        """The node voltages that the linear model gives."""
        return self.about - self._solve(self.mismatch, "N")

    def response(self, measures: Sparse) -> Complexes:
        """Current i drawn at the nodes changes |measures[k] @ v| by Re(conj(column k) @ i)."""
        value = nonzero(measures @ self.about)
        weights = (sp.diags_array(np.conj(value) / np.abs(value)) @ measures).toarray()
        return -self._solve(np.conj(weights).T, "T")

    def per_kva(self, response: Complexes, legs: Sparse) -> Complexes:
        """By leg and measure: drawing s kVA across the leg changes the measure by Re(result × s)."""
        slopes: Complexes = 1e3 * (legs @ response) / nonzero(legs @ self.about)[:, None]
        return slopes

    def per_shunt(self, response: Complexes) -> Floats:
        """By shunt and measure: the change for a unit of the shunt's scale."""
        circuit = self.circuit
        power, _ = zip_loads(
            circuit, np.abs(np.sign(circuit.kva)), np.abs(nonzero(circuit.legs @ self.about))
        )
        by_leg = (self.per_kva(response, circuit.legs) * power[:, None] / 1e3).real
        slopes = np.zeros((len(circuit.kva), response.shape[1]))
        np.add.at(slopes, circuit.leg_shunt, by_leg)
        return slopes

    def per_setpoint(self, response: Complexes, name: str) -> Floats:
        """By measure: the change for one per unit of a forming unit's voltage."""
        nodes, phasors = self._phasors(name)
        slopes: Floats = (-STIFF_S * phasors @ np.conj(response[nodes])).real
        return slopes

    def per_tap(self, response: Complexes, index: int) -> Floats:
        """(9), (10). By measure: the change for one tap up."""
        circuit, regulator = self.circuit, self.circuit.network.regulators[index]
        moved = np.zeros_like(self.gain)
        winding = circuit.first_conductor[regulator.branch] + regulator.winding
        moved[winding] = -self.gain[winding] * regulator.step_pu / (1 + regulator.step_pu * self.taps[index])
        v, y = circuit.conductors @ self.about, circuit.primitive_y
        drawn = circuit.conductors.T @ (moved * (y @ (self.gain * v)) + self.gain * (y @ (moved * v)))
        slopes: Floats = (drawn @ np.conj(response)).real
        return slopes
