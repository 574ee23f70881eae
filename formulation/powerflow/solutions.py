"""The power flows of one cycle, each solved once and corrected by what the forming units measure."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ssr.formulation.arrays import Complexes
from ssr.formulation.powerflow.checked import Checked
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.settling import Settling, starting_point
from ssr.formulation.state.operating_point import OperatingPoint, PowerFlow, Solved
from ssr.formulation.state.operating_state import State


class Solutions:
    def __init__(self, flow: PowerFlow, present: State) -> None:
        self._flow = flow
        self._bias: dict[str, Complexes] = {}
        self._known: dict[object, tuple[Solved | None, Settling]] = {}
        modelled, _ = self.solve(present)
        if present.feeder.site.demand.telemetry and modelled.solved:
            present = _scaled_to_measurement(modelled)
            modelled, _ = self.solve(present)
        # What the model still misses of a unit's measured output is carried into every later state.
        for name in present.forming if modelled.solved else ():
            measured, model = np.array(present.unit(name).kva, complex), modelled.output[name]
            if len(measured) == len(model):
                self._bias[name] = measured - model
            elif len(measured):
                self._bias[name] = np.full(len(model), (measured.sum() - model.sum()) / len(model))
        self.present, self.present_settling = self.solve(present)

    def solve(
        self, state: State, start: Mapping[str, float] | None = None, watch: Settling | None = None
    ) -> tuple[Checked, Settling]:
        """With no limit judged yet. A state with no `watch` is one that already stands."""
        circuit, point = state.circuit, replace(starting_point(state, start), standing=watch is None)
        solved, watch = self._solved(state, point, watch or Settling(state))
        if solved is None:
            nothing = np.full(len(circuit.probe_block), np.nan)
            return Checked(state, None, nothing, np.zeros_like(circuit.rating_a), {}, [], []), watch
        loading = Loading.of(circuit, point, solved)
        output = {name: solved.forming_kva[name] + self._bias.get(name, 0) for name in state.forming}
        for name, kva in state.following.items():
            phases = len(state.feeder.units[name].nodes)
            output[name] = np.full(phases, kva / phases)
        return Checked(state, solved, loading.voltage_pu, loading.amps, output, [], [], loading), watch

    def loading(self, state: State) -> Loading | None:
        return self.solve(state)[0].loading

    def _solved(self, state: State, point: OperatingPoint, watch: Settling) -> tuple[Solved | None, Settling]:
        if not state.feeds:
            return Solved(
                np.zeros(state.circuit.nodes, complex), state.circuit.healthy_taps, point.scale, {}
            ), watch
        settings = (
            frozenset(m.items()) for m in (point.forming, point.following, point.taps, point.capacitors)
        )
        key = (point.closed, point.substations, point.scale.tobytes(), *settings)
        known = self._known.get(key)
        if known is None or (known[1].wants_preview and not watch.previews):
            self._known[key] = self._flow.solve(replace(point, watch=watch)), watch
        return self._known[key]


def _scaled_to_measurement(modelled: Checked) -> State:
    """Spread what each island's source really gives, beyond the model, over the loads that it serves."""
    state, circuit = modelled.state, modelled.state.circuit
    demand = dict(state.snapshot.demand)
    for name in state.forming:
        loads = state.served & circuit.is_load & state.fed_by([name])[circuit.shunt_block]
        load_kw = float(circuit.load_kw[loads] @ state.point.scale[loads])
        if state.unit(name).kva and load_kw > 0:
            missing_kw = sum(state.unit(name).kva, 0j).real - modelled.kw(name)
            ratio = min(max(1 + missing_kw / load_kw, 0.5), 2.0)
            demand |= {load: demand.get(load, 1.0) * ratio for load in circuit.shunt_names[loads]}
    return State(circuit, replace(state.snapshot, demand=demand))
