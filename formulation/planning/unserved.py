"""Why a load is left dark."""

from collections import defaultdict
from dataclasses import replace

import networkx as nx
import numpy as np

from ssr.formulation.milp.problem import TOLERANCE, Problem
from ssr.formulation.milp.variables import Solution
from ssr.formulation.plan import Unserved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.topology import Bar, Limit, barred, fed_through, neighbours

LATER = Bar("later", "planned for a later step")
NOT_YET = Bar("later", "not planned in this cycle")

_BROKEN: dict[str, tuple[Limit, str]] = {
    "reach": ("protection", "the relay at {} would not see a fault there"),
    "capacity": ("capacity", "{} has no capacity left for it"),
    "kva": ("capacity", "{} would exceed its kVA rating"),
    "energy": ("energy", "{} has too little energy or fuel left to sustain it"),
    "reactive": ("reactive", "{} would exceed its reactive limits"),
    "reserve": ("reserve", "the island of {} would lose its reserve"),
    "rating": ("rating", "it would overload {}"),
    "pickup": ("protection", "its load would trip the relay at {}"),
    "undervoltage": ("voltage", "the voltage at {} would be too low"),
    "overvoltage": ("voltage", "the voltage at {} would be too high"),
    "unbalance": ("unbalance", "{} would exceed its current unbalance"),
    "full": ("energy", "{} would be charged past full"),
    "minimum": ("minimum", "{} would run below its minimum output"),
    "load_step": ("load_step", "it is more than {} can take in one step"),
    "ramp": ("ramp", "it is more than {} can ramp up in one step"),
    "overload": ("load_step", "it is more than {} can bear until other units take their share"),
    "check": ("check", "picking it up fails the nonlinear check: {}"),
}
"""By kind of limit, most telling first."""


def unserved(
    state: State, problem: Problem | None = None, solution: Solution | None = None, cause: str = ""
) -> tuple[Unserved, ...]:
    """The loads without supply: the limit that each would break, or the `cause` that cut the plan short."""
    circuit, snapshot = state.circuit, state.snapshot
    dark = np.flatnonzero(circuit.is_load & ~state.served).tolist()
    bars = barred(state.feeder, snapshot, state.feeds)
    for block, gates in fed_through(state.feeds, snapshot.no_pickup).items():
        bars |= {block: _inhibit(state, min(gates))} if gates else {}
    trials = None
    if problem and solution and dark:
        bars, trials = _unreached(problem, bars) | bars, _Trials(problem, solution, cause)
    found = []
    for shunt in dark:
        name, block = circuit.shunt_names[shunt], int(circuit.shunt_block[shunt])
        if block in bars:
            bar = bars[block]
        elif name in snapshot.faults:
            bar = Bar("fault", "it has failed", name)
        elif name in snapshot.locked and not state.connected[shunt]:
            bar = Bar("locked", f"it cannot be closed: {snapshot.locked[name]}", name)
        else:
            bar = trials.binding(shunt) if trials else NOT_YET
        found.append(Unserved(name, float(circuit.load_kw[shunt]), bar.reason, bar.limit, bar.device))
    return tuple(found)


def _inhibit(state: State, device: str) -> Bar:
    return Bar(
        "inhibit", f"no load may be added through {device}: {state.snapshot.no_pickup[device]}", device
    )


def _unreached(problem: Problem, bars: dict[int, Bar]) -> dict[int, Bar]:
    """For each dark area that no route enters: what bounds it, with what an operator could lift first."""
    d = problem.model.decisions
    feeder, snapshot, reached = d.feeder, d.state.snapshot, set(d.routes.block.tolist())
    graph = nx.Graph(switch.blocks for switch in feeder.switches.values())
    graph.add_nodes_from(range(len(feeder.blocks)))
    graph.remove_nodes_from(reached | bars.keys())
    found: dict[int, Bar] = {}
    for area in nx.connected_components(graph) if not d.scope.shedding else ():
        causes = []
        for switch, other in (pair for block in sorted(area) for pair in neighbours(feeder, block)):
            name, gates = (
                switch.name,
                {switch.name, *d.routes.inhibited.get(other, ())} & snapshot.no_pickup.keys(),
            )
            source = d.state.feeds[other].source if other in d.state.feeds else ""
            if other in reached and not switch.feeds[switch.blocks[0] == other]:
                causes.append(Bar("no_path", f"{name} does not bring every phase", name))
            elif other in reached and gates:
                causes.append(_inhibit(d.state, min(gates)))
            elif (
                other in reached
                and (device := name if name in snapshot.locked else source) in snapshot.locked
            ):
                word: Limit = "no_path" if switch.manual else "locked"
                causes.append(Bar(word, f"{device} cannot be used ({snapshot.locked[device]})", device))
            elif other in bars:
                bar, section = bars[other], bars[other].reason.removeprefix("in the block ")
                word = "no_path" if bar.limit == "fault" else bar.limit
                causes.append(Bar(word, f"{name} leads to a section {section}", bar.device))
        causes = sorted(causes, key=lambda cause: cause.limit == "no_path")[:3]
        reason = "no source can reach it" + ": " * bool(causes) + "; ".join(cause.reason for cause in causes)
        found |= dict.fromkeys(area, replace(causes[0] if causes else Bar("no_path", ""), reason=reason))
    return found


class _Trials:
    """Adds one load at a time to a solution, by its shortest free route, to see which limit breaks."""

    def __init__(self, problem: Problem, solution: Solution, cause: str) -> None:
        self._problem, self._solution, self._cause, d = problem, solution, cause, solution.decisions
        self._known: dict[tuple[int, ...], Bar | None] = {}
        self._slots = defaultdict(list)
        for slot in np.flatnonzero(d.slot_is_load & ~d.state.served[d.slot_shunt]).tolist():
            self._slots[int(d.slot_shunt[slot])].append(slot)
        on = solution.live[:, -1]
        taken = set(d.routes.block[on].tolist())
        loaded = np.bincount(d.slot_route, d.slot_is_load & ~d.slot_switched, len(on)) > 0
        self._to_add: dict[int, tuple[int, ...]] = {}
        """By free route: those that must come on for it, as far as the first that brings load with it."""
        for k, route in enumerate(d.routes.all):
            above = self._to_add.get(route.parent) if route.switch else ()
            if on[k]:
                self._to_add[k] = ()
            elif above is not None and route.block not in taken:
                self._to_add[k] = above if above and loaded[above[-1]] and len(above) > 8 else (*above, k)

    def binding(self, shunt: int) -> Bar:
        d, solution = self._solution.decisions, self._solution
        if solution.served[shunt, -1] > 0.5:
            return LATER
        if d.scope.shedding:
            cleared = (word for kind, (word, _) in _BROKEN.items() if f"{kind} at " in self._cause)
            return Bar(next(cleared, "capacity"), self._cause) if d.state.served[shunt] else NOT_YET
        slots = [slot for slot in self._slots[shunt] if d.slot_route[slot] in self._to_add]
        if not slots:
            return Bar("no_path", "every path to it runs through a section that is fed another way")
        slots.sort(
            key=lambda s: (
                not solution.live[d.routes.root[d.slot_route[s]], -1],
                len(self._to_add[int(d.slot_route[s])]),
            )
        )
        source = d.routes.all[d.slot_route[slots[0]]].source
        if not d.scope.terminal and d.routes.earliest[d.slot_route[slots[0]]] > d.scope.steps:
            return Bar("later", "beyond the horizon")
        if self._cause:
            return Bar("check", self._cause)
        for slot in slots:
            rows = (
                *self._to_add[int(d.slot_route[slot])],
                *[int(d.slot_row[slot])] * bool(d.slot_switched[slot]),
            )
            if rows not in self._known:
                self._known[rows] = self._broken(list(rows))
            if bar := self._known[rows]:
                return bar
        if any(shunt in then for _, then in d.feeder.precedence):
            return Bar("precedence", "it waits for loads that come first")
        return Bar("capacity", f"{source} cannot take it as well as the load that it has", source)

    def _broken(self, rows: list[int]) -> Bar | None:
        d, status = self._solution.decisions, self._solution.status.copy()
        status[rows, d.scope.steps - 1 :] = 1
        for limit, excess in self._problem.breaches(
            replace(self._solution, status=status), list(_BROKEN), anew=True
        ):
            if excess.max() > 1e3 * TOLERANCE:
                (word, text), element = _BROKEN[limit.kind], limit.elements[int(excess.max(axis=1).argmax())]
                own = d.circuit.is_generation[d.slot_shunt] & np.isin(d.slot_route, rows)
                if limit.kind in ("full", "minimum", "overvoltage") and own.any():
                    names = ", ".join(d.circuit.shunt_names[d.slot_shunt[own]][:3])
                    return Bar(word, f"{text.format(element)}, with {names} generating uncontrolled", element)
                return Bar(word, text.format(element), "" if limit.kind == "check" else element)
        return None
