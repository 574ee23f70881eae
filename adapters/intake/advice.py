"""What in a valid site will keep a plan from doing what its author expects."""

from collections import defaultdict
from collections.abc import Iterator

import networkx as nx

from formulation.feeder import Feeder, Unit
from formulation.limits import step_limits


def warnings(feeder: Feeder) -> list[str]:
    found = [*_sources(feeder), *_topology(feeder), *_split_phases(feeder)]
    for unit in feeder.units.values():
        found += (f"{unit.spec.name}: {text}" for text in _unit(feeder, unit))
    return found


def ties(feeder: Feeder) -> list[str]:
    """The normally open switches between two blocks."""
    switches = feeder.switches.values()
    return [s.name for s in switches if not s.normally_closed and s.blocks[0] != s.blocks[1]]


def _sources(feeder: Feeder) -> Iterator[str]:
    forming = any(unit.spec.black_start for unit in feeder.units.values())
    if not feeder.substations and not forming:
        yield "there is no substation and no black-start generator, so nothing can be energised"
    elif not feeder.switches:
        yield "there are no remote switches, so any fault takes out the whole feeder: see feeder.switches"
    elif not forming and not ties(feeder):
        yield "there is no tie and no black-start generator, so load beyond a fault cannot be restored"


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
                yield f"{switch.name}: is normally closed in a loop or between sources; a plan never recloses it so"
            joined.union(a, b)
            direct.add(frozenset((a, b)))
    for index, block in enumerate(feeder.blocks if feeder.substations else ()):
        if block.load_kw > 0 and joined[index] != joined["grid"]:
            yield f"{block.name}: its block has load, but no supply in the normal configuration"


def _split_phases(feeder: Feeder) -> Iterator[str]:
    between = defaultdict(list)
    for switch in feeder.switches.values():
        if switch.normally_closed and switch.blocks[0] != switch.blocks[1]:
            between[frozenset(switch.blocks)].append(switch)
    for switches in between.values():
        if len(switches) > 1 and not any(any(switch.feeds) for switch in switches):
            yield (
                f"{', '.join(switch.name for switch in switches)}: each carries only some of the phases, so a "
                "plan can open them but not restore through them; model them as one switch"
            )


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
