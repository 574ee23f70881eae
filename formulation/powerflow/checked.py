"""The verdict of the nonlinear check on one state."""

from dataclasses import dataclass

from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.violation import Violation
from ssr.formulation.state.operating_point import Solved
from ssr.formulation.state.operating_state import State


@dataclass(frozen=True, eq=False)
class Checked:
    state: State
    solved: Solved | None
    voltage_pu: Floats
    amps: Floats
    output: dict[str, Complexes]
    """Of each running unit, by phase."""
    broken: list[Violation]
    """The limits that it breaks, beyond what the healthy feeder does."""
    worse: list[Violation]
    """What bars it as a step, each with the bound that applies to this step."""
    loading: Loading | None = None

    @property
    def passed(self) -> bool:
        return self.solved is not None and not self.worse

    def kw(self, unit: str) -> float:
        return float(self.output[unit].sum().real) if unit in self.output else 0.0

    @property
    def controls(self) -> dict[str, float]:
        """Where each automatic regulator and capacitor is left. One that is dead stays where it was."""
        settled = positions(self.state, self.solved) if self.solved and not self.solved.hunting else {}
        return {**self.state.snapshot.controls, **settled}


def positions(state: State, solved: Solved) -> dict[str, float]:
    """Of each live automatic regulator, its tap; of each live capacitor that takes no commands, 1 or 0."""
    circuit = state.circuit
    taps = {
        regulator.name: tap
        for regulator, tap in zip(circuit.network.regulators, solved.taps.tolist(), strict=True)
        if regulator.automatic and state.live[circuit.branch_block[regulator.branch]]
    }
    banks = circuit.is_capacitor & ~circuit.is_switchable & state.served
    closed = (solved.scale[banks] > 0).astype(float)
    return taps | dict(zip(circuit.shunt_names[banks], closed.tolist(), strict=True))
