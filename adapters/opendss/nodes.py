"""The numbering of an engine's buses and nodes."""

import numpy as np

from ssr.adapters.opendss.script import Engine
from ssr.formulation.arrays import Complexes, Ints


def as_complex(pairs: list[float]) -> Complexes:
    return np.array(pairs, dtype=np.float64).view(np.complex128)


def node_names(engine: Engine) -> list[str]:
    """In the order of the system admittance matrix. It changes when an element is enabled or disabled."""
    return [name.lower() for name in engine.Circuit.YNodeOrder()]


def bus_of(connection: str) -> str:
    return connection.partition(".")[0].lower()


class Nodes:
    def __init__(self, engine: Engine) -> None:
        self._element = engine.CktElement
        self.buses = tuple(name.lower() for name in engine.Circuit.AllBusNames())
        self.bus_index = {name: index for index, name in enumerate(self.buses)}
        names = [name.rpartition(".") for name in node_names(engine)]
        self.bus: Ints = np.array([self.bus_index[bus] for bus, _, _ in names], dtype=np.int64)
        self.phase: Ints = np.array([int(number) for _, _, number in names], dtype=np.int64)
        self.v = as_complex(engine.Circuit.YNodeVArray())

    def of_element(self) -> Ints:
        """The active element's, by conductor. OpenDSS counts from 1 and gives the earth 0."""
        return np.array(self._element.NodeRef(), dtype=np.int64) - 1

    def buses_of_element(self) -> tuple[int, ...]:
        return tuple(self.bus_index[bus_of(name)] for name in self._element.BusNames())


def primitive_admittance(engine: Engine) -> Complexes:
    """The active element's, as last built. OpenDSS stores it by columns."""
    flat = as_complex(engine.CktElement.YPrim())
    size = round(len(flat) ** 0.5)
    return flat.reshape(size, size).T


def conductor_kva(engine: Engine) -> Complexes:
    """Into the active element. The engine's own powers are tripled in a positive-sequence model."""
    return as_complex(engine.CktElement.Voltages()) * as_complex(engine.CktElement.Currents()).conj() / 1e3
