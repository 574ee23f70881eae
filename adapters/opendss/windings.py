"""Transformer windings: their nameplates and how they are connected."""

import math
import re
from dataclasses import dataclass

from ssr.adapters.opendss.script import Engine


@dataclass(frozen=True, slots=True)
class Winding:
    phases: int
    delta: bool
    kv: float
    kva: float
    node_numbers: tuple[int, ...]
    """On its bus, one for each conductor; 0 is the earth."""
    earthing_impedance: bool

    @property
    def coils(self) -> list[tuple[int, int]]:
        return legs(self.phases, self.delta)

    @property
    def to_neutral(self) -> bool:
        """A single-phase winding is wye or delta by where its ends are, whatever the model calls it."""
        return not self.delta if self.phases > 1 else not set(self.node_numbers) <= {1, 2, 3}

    @property
    def line_kv(self) -> float:
        """The line-to-line voltage of the system that it is built for."""
        return self.kv * math.sqrt(3) if self.phases == 1 and self.to_neutral else self.kv

    @property
    def rated_a(self) -> float:
        return self.kva / self.kv * (1 if self.phases == 1 else math.sqrt(3) / self.phases)


def legs(phases: int, delta: bool) -> list[tuple[int, int]]:
    """The pairs of conductors between which a wye or delta element's phases lie."""
    if not delta:
        return [(phase, phases) for phase in range(phases)]
    return [(phase, (phase + 1) % max(phases, 3)) for phase in range(phases)]


def read_windings(engine: Engine) -> list[Winding]:
    """Those of the active transformer."""
    transformer, phases, numbers = (
        engine.Transformers,
        engine.CktElement.NumPhases(),
        engine.CktElement.NodeOrder(),
    )
    count = transformer.NumWindings()
    width = len(numbers) // count
    windings = []
    for index in range(count):
        transformer.Wdg(index + 1)
        own = tuple(numbers[index * width : (index + 1) * width])
        windings.append(
            Winding(
                phases,
                transformer.IsDelta(),
                transformer.kV(),
                transformer.kVA(),
                own,
                transformer.Rneut() >= 0,
            )
        )
    return windings


def autotransformer_kv(engine: Engine) -> list[float]:
    """Line to line, for each winding of the active one. The library has no interface to them."""
    factor = 1 if engine.CktElement.NumPhases() > 1 else math.sqrt(3)
    return [factor * float(kv) for kv in re.findall(r"[\d.]+", engine.Properties.Value("kvs"))]
