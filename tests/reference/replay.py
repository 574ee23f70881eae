"""Carry a plan's actions out on a `Circuit`, and say which rules and limits they break."""

import copy
import dataclasses
import math

import networkx as nx

from tests.reference.circuit import GENERATION, State, matching
from tests.reference.network_limits import SLACK_PU, SLACK_SHARE, NetworkLimits

SLACK_KW = 0.1
IDLE_KVA = 0.5
"""Negative-sequence power that counts as none: a bare line's charging is unbalanced, and harms no unit."""


def split_faults(circuit, faults):
    """The faulted blocks, and the failed devices that can be switched off on their own."""
    faults = {fault.lower() for fault in faults}
    failed = faults & (circuit.switchable | set(circuit.units))
    return {circuit.block_of[fault] for fault in faults - failed}, failed


def opening_state(circuit, faults, start):
    faulted, failed = split_faults(circuit, faults)
    live = {name for name in circuit.substations if circuit.block_of[name] not in faulted}
    if start == "blackout":
        return State(circuit.normally_closed & circuit.manual, live)
    closed, graph = circuit.normally_closed - failed, circuit.graph(circuit.normally_closed)
    for name in sorted(circuit.substations):
        breakers = {circuit.block_of[name]: {name}}
        for upstream, block in nx.bfs_edges(graph, circuit.block_of[name]):
            breakers[block] = (
                set(graph[upstream][block]) - circuit.manual - circuit.dead_break or breakers[upstream]
            )
        tripped = set().union(*(breakers[block] for block in faulted & breakers.keys()))
        closed, live = closed - tripped, live - tripped
    return State(closed, live)


def cold_curves(circuit):
    cold = circuit.site.cold_load
    curves = dict.fromkeys(circuit.load_kw, cold) if cold else {}
    for group in cold.group if cold else ():
        curves |= dict.fromkeys(matching(circuit.load_kw, group.loads), group)
    return curves


def cold_factor(curve, back_min, dark_min=math.inf):
    excess = curve.factor - 1
    if curve.build_up_min:
        excess *= 1 - math.exp(-dark_min / curve.build_up_min)
    past_hold = back_min - (curve.hold_min or 0)
    if past_hold <= 0 or (curve.hold_min is None and curve.decay_min is None):
        return 1 + excess
    return 1 + excess * math.exp(-past_hold / curve.decay_min) if curve.decay_min else 1


def drawn_kwh(unit, kw, minutes):
    return minutes / 60 * (kw / unit.efficiency if kw > 0 else kw * unit.efficiency)


class Replay:
    def __init__(self, circuit, faults, start):
        self.circuit, self.site = circuit, circuit.site
        self.step_min = self.site.control.step_s / 60
        self.faulted, self.failed = split_faults(circuit, faults)
        self.state = opening_state(circuit, faults, start)
        self.curves = cold_curves(circuit)
        self.normal_loops = self._loops(circuit.normally_closed, circuit.block.values())
        self.number, self.reading, self._before = 0, None, None
        self.feeds, self.served = circuit.feeds(self.state), circuit.served(self.state)
        self.output, self.used_kwh, self.controls = {}, {}, {}
        self.by_hand = False
        """Whether a crew is doing the switching."""
        self.starting, self.dark_since = {}, {}
        self.back_at = {}
        """The step at which each load or uncontrolled generator got its supply back."""

    def fork(self):
        twin = copy.copy(self)
        twin.state, twin._before = copy.deepcopy(self.state), None
        for name in ("used_kwh", "starting", "dark_since", "back_at"):
            setattr(twin, name, dict(getattr(self, name)))
        return twin

    def step(self, actions, running=()):
        """Carry out one step. `running` names the units that the plan counts on, for those slow to start."""
        self._before = self.fork()
        self.number += 1
        found = self._finish_starts(running)
        for action in actions:
            said = f"after {action['action']} {action['device']}: "
            found += [said + text for text in (*self._act(action, running), *self._topology())]
        feeds, served = self.circuit.feeds(self.state), self.circuit.served(self.state)
        if not actions:
            found += self._topology()
        if self.site.control.live_transfers:
            found += self._shed(feeds)
        found += self._sequence(feeds, served)
        self._note_supply(feeds, served)
        self.reading = self.circuit.solve(self.state, self.scale(), self.controls)
        if self.reading:
            self.controls = self.controls | self.reading.controls
            limits = NetworkLimits(self.circuit, self.state, self._before.outage_alone)
            found += [*limits.broken(self.reading), *self._units()]
        else:
            found.append("the power flow does not converge")
        return found

    def _finish_starts(self, running):
        found = []
        for name, (number, action) in list(self.starting.items()):
            if name in running:
                del self.starting[name]
                if (self.number - number) * self.site.control.step_s < self.circuit.units[name].start_s:
                    found.append(f"{name} runs before its start-up time has passed")
                found += self._run(action)
        return found

    def _run(self, action):
        name, live = action["device"], self.circuit.feeds(self.state)
        if action["mode"] == "forming":
            if self.circuit.block_of[name] in live:
                yield f"{name} starts forming on a live bus"
            if not self.circuit.units[name].black_start:
                yield f"{name} cannot black-start"
            self.state.forming[name] = action["voltage_pu"]
        else:
            self.state.following[name] = complex(action["kw"], action["kvar"])

    def _act(self, action, running):
        name, verb, state, circuit = action["device"], action["action"], self.state, self.circuit
        if verb in ("open", "close") and name in circuit.switches | circuit.switchable:
            if (name in state.closed) == (verb == "close"):
                yield f"{name} was already so"
            if verb == "close" and name in self.failed:
                yield f"{name} has failed"
            if name in circuit.manual and not self.by_hand:
                yield f"{name} is a manual switch, and takes no command"
            carried = self._carries(name)
            (state.closed.add if verb == "close" else state.closed.discard)(name)
            if name in circuit.dead_break and (carried or self._carries(name)):
                yield f"{name} is a dead-break switch, and moves with current through it"
        elif verb == "tap" and name in circuit.remote_taps:
            state.taps[name] = action["tap"]
        elif verb == "start" and name in circuit.units:
            if name in self.failed or not circuit.units[name].available:
                yield f"{name} is not available"
            if name in state.forming or name in state.following or name in self.starting:
                yield f"{name} was already running"
            self.starting[name] = (self.number, action)
            yield from self._finish_starts(running if circuit.units[name].start_s else [name])
        elif verb == "dispatch" and name in state.forming:
            state.forming[name] = action["voltage_pu"]
        elif verb == "dispatch" and name in state.following:
            state.following[name] = complex(action["kw"], action["kvar"])
        elif verb == "stop" and name in (*state.forming, *state.following, *self.starting):
            for units in (state.forming, state.following, self.starting):
                units.pop(name, None)
        else:
            yield f"{name} cannot take that command"

    def _carries(self, name):
        """Even a bare line beyond a closed switch draws its charging current."""
        circuit, state = self.circuit, self.state
        return name in circuit.dead_break & state.closed and circuit.ends[name][0] in circuit.feeds(state)

    def _loops(self, closed, blocks):
        """Counted by phase, since three single-phase switches side by side make no loop."""
        graph, loops = self.circuit.graph(closed).subgraph(blocks), 0
        edges = list(graph.edges(keys=True))
        for phase in (1, 2, 3):
            groups = nx.utils.UnionFind()
            for one, other, name in edges:
                if phase in self.circuit.elements[name].nodes[0]:
                    loops += groups[one] == groups[other]
                    groups.union(one, other)
        return loops

    def _topology(self):
        circuit, feeds = self.circuit, self.circuit.feeds(self.state)
        for block in sorted(self.faulted & set(feeds)):
            yield f"the faulted block of bus.{block} is live"
        for sources in sorted({tuple(sources) for sources in feeds.values() if len(sources) > 1}):
            yield f"sources are joined: {', '.join(sources)}"
        if self._loops(self.state.closed, feeds) > self.normal_loops:
            yield "a loop is closed"
        for name in sorted(circuit.substations - self.state.substations):
            if circuit.block_of[name] in feeds:
                yield f"the lost substation {name} is fed backwards"
        for name in self.state.following:
            if circuit.block_of[name] not in feeds:
                yield f"{name} follows a dead bus"
        if not self.site.control.live_transfers:
            yield from self._shed(feeds)

    def _shed(self, feeds):
        """With live transfers a load may be interrupted, if it has supply again by the end of the step."""
        if self.served and (dropped := self._dropped(feeds)) and not self._must_shed(dropped):
            yield f"served load is dropped: {', '.join(dropped[:4])}"

    def _must_shed(self, loads):
        """Whether they are in an island that would have broken a limit, as when its store runs low."""
        sources = {self.feeds[self.circuit.block_of[name]][0] for name in loads}
        return sources.isdisjoint(self.circuit.substations) and bool(self._before.fork().step([]))

    def _dropped(self, feeds):
        circuit = self.circuit
        opened = circuit.switchable - self.state.closed
        loads = self.served & circuit.load_kw.keys()
        return sorted(name for name in loads if name in opened or circuit.block_of[name] not in feeds)

    def _sequence(self, feeds, served):
        circuit = self.circuit
        if self.site.control.one_block_per_step:
            graph = circuit.graph(self.state.closed)
            roots = {circuit.block_of[name] for name in self.state.forming}
            for block in sorted(feeds.keys() - self.feeds.keys() - roots):
                if not any(neighbour in self.feeds for neighbour in graph[block]):
                    yield f"the block of bus.{block} comes up more than one block from what was live"
        for rule in self.site.precedence:
            late = matching(served - self.served, rule.first)
            early = matching(self.served & self.back_at.keys() & circuit.switchable, rule.then)
            if late and early:
                yield f"{min(early)} was picked up before {min(late)}, which has precedence"

    def _note_supply(self, feeds, served):
        returned = [n for n in self.circuit.named(*GENERATION) if self.circuit.block_of[n] not in self.feeds]
        self.back_at |= dict.fromkeys([*(served - self.served), *returned], self.number)
        self.dark_since |= dict.fromkeys(self.served - served, self.number)
        self.feeds, self.served = feeds, served

    def scale(self):
        """Cold load on what has come back, and no output from generation that has yet to reconnect."""
        scale = {}
        for name, number in self.back_at.items():
            back_min = (self.number - number) * self.step_min
            if name in self.curves:
                dark_min = (number - self.dark_since.get(name, -math.inf)) * self.step_min
                scale[name] = cold_factor(self.curves[name], back_min, dark_min)
            elif self.site.solar and name.partition(".")[0] in GENERATION:
                scale[name] = float(back_min * 60 >= self.site.solar.reconnect_s)
        return scale

    def outage_alone(self):
        """The reading of this state with its transfers taken off."""
        ties = self.circuit.switches - self.circuit.normally_closed
        state = dataclasses.replace(self.state, closed=self.state.closed - ties)
        return self.circuit.solve(state, self.scale(), self.controls)

    def _units(self):
        before = self.output
        self.output = self.reading.forming_kva | self.state.following
        islands = {}
        for name, kva in self.output.items():
            unit, source = self.circuit.units[name], self.feeds.get(self.circuit.block_of[name], [None])[0]
            yield from _output_limits(unit, kva, before.get(name), self.step_min)
            yield from self._stored_energy(unit, kva.real, islanded=source in self.state.forming)
            islands.setdefault(source, []).append(name)
        for name, set_point in self.state.forming.items():
            unit = self.circuit.units[name]
            low, high = unit.voltage_pu or self.site.limits.voltage_pu
            if not low - SLACK_PU <= set_point <= high + SLACK_PU:
                yield f"set-point of {name} is {set_point} pu, outside {low} to {high}"
            yield from _unbalance(unit, *self.reading.sequence_kva.get(name, (0, 0)))
            load = sum(self.output[member].real for member in islands.get(name, ()))
            spare = sum(self.circuit.units[member].p_kw[1] for member in islands.get(name, ())) - load
            if self.site.islands.reserve and spare < self.site.islands.reserve * load - SLACK_KW:
                yield f"reserve of the island of {name} is {spare:.1f} kW on {load:.1f} kW"

    def _stored_energy(self, unit, kw, islanded):
        if unit.energy_kwh is None:
            return
        used = self.used_kwh.get(unit.name, 0)
        self.used_kwh[unit.name] = used + drawn_kwh(unit, kw, self.step_min)
        minutes = max(self.site.islands.sustain_min if islanded else 0, self.step_min)
        need, left = (
            drawn_kwh(unit, kw - SLACK_KW, minutes),
            (unit.soc - unit.min_soc) * unit.energy_kwh - used,
        )
        if need > max(left, 0):
            yield f"stored energy of {unit.name}: {need:.2f} kWh needed for {minutes:g} min, {left:.2f} left"
        if (
            unit.soc * unit.energy_kwh - used - drawn_kwh(unit, kw + SLACK_KW, self.step_min)
            > unit.energy_kwh
        ):
            yield f"stored energy of {unit.name}: charged past full"


def _output_limits(unit, kva, before, step_min):
    """`before` is None in the unit's first step, when it starts from nothing and has no minimum yet."""
    rise = kva.real - (before or 0).real
    floor = min(unit.p_kw[0], 0) if before is None else unit.p_kw[0]
    for what, value, low, high in (
        ("output", kva.real, -math.inf, unit.p_kw[1]),
        ("minimum output", kva.real, floor, math.inf),
        ("reactive output", kva.imag, *unit.q_kvar),
        ("apparent power", abs(kva), 0, unit.kva or math.inf),
        ("ramp", abs(rise), 0, (unit.ramp_kw_per_min or math.inf) * step_min),
        ("load step", rise, -math.inf, unit.max_load_step * unit.p_kw[1]),
    ):
        if not low - SLACK_KW <= value <= high + SLACK_KW:
            yield f"{what} of {unit.name} is {value:.2f}, against {low if value < low else high:g}"


def _unbalance(unit, positive, negative):
    if unit.max_unbalance < 1 and negative > max(unit.max_unbalance * positive * (1 + SLACK_SHARE), IDLE_KVA):
        yield f"current unbalance of {unit.name} is {negative / positive:.4f}, above {unit.max_unbalance}"
