"""The linear flow about a checked state, turned into slopes on the MILP's decisions."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Complexes, Floats, Ints, Sparse
from ssr.formulation.feeder.circuit import DIRECTIONS, Circuit, direction, incidence
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.routes import NO_PARENT
from ssr.formulation.powerflow.limits import Violation
from ssr.formulation.powerflow.linear import LinearFlow, unit_legs

PER_PU = 100.0
"""Rows are in per cent of nominal voltage or of rated current, which keeps them well scaled."""


def excess_scale(violation: Violation) -> float:
    """What turns the violation's measure into a row that must stay at or below its limit."""
    if not violation.kind.endswith("voltage"):
        return PER_PU / max(violation.limit, violation.value / 2)
    return -PER_PU if violation.kind == "undervoltage" else PER_PU


def severity(violation: Violation) -> float:
    """How badly a limit is broken. A tenth of a rating counts as much as a hundredth of the voltage."""
    return (
        violation.excess
        / max(violation.limit, violation.value)
        * (1 if violation.kind.endswith("voltage") else 0.1)
    )


def _measures(flow: LinearFlow, violations: Sequence[Violation]) -> Sparse:
    """By violation: what turns node voltages into the current, or per-unit voltage, that it limits."""
    circuit = flow.circuit
    index = np.array([violation.index for violation in violations], np.int64)
    rated = np.array([not violation.kind.endswith("voltage") for violation in violations])
    wires, probes = index[rated], index[~rated]
    amps = (circuit.primitive_y[wires] * flow.gain[wires, None] * flow.gain) @ circuit.conductors
    volts = circuit.probes[probes] / circuit.network.probes.base_v[probes, None]
    return sp.vstack([amps, volts], format="csr")[np.argsort(np.argsort(~rated, kind="stable"))]


def _boundary_legs(circuit: Circuit, branch_index: int, near_block: int) -> list[tuple[int, int, int]]:
    """The legs on the near side of a switch that would bear load beyond it, with that load's direction."""
    branch, v = circuit.network.branches[branch_index], circuit.no_load_v
    near, far = branch.nodes.reshape(2, -1).tolist()
    if circuit.feeder.bus_block[branch.buses[0]] != near_block:
        near, far = far, near
    wires = [
        ends
        for ends in zip(near, far, strict=True)
        if all(node != GROUND and abs(v[node]) > 0.3 * circuit.network.node_base_v[node] for node in ends)
    ]
    legs = [(here, GROUND, v[there]) for here, there in wires]
    legs += [(a[0], b[0], v[a[1]] - v[b[1]]) for a, b in combinations(wires, 2)]
    return [(plus, minus, int(direction(across))) for plus, minus, across in legs]


class Sensitivities:
    """How each of some violations, in per cent of its limit, changes about the state of a linear flow."""

    def __init__(self, flow: LinearFlow, violations: Sequence[Violation]) -> None:
        self._flow = flow
        self._response = flow.response(_measures(flow, violations)) * [excess_scale(v) for v in violations]
        self._per_shunt = flow.per_shunt(self._response)

    def _beyond(self, d: Decisions, used: Bools) -> tuple[Complexes, Ints]:
        """Load on a route that the state does not use hangs on it at one switch, and counts as drawn there.

        Return the change for each kVA, by such switch, direction and violation; and by route, its switch.
        """
        boundary, legs = np.zeros(len(d.routes), np.int64), []
        for k, route in enumerate(d.routes.all):
            if not used[k] and route.parent != NO_PARENT and route.switch:
                boundary[k] = k if used[route.parent] else boundary[route.parent]
                if used[route.parent]:
                    near = d.routes.block[route.parent]
                    legs += [(k, *leg) for leg in _boundary_legs(d.circuit, route.switch.branch, near)]
        slopes = np.zeros((len(d.routes), DIRECTIONS, self._response.shape[1]), complex)
        if legs:
            at, plus, minus, directions = np.array(legs).T
            slopes[at, directions] = self._flow.per_kva(
                self._response, incidence(plus, minus, d.circuit.nodes)
            )
        return slopes, boundary

    def slopes(self, d: Decisions, used: Bools) -> list[Floats]:
        """By violation: on each slot's draw, each machine's P, Q and set-point, and each tap.

        `used` marks the routes that are live in the flow's state.
        """
        circuit, flow, response = d.circuit, self._flow, self._response
        beyond, boundary = self._beyond(d, used)
        draw, outside = self._per_shunt[d.slot_shunt], ~used[d.slot_route]
        kva = circuit.kva_by_direction[d.slot_shunt[outside]]
        draw[outside] = np.einsum("sd,sdm->sm", kva, beyond[boundary[d.slot_route[outside]]]).real
        output = np.zeros((len(d.machines), response.shape[1]), complex)
        setpoint = np.zeros(output.shape)
        legs_of = {name: unit_legs(circuit, name) for name in {machine.name for machine in d.machines}}
        for m, machine in enumerate(d.machines):
            legs = legs_of[machine.name]
            if machine.forming:
                setpoint[m] = flow.per_setpoint(response, machine.name) if used[machine.route] else 0
            elif used[machine.route]:
                output[m] = -np.conj(flow.per_kva(response, legs).mean(axis=0))
            else:
                per_kva = beyond[boundary[machine.route], direction(legs @ circuit.no_load_v)]
                output[m] = -np.conj(per_kva.mean(axis=0))
        taps = np.reshape(
            [flow.per_tap(response, i) for i in d.feeder.remote_taps.values()], (-1, response.shape[1])
        )
        return [slope.T for slope in (draw, output.real, output.imag, setpoint, taps)]
