"""Put reversible regulators back in the mode that they have when healthy.

A RegControl that has seen reverse flow stays in its reverse or cogeneration mode, and nothing in OpenDSS
reads or resets that. So we show it voltages that drive power the healthy way, and let it switch itself.
"""

import numpy as np

from ssr.adapters.opendss.compiling import WHOLE_MATRIX
from ssr.adapters.opendss.script import Engine
from ssr.formulation.arrays import Complexes, Ints
from ssr.formulation.feeder.network import GROUND, Network

_LAGGING = 0.7 * np.exp(-0.5j)
"""A winding's voltage times this takes power from the other winding, at any tap and any X/R."""


class ReverseModes:
    def __init__(self, engine: Engine, network: Network, order: Ints) -> None:
        self._engine = engine
        self._v: dict[int, complex] = {}
        usual = network.node_base_v * np.exp(-2j * np.pi / 3 * (network.node_phase - 1))
        v = np.append(np.where(network.healthy_v == 0, usual, network.healthy_v), 0)
        healthy_v = np.append(network.healthy_v, 0)
        branches = {regulator.name: network.branches[regulator.branch] for regulator in network.regulators}
        for control in engine.RegControls:
            if control.IsReversible() or engine.Properties.Value("cogen").lower().startswith(("y", "t")):
                branch = branches[f"transformer.{control.Transformer().lower()}"]
                regulated = np.arange(len(branch.nodes)).reshape(len(branch.buses), -1)[control.Winding() - 1]
                into_va = healthy_v[branch.nodes] * np.conj(branch.y @ healthy_v[branch.nodes])
                reverse = into_va[regulated].sum().real / 1e3 > float(engine.Properties.Value("revthreshold"))
                shown: Complexes = v[branch.nodes]
                shown[regulated] *= 1 / _LAGGING if reverse else _LAGGING
                self._v |= {
                    int(order[node]) + 1: volts
                    for node, volts in zip(branch.nodes, shown, strict=True)
                    if node != GROUND
                }

    @property
    def any(self) -> bool:
        return bool(self._v)

    def restore(self) -> None:
        """This moves taps and capacitors too, so set those afterwards."""
        if not self._v:
            return
        engine = self._engine
        if engine.YMatrix.SystemYChanged():
            engine.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        parts = engine.YMatrix.VVector()
        for node, volts in self._v.items():
            parts[2 * node], parts[2 * node + 1] = volts.real, volts.imag
        engine.Solution.SampleControlDevices()
        engine.CtrlQueue.DoAllQueue()
