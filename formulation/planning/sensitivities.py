"""The linear flow about a checked state, turned into slopes on the MILP's decisions."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Complexes, Floats, Ints, Sparse
from ssr.formulation.feeder.circuit import DIRECTIONS, Circuit, direction, incidence
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.milp.constraints.network import Slopes
from ssr.formulation.milp.routes import NO_PARENT
from ssr.formulation.milp.variables import Model
from ssr.formulation.powerflow.limits import Violation
from ssr.formulation.powerflow.linear import LinearFlow, unit_legs

PER_PU = 100.0
"""Rows are in per cent of nominal voltage or of rated current, which keeps them well scaled."""


def excess_scale(violation: Violation) -> float:
    """What turns the violation's measure into a row that must stay at or below its limit."""
    if violation.kind == "rating":
        return PER_PU / violation.limit
    return -PER_PU if violation.kind == "undervoltage" else PER_PU


def _measures(flow: LinearFlow, violations: Sequence[Violation]) -> Sparse:
    """By violation: what turns node voltages into the current, or per-unit voltage, that it limits."""
    circuit = flow.circuit
    index = np.array([violation.index for violation in violations], np.int64)
    rated = np.array([violation.kind == "rating" for violation in violations])
    wires, probes = index[rated], index[~rated]
    amps = (circuit.primitive_y[wires] * flow.gain[wires, None] * flow.gain) @ circuit.conductors
    volts = circuit.probes[probes] / circuit.network.probes.base_v[probes, None]
    return sp.vstack([amps, volts], format="csr")[np.argsort(np.argsort(~rated, kind="stable"))]


def _boundary_legs(circuit: Circuit, branch_index: int, near_block: int) -> tuple[Sparse, Ints]:
    """The legs on the near side of a switch that would bear load beyond it, and that load's directions."""
    branch = circuit.network.branches[branch_index]
    near, far = branch.nodes.reshape(2, -1)
    if circuit.feeder.bus_block[branch.buses[0]] != near_block:
        near, far = far, near
    phases = np.flatnonzero((near != GROUND) & (far != GROUND))
    live = np.abs(circuit.no_load_v) > 0.3 * circuit.network.node_base_v
    phases = phases[live[near[phases]] & live[far[phases]]]
    pairs = [(i, None) for i in phases] + [(i, j) for i in phases for j in phases if i < j]

    def legs(nodes: Ints) -> Sparse:
        plus = np.array([nodes[i] for i, _ in pairs], np.int64)
        minus = np.array([GROUND if j is None else nodes[j] for _, j in pairs], np.int64)
        return incidence(plus, minus, circuit.nodes)

    return legs(near), direction(legs(far) @ circuit.no_load_v)


def _beyond(model: Model, flow: LinearFlow, response: Complexes, chosen: Bools) -> Complexes:
    """By route, direction and measure: the change for each kVA drawn on a route that is not in the state.

    Such load hangs on the state at one switch, and counts as drawn there.
    """
    slopes = np.zeros((len(model.routes), DIRECTIONS, response.shape[1]), complex)
    for k, route in enumerate(model.routes.all):
        if chosen[k] or route.parent == NO_PARENT or route.switch is None:
            continue
        if not chosen[route.parent]:
            slopes[k] = slopes[route.parent]
            continue
        legs, directions = _boundary_legs(
            model.circuit, route.switch.branch, model.routes.block[route.parent]
        )
        slopes[k, directions] = flow.per_kva(response, legs)
    return slopes


def slopes_of(model: Model, flow: LinearFlow, chosen: Bools, violations: Sequence[Violation]) -> list[Slopes]:
    """`chosen` marks the routes that are live in the state about which `flow` is linear."""
    circuit = model.circuit
    response = flow.response(_measures(flow, violations))
    response = response * [excess_scale(violation) for violation in violations]
    beyond = _beyond(model, flow, response, chosen)
    draw = flow.per_shunt(response)[model.slot_shunt]
    outside = ~chosen[model.slot_route]
    kva = circuit.kva_by_direction[model.slot_shunt[outside]]
    draw[outside] = np.einsum("sd,sdm->sm", kva, beyond[model.slot_route[outside]]).real
    output = np.zeros((len(model.machines), len(violations)), complex)
    setpoint: Floats = np.zeros(output.shape)
    legs_of = {name: unit_legs(circuit, name) for name in {machine.name for machine in model.machines}}
    for m, machine in enumerate(model.machines):
        legs = legs_of[machine.name]
        if machine.forming and chosen[machine.route]:
            setpoint[m] = flow.per_setpoint(response, machine.name)
        elif chosen[machine.route]:
            output[m] = -np.conj(flow.per_kva(response, legs).mean(axis=0))
        elif not machine.forming:
            output[m] = -np.conj(beyond[machine.route, direction(legs @ circuit.no_load_v)].mean(axis=0))
    taps = {name: flow.per_tap(response, index) for name, index in model.feeder.remote_taps.items()}
    return [
        Slopes(draw[:, i], output[:, i], setpoint[:, i], {name: float(s[i]) for name, s in taps.items()})
        for i in range(len(violations))
    ]
