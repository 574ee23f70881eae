"""Voltages and loadings read from a solved circuit, against the limits that they must keep."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssr.adapters.simulator.model import Model

VOLTAGE_TOLERANCE_PU = 0.002
RATING_TOLERANCE = 0.01
WORSE_PU, WORSE_SHARE = 0.01, 0.05
"""By how much a command must worsen a limit that is already broken, to answer for it."""
SERVICE_KV = 1 / np.sqrt(3)
"""Line to neutral. A line below it is a service drop, which has no thermal limit here."""


@dataclass(frozen=True, slots=True)
class Excess:
    kind: str
    element: str
    text: str
    inherited: bool = False
    """It is no worse than an event in the field left it."""


class Gauges:
    """Made on the healthy circuit: a limit that it already breaks counts only once it is worse."""

    def __init__(self, dss: Any, model: Model, band: tuple[float, float], live: NDArray[np.bool_]) -> None:
        self._dss = dss
        spans = list(_spans(model))
        self._buses = [f"bus.{bus}" for bus, _, _, _ in spans]
        self._ends = [(first, second) for _, first, second, _ in spans]
        self._volts = np.array([volts for _, _, _, volts in spans])
        self._section = np.array([model.section_of[bus] for bus in self._buses], dtype=int)
        self._branches = [name.lower() for name in dss.PDElements.AllNames()]
        self._nodes: list[str] = []
        self.renumber()
        healthy, seen = self._voltages(), live[self._section]
        slack = WORSE_PU - VOLTAGE_TOLERANCE_PU
        self._low = np.where(seen & (healthy < band[0]), healthy - slack, band[0])
        self._high = np.where(seen & (healthy > band[1]), healthy + slack, band[1])
        rated = np.array([_is_rated(dss, model, name) for name in self._branches], dtype=bool)
        loading, headroom = self._loadings(), (1 + WORSE_SHARE) / (1 + RATING_TOLERANCE)
        self._rating = np.where(rated, np.where(loading > 1, loading * headroom, 1.0), np.inf)
        self._inherited: dict[str, NDArray[np.float64]] = {}
        self._commanded: dict[str, NDArray[np.bool_]] = {}

    def renumber(self) -> None:
        """OpenDSS may number its nodes anew when an element is enabled or disabled."""
        nodes = self._dss.Circuit.AllNodeNames()
        if nodes != self._nodes:
            self._nodes = nodes
            place = {name.lower(): index for index, name in enumerate(nodes)}
            self._index = np.array([[place.get(node, -1) for node in ends] for ends in self._ends], dtype=int)

    def excesses(self, live: NDArray[np.bool_], by_command: bool) -> list[Excess]:
        """The worst case of each kind of limit that commands have broken, and of each that they have not."""
        pu, on, loading = self._voltages(), live[self._section], self._loadings()
        found = []
        for kind, limit, beyond in (
            ("undervoltage", self._low, self._low - pu),
            ("overvoltage", self._high, pu - self._high),
        ):
            for at, inherited in self._worst(kind, beyond * on, VOLTAGE_TOLERANCE_PU, WORSE_PU, by_command):
                found.append(
                    Excess(kind, self._buses[at], f"{pu[at]:.3f} pu against {limit[at]:.3f}", inherited)
                )
        beyond = loading / self._rating - 1
        for at, inherited in self._worst("rating", beyond, RATING_TOLERANCE, WORSE_SHARE, by_command):
            text = f"{loading[at]:.0%} of its emergency rating"
            found.append(Excess("rating", self._branches[at], text, inherited))
        return found

    def _worst(
        self, kind: str, beyond: NDArray[np.float64], tolerance: float, worse: float, by_command: bool
    ) -> Iterator[tuple[int, bool]]:
        """What an event breaks is inherited, unless a command had broken it already."""
        broken = beyond > tolerance
        inherited = self._inherited.get(kind, np.zeros(beyond.shape))
        if not by_command:
            inherited = np.where(self._commanded.get(kind, False), inherited, beyond)
        self._inherited[kind] = inherited = inherited * broken
        self._commanded[kind] = commanded = broken & ((inherited <= 0) | (beyond > inherited + worse))
        for among in (commanded, broken & ~commanded):
            if among.any():
                yield int(np.argmax(beyond * among)), among is not commanded

    def _voltages(self) -> NDArray[np.float64]:
        # The zero at the end stands for ground, and for a node that has left the circuit.
        volts = np.append(np.asarray(self._dss.Circuit.AllBusVolts()).view(complex), 0)
        across: NDArray[np.float64] = np.abs(volts[self._index[:, 0]] - volts[self._index[:, 1]])
        across /= self._volts
        return across

    def _loadings(self) -> NDArray[np.float64]:
        if not self._branches:
            return np.zeros(0)
        return np.asarray(np.nan_to_num(self._dss.PDElements.AllPctEmerg(False)) / 100, dtype=float)


def _spans(model: Model) -> Iterator[tuple[str, str, str, float]]:
    """Each voltage that counts: its bus, the two nodes that it lies between, and its nominal value."""
    for name, bus in model.buses.items():
        if not bus.kv:
            continue
        if bus.grounded or len(bus.nodes) < 2:
            yield from ((name, f"{name}.{node}", "", bus.kv * 1000) for node in bus.nodes)
        else:
            for first, second in zip(bus.nodes, (*bus.nodes[1:], bus.nodes[0]), strict=True):
                yield name, f"{name}.{first}", f"{name}.{second}", bus.kv * 1000 * np.sqrt(3)


def _is_rated(dss: Any, model: Model, name: str) -> bool:
    if not name.startswith("line."):
        return name.startswith(("transformer.", "autotrans."))
    dss.Circuit.SetActiveElement(name)
    bus = model.buses.get(dss.CktElement.BusNames()[0].lower().partition(".")[0])
    return bus is not None and bus.kv >= SERVICE_KV
