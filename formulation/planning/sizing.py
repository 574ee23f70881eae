"""How many steps and paths a problem is given: few at first, and more only where they are missed."""

import numpy as np

from ssr.formulation.milp.program import TOLERANCE
from ssr.formulation.milp.routes import PATHS_PER_BLOCK, Routes
from ssr.formulation.milp.variables import Horizon
from ssr.formulation.planning.search import Found, Search
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.planning.switching_order import actions_between
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.state.operating_state import State

SHORT_HORIZON = 2
CYCLE_COLUMNS = 1800
WHOLE_COLUMNS = 5000


def slow_to_start(state: State) -> bool:
    units = state.feeder.units
    return any(unit.spec.start_s or state.unit(name).ready_in_s is not None for name, unit in units.items())


def _columns(state: State, routes: Routes, steps: int) -> int:
    """About how many decisions these routes bring."""
    circuit, feeder = state.circuit, state.feeder
    by_block = 1 + np.bincount(circuit.shunt_block, circuit.is_switchable, len(feeder.blocks))
    np.add.at(by_block, [unit.block for unit in feeder.units.values()], 3)
    return int((by_block[routes.block] * np.maximum(steps + 2 - routes.earliest, 1))[~routes.live].sum())


def fitting_routes(state: State, steps: int, columns: int, whole: bool = False) -> Routes:
    """As many of the paths to each block as keep the problem small."""
    for paths, lean in ((PATHS_PER_BLOCK, False), (2, False), (2, True), (1, True)):
        # A forecast shows even the slowest unit running by its last step, or it would never be started.
        routes = Routes(state, steps if whole else steps - 1, paths, lean)
        if _columns(state, routes, steps) <= columns:
            break
    return routes


def smallest_search(checker: Checker, steps: int, watch: Stopwatch) -> Found:
    """Try a short horizon and few paths first. Grow either only if the plan shows that it was too little."""
    state = checker.present.state

    def search(routes: Routes, length: int) -> Found:
        return Search(checker, routes, Horizon(length, 1, terminal=True), watch).run()

    site = state.feeder.site
    gradual = site.control.one_block_per_step or site.cold_load or slow_to_start(state)
    length = steps if gradual else min(steps, SHORT_HORIZON)
    found = search(fitting_routes(state, length, CYCLE_COLUMNS), length)
    powered = found.values[found.model.powered[found.model.slot_is_load]]
    if found.checks and length < steps and powered[:, -2].sum() < powered[:, -1].sum() - TOLERANCE:
        longer = search(fitting_routes(state, steps, CYCLE_COLUMNS), steps)
        found = longer if longer.checks else found
    hemmed = found.checks and (found.model.controls or not actions_between(state, found.checks[0].state))
    if hemmed and not found.model.routes.complete and _left_kw(found) > 0:
        length = min(found.model.horizon.steps, SHORT_HORIZON)
        routes = fitting_routes(state, length, WHOLE_COLUMNS)
        if len(routes) > len(found.model.routes) and watch.left_s > watch.deadline_s / 2:
            wider = search(routes, length)
            if wider.sound and _left_kw(wider) < _left_kw(found) - TOLERANCE:
                return wider
    return found


def _left_kw(found: Found) -> float:
    """The weighted load that some route reaches, and that the plan never serves."""
    model = found.model
    kw = model.feeder.weights * model.circuit.load_kw
    served = kw[model.slot_shunt] @ found.values[model.powered[:, -1]]
    return round(float(kw[np.unique(model.slot_shunt)].sum() - served), 6)
