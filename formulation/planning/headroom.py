"""How much more the live network could give at each switch that leads out of it."""

import numpy as np

from ssr.formulation.milp.routes import NO_PARENT, Routes
from ssr.formulation.powerflow.check import Checked


def spare_kva(routes: Routes, present: Checked) -> dict[int, float]:
    """By route that leaves a live one: the kVA a phase that would reach a rating or the voltage limit first.

    It is rough, and only settles a tie between plans that the check has yet to see.
    """
    entries = np.flatnonzero(routes.entries(routes.parent != NO_PARENT)).tolist()
    now, circuit = present.loading, present.state.circuit
    if now is None or len(entries) < 2:
        return {}
    network, branch = circuit.network, circuit.conductor_branch
    kv = network.node_base_v[circuit.conductor_node] / 1e3
    by_branch = np.full(len(network.branches), np.inf)
    np.minimum.at(by_branch, branch, (circuit.rating_a - now.amps) * kv)
    drop_by_branch = (
        1e-3 / np.maximum(np.abs(circuit.primitive_y.diagonal()) * kv**2, 1e-9)[circuit.first_conductor]
    )
    series = now.conducting & np.isin(np.arange(len(by_branch)), circuit.link_branch)
    thermal, drop = np.full(len(network.buses), np.inf), np.zeros(len(network.buses))
    thermal[now.tree.far_bus[series]], drop[now.tree.far_bus[series]] = (
        by_branch[series],
        drop_by_branch[series],
    )
    spare = {}
    for k in entries:
        route = routes.all[k]
        assert route.switch is not None
        tie = route.switch.branch
        bus = network.branches[tie].buses[route.switch.blocks[0] == route.block]
        path, room_pu = now.tree.path(bus), now.lowest_pu[bus] - circuit.feeder.site.limits.voltage_pu[0]
        by_voltage = room_pu / (drop[path].sum() + drop_by_branch[tie])
        spare[k] = max(float(np.fmin(min(thermal[path].min(), by_branch[tie]), by_voltage)), 1.0)
    return spare
