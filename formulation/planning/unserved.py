"""Why a load is left out."""

import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.program import ONE, TOLERANCE
from ssr.formulation.milp.variables import Model
from ssr.formulation.plan import Unserved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import Bar, barred, fed_through, neighbours

LATER = Bar("horizon", "planned for a later step")

_BROKEN = {
    "energy": ("energy", "{} has too little energy or fuel left to sustain it"),
    "capacity": ("capacity", "{} has no capacity left for it"),
    "kva": ("capacity", "{} would exceed its kVA rating"),
    "reactive": ("reactive", "{} would exceed its reactive limits"),
    "reserve": ("reserve", "the island of {} would lose its reserve"),
    "rating": ("rating", "it would overload {}"),
    "undervoltage": ("voltage", "the voltage at {} would be too low"),
    "overvoltage": ("voltage", "the voltage at {} would be too high"),
    "unbalance": ("unbalance", "{} would exceed its current unbalance"),
    "load_step": ("load_step", "it is more than {} can take in one step"),
    "ramp": ("ramp", "it is more than {} can ramp up in one step"),
    "overload": ("load_step", "it is more than {} can bear until other units take their share"),
    "minimum": ("minimum", "{} would run below its minimum output"),
    "full": ("energy", "{} would be charged past full"),
    "check": ("check", "picking it up fails {}"),
}
"""By kind of limit, most telling first."""


def unserved(
    state: State, model: Model | None = None, values: Floats | None = None, cause: str = ""
) -> tuple[Unserved, ...]:
    """The loads without supply: the limit that each would break, or the `cause` that cut the plan short."""
    circuit, snapshot = state.circuit, state.snapshot
    bars = barred(state.feeder, snapshot, state.feeds)
    inhibited = fed_through(state.feeds, snapshot.no_pickup)
    known: dict[object, Bar] = {}
    found = []
    for shunt in np.flatnonzero(circuit.is_load & ~state.served).tolist():
        name, block = circuit.shunt_names[shunt], int(circuit.shunt_block[shunt])
        if block in bars:
            bar = bars[block]
        elif name in snapshot.faults:
            bar = Bar("fault", "it has failed")
        elif name in snapshot.locked and not state.connected[shunt]:
            bar = Bar("held", f"it cannot be closed: {snapshot.locked[name]}")
        elif gates := inhibited.get(block):
            bar = Bar("held", f"no load may be added through {min(gates)}: {snapshot.no_pickup[min(gates)]}")
        elif model is None or values is None:
            bar = Bar("horizon", "not planned in this cycle")
        else:
            key = name if circuit.is_switchable[shunt] else block
            bar = known[key] = known.get(key) or _binding(model, values, shunt, bars)
            if cause and bar.limit != "no_path":
                bar = Bar("check", cause)
        found.append(Unserved(name, float(circuit.load_kw[shunt]), bar.reason, bar.limit))
    return tuple(found)


def _no_path(model: Model, block: int, bars: dict[int, Bar]) -> Bar:
    """Name what bounds the dead area round the block."""
    feeder, snapshot = model.feeder, model.state.snapshot
    reached = set(model.routes.block.tolist())
    seen, queue, causes = {block}, [block], []
    for here in queue:
        for switch, other in neighbours(feeder, here):
            if other in bars:
                causes.append(
                    f"{switch.name} leads to a section {bars[other].reason.removeprefix('in the block ')}"
                )
            elif other in reached and not switch.feeds[switch.blocks[1] == here]:
                causes.append(f"{switch.name} does not bring every phase")
            elif other in reached and switch.name in snapshot.locked:
                causes.append(f"{switch.name} cannot be closed ({snapshot.locked[switch.name]})")
            elif other in reached and (
                gates := {switch.name, *model.routes.inhibited.get(other, ())} & snapshot.no_pickup.keys()
            ):
                causes.append(f"no load may be added through {min(gates)} ({snapshot.no_pickup[min(gates)]})")
            elif other not in seen and other not in reached:
                seen.add(other)
                queue.append(other)
    return Bar("no_path", "no source can reach it" + (": " + "; ".join(causes[:3]) if causes else ""))


def _binding(model: Model, values: Floats, shunt: int, bars: dict[int, Bar]) -> Bar:
    """Add the load to the plan by its shortest free route, and see which limit breaks."""
    routes, last = model.routes, model.horizon.last
    slots = np.flatnonzero(model.slot_shunt == shunt)
    if not len(slots):
        return _no_path(model, int(model.circuit.shunt_block[shunt]), bars)
    if values[model.powered[slots, last]].sum() > 0.5:
        return LATER
    on = values[model.live[:, last]] > 0.5
    taken = set(routes.block[on].tolist())
    options = [(slot, [k for k in routes.path(int(model.slot_route[slot])) if not on[k]]) for slot in slots]
    options = [(slot, new) for slot, new in options if taken.isdisjoint(routes.block[new].tolist())]
    if not options:
        return Bar("no_path", "every path to it runs through another island")
    slot, new = min(
        options, key=lambda option: (not on[routes.root[model.slot_route[option[0]]]], len(option[1]))
    )
    source = routes.all[model.slot_route[slot]].source
    if routes.earliest[model.slot_route[slot]] > last and not model.horizon.terminal:
        return Bar("horizon", "beyond the horizon")
    if model.powered[slot, last] <= ONE:
        return Bar("load_step", f"it is more than the island of {source} can take in one step")
    trial = values.copy()
    for columns in (*model.live[new], model.powered[slot]):
        steps = columns[model.horizon.steps :]
        trial[steps[steps > ONE]] = 1.0
    trial = model.program.completed(trial)
    broken = {}
    for limit, rows in model.program.kept:
        excess = (
            rows.at(trial).reshape(len(limit.elements), -1).max(axis=1) if limit.elements else np.zeros(0)
        )
        if excess.max(initial=0) > TOLERANCE:
            broken[limit.kind] = limit.elements[int(excess.argmax())]
    for kind, (word, text) in _BROKEN.items():
        if kind in broken:
            return Bar(word, text.format(broken[kind]))
    if any(shunt in then for _, then in model.feeder.precedence):
        return Bar("precedence", "it waits for loads that come first")
    return Bar("capacity", f"{source} cannot take it as well as the load that it has")
