"""What in a valid site will keep a plan from doing what its author expects."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise

import networkx as nx
import numpy as np

from ssr.adapters.opendss.reader import RATED_FROM_V
from ssr.config.site import Site
from ssr.formulation.feeder.blocks import phase_nodes, wires
from ssr.formulation.feeder.feeder import Feeder, Switch, Unit
from ssr.formulation.feeder.network import GROUND, Branch
from ssr.formulation.powerflow.limits import step_limits

_DEAD_PU = 0.2
_RATED_PU = (0.7, 1.3)
"""Wide enough for any sag, and narrow enough to catch a kV that is out by √3."""
_SAME_VOLTAGE = 1.25
_SWITCH_SIEMENS = 100.0
"""Under 10 milliohm, a line that is switched is the switch alone."""


def warnings(feeder: Feeder) -> list[str]:
    found = [*feeder.network.doubts, *_bypassed(feeder), *_sources(feeder), *_topology(feeder)]
    found += (
        f"{name}: this tie can never be used, since {why}" for name, why in useless_ties(feeder).items()
    )
    found += (*_dummy_ties(feeder), *_loads(feeder), *_solid_neutrals(feeder), *_wrong_units(feeder.site))
    found += (
        f"{name}: carries only some of its block's phases, so a plan can open it but not restore through it"
        for name in partial_switches(feeder)
    )
    for unit in feeder.units.values():
        found += (f"{unit.spec.name}: {text}" for text in _unit(feeder, unit))
    if unrated := unrated_lines(feeder):
        count, them = (f"{len(unrated):,} lines have", "them") if unrated[1:] else ("1 line has", "it")
        found.append(
            f"{count} no rating ({'such as ' * (len(unrated) > 3)}{', '.join(unrated[:3])}), so a plan may "
            f"overload {them}; give normamps or emergamps"
        )
    return found


def ties(feeder: Feeder) -> list[str]:
    """The normally open switches between two blocks."""
    switches = feeder.switches.values()
    return [s.name for s in switches if not s.normally_closed and s.blocks[0] != s.blocks[1]]


def useless_ties(feeder: Feeder) -> dict[str, str]:
    """The normally open switches through which no plan can restore anything, each with the reason."""
    opened = (switch for switch in feeder.switches.values() if not switch.normally_closed)
    return {switch.name: why for switch in opened if (why := _why_useless(feeder, switch))}


def _why_useless(feeder: Feeder, tie: Switch) -> str:
    network = feeder.network
    if tie.blocks[0] == tie.blocks[1]:
        return "no switch parts its two ends, and closing it would make a loop"
    nodes = network.branches[tie.branch].nodes.reshape(2, -1).max(axis=1)
    low, high = sorted(network.node_base_v[nodes] * math.sqrt(3) / 1e3)
    if high > _SAME_VOLTAGE * low:
        return f"it joins {low:.4g} kV to {high:.4g} kV"
    if not any(tie.feeds):
        return "it does not bring every phase to the block on either side"
    sourced = {*feeder.substations.values(), *(unit.block for unit in feeder.units.values())}
    dead_end = [feeder.blocks[b].switches == (tie.name,) and b not in sourced for b in tie.blocks]
    for end, block in enumerate(tie.blocks):
        if dead_end[end] and not feeder.blocks[block].shunts:
            return f"there is no load and no source beyond it, at {feeder.blocks[block].name}"
        if not tie.feeds[end] and (dead_end[1 - end] or tie.blocks[1 - end] in feeder.substations.values()):
            return f"it does not bring every phase to {feeder.blocks[block].name}"
    return ""


def unrated_lines(feeder: Feeder) -> list[str]:
    """Those that limits apply to, less the switches: few models rate them."""
    network = feeder.network
    return [
        line.name
        for line in network.branches
        if not line.rated
        and network.node_base_v[line.nodes.max()] >= RATED_FROM_V
        and not (line.name in feeder.switches and np.abs(line.y).max() > _SWITCH_SIEMENS)
    ]


def partial_switches(feeder: Feeder) -> list[str]:
    """Those that bring a block only some of its phases, as each of three single-phase reclosers does."""
    reached, partial = set(feeder.substations.values()), list(_inner_phases(feeder))
    fresh, weak = list(reached), []
    while fresh:
        block = fresh.pop()
        for switch in (feeder.switches[name] for name in feeder.blocks[block].switches):
            far = int(switch.blocks[0] == block)
            if not switch.normally_closed or switch.blocks[far] in reached:
                continue
            if switch.feeds[far]:
                reached.add(switch.blocks[far])
                fresh.append(switch.blocks[far])
            else:
                weak.append((switch.name, switch.blocks[far]))
        if not fresh:
            partial += [name for name, other in weak if other not in reached]
            fresh, weak = sorted({other for _, other in weak} - reached), []
            reached.update(fresh)
    return partial


def _inner_phases(feeder: Feeder) -> Iterator[str]:
    """Switches inside a block whose conductors no fixed line doubles."""
    network = feeder.network
    if inner := [s for s in feeder.switches.values() if s.normally_closed and s.blocks[0] == s.blocks[1]]:
        wire = wires(network, (b for b in network.branches if b.closed and b.name not in feeder.switches))
        for switch in inner:
            near, far = network.branches[switch.branch].nodes.reshape(2, -1)
            if (wire[near] != wire[far]).any():
                yield switch.name


def _sources(feeder: Feeder) -> Iterator[str]:
    forming = any(unit.spec.black_start for unit in feeder.units.values())
    if not feeder.substations and not forming:
        yield "there is no substation and no black-start generator, so nothing can be energised"
    elif not feeder.switches:
        yield "there are no remote switches, so any fault takes out the whole feeder: see feeder.switches"
    elif not forming and set(ties(feeder)) <= useless_ties(feeder).keys():
        yield "there is no usable tie and no black-start generator, so load beyond a fault cannot be restored"


def _topology(feeder: Feeder) -> Iterator[str]:
    joined = nx.utils.UnionFind()
    joined.union("grid", *feeder.substations.values())
    direct: set[frozenset[int]] = set()
    for switch in feeder.switches.values():
        a, b = switch.blocks
        if a == b and switch.normally_closed:
            yield f"{switch.name}: other lines join its two ends, so opening it isolates nothing"
        elif switch.normally_closed:
            if joined[a] == joined[b] and frozenset((a, b)) not in direct:
                yield f"{switch.name}: is normally closed in a loop or between sources; a plan makes no loop"
            joined.union(a, b)
            direct.add(frozenset((a, b)))
    for index, block in enumerate(feeder.blocks if feeder.substations else ()):
        if block.load_kw > 0 and joined[index] != joined["grid"]:
            yield f"{block.name}: its block has load, but no supply in the normal configuration"


def _bypassed(feeder: Feeder) -> Iterator[str]:
    """An open-delta bank has a jumper on its common phase, so every conductor must be joined to count."""
    network = feeder.network
    lines = [b for b in network.branches if b.closed and b.name.startswith(("line.", "reactor."))]
    wire, regulators = wires(network, lines), {regulator.name for regulator in network.regulators}
    phases = set(phase_nodes(network).tolist())
    for branch in network.branches:
        if not (branch.closed and branch.name.startswith("transformer.")):
            continue
        first, second, *_ = branch.nodes.reshape(len(branch.buses), -1).tolist()
        ends = [(a, b) for a, b in zip(first, second, strict=True) if a in phases and b in phases]
        if ends and all(a != b and wire[a] == wire[b] for a, b in ends):
            path = _lines_between(lines, *ends[0])
            kind = "regulator" if branch.name in regulators else "transformer"
            bypass = ", ".join(path[:3]) + " and others" * bool(path[3:])
            yield (
                f"{branch.name}: this {kind} is bypassed by {bypass}, closed across it, so current "
                "circulates and the voltage beyond it is wrong; open the bypass in the model"
            )


def _lines_between(lines: list[Branch], start: int, end: int) -> list[str]:
    graph = nx.Graph()
    for line in lines:
        conductors = zip(*line.nodes.reshape(2, -1).tolist(), strict=True)
        graph.add_edges_from((pair for pair in conductors if GROUND not in pair), name=line.name)
    return [graph.edges[pair]["name"] for pair in pairwise(nx.shortest_path(graph, start, end))]


def ends_on_own_bus(feeder: Feeder, line: Branch) -> bool:
    """As `bus1=b.1.2.3 bus2=b.4.5.6` does."""
    if not line.name.startswith("line.") or line.buses[0] != line.buses[1] or GROUND in line.nodes:
        return False
    near, far = feeder.network.node_phase[line.nodes].reshape(2, -1)
    return bool((near <= 3).all() and (far > 3).all())


def _dummy_ties(feeder: Feeder) -> Iterator[str]:
    """Some models draw an open tie as a closed switch to spare nodes, or to a bus such as `300_open`."""
    network = feeder.network
    for line in network.branches:
        if ends_on_own_bus(feeder, line):
            yield (
                f"{line.name}: ends on spare nodes of its own bus, so it is no tie; to make it one, connect "
                "it to its far bus, and open it in the model"
            )
    ends = Counter(bus for branch in network.branches for bus in branch.buses)
    for switch in feeder.switches.values():
        for bus in network.branches[switch.branch].buses:
            name = network.buses[bus]
            real = re.sub(r"[_-]?open$|^open[_-]?", "", name)
            if ends[bus] == 1 and real != name and f"bus.{real}" in feeder.block_of:
                yield (
                    f"{switch.name}: ends at the dummy bus {name}, so it is no tie; to make it one, "
                    f"connect it to bus {real} and add `Open {switch.name} 1` to the model"
                )


def _solid_neutrals(feeder: Feeder) -> Iterator[str]:
    """Blocks are made of whole buses, so a neutral drawn as a line of its own holds two together."""
    network = feeder.network
    phases, between = set(phase_nodes(network).tolist()), defaultdict(list)
    for branch in network.branches:
        if branch.name.startswith("line."):
            between[frozenset(branch.buses)].append(branch)
    for lines in between.values():
        neutrals = [line for line in lines if line.closed and phases.isdisjoint(line.nodes.tolist())]
        if neutrals and len(neutrals) < len(lines):
            yield (
                f"{neutrals[0].name}: carries only a neutral, yet keeps its two buses in one block; "
                "if the line beside it is a switch, make the neutral a conductor of that line"
            )


def _loads(feeder: Feeder) -> Iterator[str]:
    network = feeder.network
    v = np.append(network.healthy_v, 0)
    live = set(feeder.bus_block[network.node_bus[network.healthy_v != 0]].tolist())
    probes = network.probes
    bus_pu = np.abs(v[probes.plus] - v[probes.minus]) / probes.base_v
    astray = set(network.node_bus[probes.plus[(bus_pu < _RATED_PU[0]) | (bus_pu > _RATED_PU[1])]].tolist())
    for load in network.shunts:
        if load.kind != "load" or not load.kva or feeder.bus_block[load.bus] not in live:
            continue
        pu = np.abs(v[load.legs[:, 0]] - v[load.legs[:, 1]]) / load.rated_v
        if load.bus in astray:
            continue  # The fault is the bus's, and is reported with the broken limits.
        if pu.min() < _DEAD_PU:
            yield f"{load.name}: is on a phase that has no supply, yet counts as served with its block"
        elif pu.min() < _RATED_PU[0] or pu.max() > _RATED_PU[1]:
            yield f"{load.name}: its kV is far from its bus's voltage, so it does not draw its stated power"


def _wrong_units(site: Site) -> Iterator[str]:
    """Figures that are allowed, but were more likely meant as per cent or in another unit."""
    if (reserve := site.islands.reserve) > 1:
        yield f"islands.reserve: is a share, so {reserve:g} keeps {reserve:g} times an island's load spare"
    if (reach := site.limits.relay_reach) > 10:
        yield f"limits.relay_reach: is a ratio, so few relays will reach {reach:g}; 150 % is 1.5"
    low, high = site.limits.voltage_pu
    for spec in site.generator:
        if spec.max_unbalance > 1:
            yield f"{spec.name}: max_unbalance is a ratio, so {spec.max_unbalance:g} is no limit; 10 % is 0.1"
        if (overload := spec.max_overload) > 1:
            yield (
                f"{spec.name}: max_overload is a share, so {overload:g} lets it bear "
                f"{spec.short_time_kw:,.0f} kW; {overload:g} % is {overload / 100:g}"
            )
        if spec.kva is not None and spec.kva < spec.p_kw[1] / 2:
            yield f"{spec.name}: its kva of {spec.kva:g} keeps it far below its {spec.p_kw[1]:g} kW"
        if spec.black_start and spec.voltage_pu and (spec.voltage_pu[0] > high or spec.voltage_pu[1] < low):
            yield f"{spec.name}: its voltage_pu is outside limits.voltage_pu, so it cannot form an island"


def _unit(feeder: Feeder, unit: Unit) -> Iterator[str]:
    spec, step_s = unit.spec, feeder.site.control.step_s
    if spec.kind == "solar":
        return
    rise_kw, _ = step_limits(spec, step_s)
    pace = f"it can take on only {rise_kw:.4g} kW in a step of {step_s:g} s"
    if 2 * rise_kw < spec.p_kw[0]:
        yield f"{pace}, so it cannot reach its minimum of {spec.p_kw[0]:g} kW by its second step"
    if not spec.black_start:
        return
    if unit.block in feeder.substations.values():
        yield "it cannot form an island, since no remote switch parts it from the substation"
    if spec.q_kvar[1] <= 0 and any(s.kind == "load" and s.kva.imag > 0 for s in feeder.network.shunts):
        yield "its q_kvar lets it give no reactive power, so its island can take no load that needs any"
    fixed_kw = [_fixed_kw(feeder, block) for block in range(len(feeder.blocks))]
    shunts = feeder.network.shunts
    pickups = fixed_kw + [
        shunts[feeder.shunts[name]].kva.real for name in feeder.switchable if name.startswith("load.")
    ]
    smallest = min((kw for kw in pickups if kw > 0), default=0.0)
    if fixed_kw[unit.block] > rise_kw:
        yield f"{pace}, so it cannot start against the {fixed_kw[unit.block]:.4g} kW of its own block"
    elif smallest > rise_kw:
        yield f"{pace}, so it cannot pick up any load: the smallest is {smallest:.4g} kW"


def _fixed_kw(feeder: Feeder, block: int) -> float:
    """The load that comes on with a block, before any cold-load excess."""
    shunts = (feeder.network.shunts[index] for index in feeder.blocks[block].shunts)
    return sum(
        s.kva.real for s in shunts if s.kind == "load" and s.closed and s.name not in feeder.switchable
    )
