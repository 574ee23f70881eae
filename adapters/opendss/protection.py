"""The model's fuses, and its overcurrent relays and reclosers."""

import re
from collections.abc import Collection, Iterator, Mapping

from ssr.adapters.opendss.compiling import each
from ssr.adapters.opendss.script import Engine
from ssr.formulation.feeder.network import Fuse, Relay

_CURVES: dict[str, dict[str, tuple[str, ...]]] = {
    "relay": {"phase": ("phasecurve",), "ground": ("groundcurve",)},
    "recloser": {"phase": ("phasefast", "phasedelayed"), "ground": ("groundfast", "grounddelayed")},
}
_MOST_MULTIPLE = 3.0
"""A curve that starts above this is drawn in amperes; one that starts below, in multiples of pickup."""


def read_fuses(engine: Engine, in_service: Collection[str], branches: Mapping[str, int]) -> Iterator[Fuse]:
    for name in each(engine, "fuse"):
        branch = branches.get(engine.Properties.Value("switchedobj").lower())
        if name in in_service and branch is not None:
            yield Fuse(name.lower(), branch)


def read_relays(
    engine: Engine, in_service: Collection[str], branches: Mapping[str, int], notes: list[str]
) -> Iterator[Relay]:
    value, starts = engine.Properties.Value, _curve_starts(engine)
    for kind, curves in _CURVES.items():
        for name in each(engine, kind):
            if name not in in_service or (kind == "relay" and value("type").lower() != "current"):
                continue
            opens, watches = (branches.get(value(key).lower()) for key in ("switchedobj", "monitoredobj"))
            phase_a, ground_a = (_pickup_a(engine, element, curves[element], starts) for element in curves)
            if phase_a is None:
                notes.append(f"{name.lower()}: has no phase pickup, so its reach is not checked")
            elif opens is not None and watches is not None:
                yield Relay(name.lower(), opens, watches, int(value("monitoredterm")) - 1, phase_a, ground_a)


def _curve_starts(engine: Engine) -> dict[str, float]:
    engine.Circuit.SetActiveClass("tcc_curve")
    starts = {}
    for name in engine.ActiveClass.AllNames():
        engine.ActiveClass.Name(name)
        if first := re.search(r"[\d.]+(?:e[+-]?\d+)?", engine.Properties.Value("c_array"), re.IGNORECASE):
            starts[name.lower()] = float(first[0])
    return starts


def _pickup_a(
    engine: Engine, element: str, curves: tuple[str, ...], starts: Mapping[str, float]
) -> float | None:
    """The least current at which the active device's `phase` or `ground` element trips."""
    value = engine.Properties.Value
    start = min((starts[name] for key in curves if (name := value(key).lower()) in starts), default=1.0)
    timed_a = float(value(f"{element}trip")) * (start if start > _MOST_MULTIPLE else 1)
    # OpenDSS leaves a timed element that was never set at 1, and an instantaneous one at 0.
    return min((amps for amps in (timed_a, float(value(f"{element}inst"))) if amps > 1), default=None)
