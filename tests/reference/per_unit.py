"""The data of the paper's model, on 1 MVA a phase: lines, two-winding transformers, loads and capacitors."""

from dataclasses import dataclass

import numpy as np

from tests.reference.circuit import GENERATION, kind_of

PHASOR = {phase: np.exp(-2j * np.pi * (phase - 1) / 3) for phase in (1, 2, 3)}
ZIP_OF_MODEL = {1: (0, 0, 1), 2: (1, 0, 0), 5: (0, 1, 0)}


@dataclass
class Branch:
    name: str
    buses: list
    phases: list
    z: np.ndarray
    """With the phase shifts of (7) applied."""
    ratio: float


@dataclass
class Leg:
    """A wye or delta part of a load, which draws `fixed` + `slope` × U: (15)."""

    phases: tuple
    fixed: complex
    slope: complex

    def shares(self):
        """How its power falls on each phase: (17), (18)."""
        if len(self.phases) == 1:
            return {self.phases[0]: 1}
        one, other = (PHASOR[phase] for phase in self.phases)
        return dict(zip(self.phases, (one / (one - other), other / (other - one)), strict=True))


def read_branches(circuit):
    dss = circuit.engine()
    if circuit.named(*GENERATION, "reactor"):
        raise ValueError("the paper's model has no reactors or uncontrolled generation")
    for name, element in circuit.elements.items():
        if kind_of(name) not in ("line", "transformer") or not (element.closed or name in circuit.switches):
            continue
        count, bases = element.phases, [circuit.base_v[bus] for bus in element.buses]
        phases = element.nodes[0][:count]
        if kind_of(name) == "line":
            dss.Lines.Name(name.partition(".")[2])
            ohms = (np.array(dss.Lines.RMatrix()) + 1j * np.array(dss.Lines.XMatrix())) * dss.Lines.Length()
            z, ratio = ohms.reshape(count, count) * 1e6 / bases[0] ** 2, 1
        else:
            z, ratio = _transformer(dss.Transformers, name, count, bases)
        phasors = np.array([PHASOR[phase] for phase in phases])
        yield Branch(name, element.buses, phases, z * np.outer(phasors.conj(), phasors), ratio)


def _transformer(transformer, name, count, bases):
    transformer.Name(name.partition(".")[2])
    percent, turns = 1j * transformer.Xhl(), []
    for winding, base in enumerate(bases, 1):
        transformer.Wdg(winding)
        percent += transformer.R()
        turns.append(transformer.Tap() * transformer.kV() / base)
    return np.eye(count) * percent / 100 * count * 1000 / transformer.kVA(), turns[1] / turns[0]


def read_legs(circuit, name):
    dss, element = circuit.dss, circuit.elements[name]
    if kind_of(name) == "load":
        shunt = dss.Loads
        shunt.Name(name.partition(".")[2])
        kva = circuit.nominal_kva[name] * dss.Solution.LoadMult()
        shares = shunt.ZipV()[:6] if shunt.Model() == 8 else ZIP_OF_MODEL[shunt.Model()] * 2
    else:
        shunt = dss.Capacitors
        shunt.Name(name.partition(".")[2])
        kva, shares = -1j * shunt.kvar(), ZIP_OF_MODEL[2] * 2
    nodes, count = element.nodes[0], element.phases
    if shunt.IsDelta():
        legs = [(nodes[n], nodes[(n + 1) % max(count, 2)]) for n in range(count)]
    else:
        legs = [(node,) for node in nodes[:count]]
    across_phases = shunt.IsDelta() or count > 1
    v = circuit.base_v[element.buses[0]] * (3**0.5 if across_phases else 1) / (shunt.kV() * 1000)
    fixed, slope = 0, 0
    for part, (impedance, current, power) in ((kva.real, shares[:3]), (1j * kva.imag, shares[3:])):
        fixed += part * (power + current * v / 2) / count / 1000
        slope += part * (impedance * v**2 + current * v / 2) / count / 1000
    return [Leg(leg, fixed, slope) for leg in legs]
