"""The electrical network, node by node, in volts, amperes and siemens.

Every series element is its primitive admittance, so lines, reactors and transformers of any connection
are one kind of thing. Names are OpenDSS's, in lower case, with their class: `line.l1`. Buses have no prefix.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ssr.formulation.arrays import Complexes, Floats, Ints

GROUND = -1
"""The node index of the earth."""


@dataclass(frozen=True, eq=False, slots=True)
class Branch:
    """A line, transformer or reactor; or a passive element on one bus, such as an earthing reactor."""

    name: str
    buses: tuple[int, ...]
    """One for each terminal."""
    nodes: Ints
    """One for each conductor, terminal by terminal."""
    y: Complexes
    """Conductor currents into the element are `y @ v[nodes]`, when closed and at the healthy taps."""
    closed: bool
    """In the model's normal configuration."""
    rating_a: Floats
    """The emergency rating of each conductor, or else the normal one; infinite where none applies."""
    rated: bool = True
    """False for a line to which the model gives no rating, so that `rating_a` is OpenDSS's default."""


@dataclass(frozen=True, eq=False, slots=True)
class Shunt:
    """A load, a capacitor, or generation that we do not control."""

    name: str
    kind: Literal["load", "capacitor", "solar", "generation"]
    bus: int
    legs: Ints
    """Shape (n, 2): the nodes across which each equal share of the power is drawn."""
    kva: complex
    """Drawn in all at rated voltage: negative real for generation, negative imaginary for a capacitor."""
    rated_v: float
    """Across one leg."""
    zip_p: tuple[float, float, float]
    zip_q: tuple[float, float, float]
    """The shares of constant impedance, current and power."""
    band_pu: tuple[float, float]
    """Outside this band of leg voltage OpenDSS treats the element as an impedance."""
    closed: bool = True
    """In the healthy state. A capacitor's control, or the model, may have it off."""


@dataclass(frozen=True, eq=False, slots=True)
class Source:
    """One of the model's voltage sources: `emf` behind the admittance `y`."""

    name: str
    bus: int
    nodes: Ints
    y: Complexes
    emf: Complexes


@dataclass(frozen=True, eq=False, slots=True)
class Regulator:
    """A transformer whose tap can move: it has a RegControl, enabled or not, or is in `remote_taps`."""

    name: str
    branch: int
    winding: Ints
    """The positions in the branch's `nodes` of the tapped winding's conductors."""
    step_pu: float
    """The winding's ratio is 1 + `step_pu` × tap."""
    tap_range: tuple[int, int]
    healthy_tap: float
    automatic: bool
    """Its own control moves it. False for one in `remote_taps`."""


@dataclass(frozen=True, slots=True)
class Fuse:
    name: str
    branch: int
    """The one that it opens."""


@dataclass(frozen=True, slots=True)
class Relay:
    """One of the model's overcurrent relays or reclosers. Pickups are in primary amperes."""

    name: str
    branch: int
    """The one that it opens."""
    monitored: int
    """The branch whose current it measures: nearly always the same."""
    terminal: int
    """Of the monitored branch, from 0."""
    pickup_a: float
    ground_pickup_a: float | None


@dataclass(frozen=True, eq=False, slots=True)
class Probes:
    """The voltages that limits apply to: |v[plus] − v[minus]| / base_v.

    They are to ground on an earthed system and between phases on a three-wire one. Neutrals, and
    conductors that are dead on a healthy live bus, have none.
    """

    plus: Ints
    minus: Ints
    base_v: Floats


@dataclass(frozen=True, eq=False)
class Network:
    buses: tuple[str, ...]
    node_bus: Ints
    node_phase: Ints
    """OpenDSS's node number on its bus."""
    node_base_v: Floats
    """Line to neutral."""
    healthy_v: Complexes
    """The model as given, solved with its controls; the site's units are off."""
    branches: tuple[Branch, ...]
    shunts: tuple[Shunt, ...]
    sources: tuple[Source, ...]
    regulators: tuple[Regulator, ...]
    probes: Probes
    coordinates: Mapping[int, tuple[float, float]]
    """By bus, where the model has them."""
    notes: tuple[str, ...] = ()
    """What was approximated or left out, each with its element."""
    fuses: tuple[Fuse, ...] = ()
    relays: tuple[Relay, ...] = ()
    """Those that the model has enabled."""
    doubts: tuple[str, ...] = ()
    """What OpenDSS takes as it is written, though its author probably meant something else."""
    files: tuple[Path, ...] = ()
    """The model's entry file, then every other that it reads."""
