"""A network as one site operates it: bus blocks, and the devices that take commands."""

from collections.abc import Mapping
from dataclasses import dataclass

from ssr.config.site import Generator, Site
from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.feeder.network import Network, Relay


@dataclass(frozen=True, slots=True)
class Block:
    """Buses that no switch, remote or manual, can part."""

    name: str
    """`bus.<name>` of the bus at which it is normally fed."""
    buses: tuple[int, ...]
    shunts: tuple[int, ...]
    switches: tuple[str, ...]
    load_kw: float


@dataclass(frozen=True, slots=True)
class Switch:
    """It sits at its line's first terminal, so the line itself is in `blocks[1]`."""

    name: str
    branch: int
    blocks: tuple[int, int]
    """The same block twice if other lines join its ends."""
    normally_closed: bool
    feeds: tuple[bool, bool]
    """Whether it brings every phase that `blocks[i]` normally has, from the other block."""
    manual: bool = False
    """Only a crew can work it. It bounds blocks as any other, and is never commanded."""
    dead_break: bool = False
    """It may move only with no current through it."""


@dataclass(frozen=True, eq=False, slots=True)
class Unit:
    spec: Generator
    bus: int
    block: int
    nodes: Ints
    """Its phase nodes, in phase order."""


@dataclass(frozen=True, eq=False)
class Feeder:
    site: Site
    network: Network
    blocks: tuple[Block, ...]
    bus_block: Ints
    switches: Mapping[str, Switch]
    """Remote and manual."""
    substations: Mapping[str, int]
    """The block of each source that is the grid."""
    units: Mapping[str, Unit]
    shunts: Mapping[str, int]
    """The index in `network.shunts` of every load, capacitor and uncontrolled generator."""
    switchable: frozenset[str]
    """The loads and capacitors that take commands."""
    remote_taps: Mapping[str, int]
    """The index in `network.regulators` of each regulator whose tap is ours."""
    block_of: Mapping[str, int]
    """For every element, unit and `bus.<name>`: the block in which a fault on it lies."""
    weights: Floats
    """By shunt: a load's priority weight, 1 by default; 0 for the others."""
    cold_group: Ints
    """By shunt: its index in `site.cold_load.group`, or −1 for the site's own curve."""
    precedence: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
    """For each rule, the shunts that come first and those that follow."""
    relays: tuple[Relay, ...] = ()
    """The model's, and the site's `[[relay]]` entries, each named after its line."""
