"""Fault indicators: which are news, and what each says of a fault behind it."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace

from ssr.controller.state.context import State
from ssr.controller.state.persistent import Indications, Opening, without
from ssr.controller.state.topology import Tree

ROTATING = ("generator.", "indmach012.")
"""The model's classes that feed a fault with several times their rating, as an inverter cannot."""


class Indicators:
    def __init__(self, state: State) -> None:
        self._state, self._memory, self._telemetry = state, state.memory, state.telemetry
        self._was_out: set[str] = set()
        shunts = state.feeder.network.shunts
        self._machines = state.grid.blocks(shunt.name for shunt in shunts if shunt.name.startswith(ROTATING))

    def hear(self, switch: str) -> None:
        memory, telemetry = self._memory, self._telemetry
        reading = telemetry.reading(switch, "fault_seen")
        if reading is None or not reading.value:
            self._was_out.update([switch] if reading else ())
            if switch in memory.spent and self._state.reading(switch) and self._has_reset(switch):
                memory.spent -= {switch}
        elif switch not in memory.spent and (switch not in memory.lit or switch in self._was_out):
            self._was_out.discard(switch)
            memory.lit = {**memory.lit, switch: reading.since}

    def lit_before_a_gap(self) -> set[str]:
        """Those that were lit already when we lost sight of them."""
        readings = ((name, self._telemetry.reading(name, "fault_seen")) for name in self._memory.lit)
        return {
            name for name, each in readings if each and each.value and each.since > self._memory.lit[name]
        }

    def spend(self, switches: Set[str]) -> None:
        """Their disturbance is over. Those that are still lit say nothing of the next."""
        self._memory.lit = without(self._memory.lit, *switches)
        self._memory.spent |= {switch for switch in switches if not self._has_reset(switch)}

    def _has_reset(self, switch: str) -> bool:
        return self._telemetry.has(switch, "fault_seen") and not self._telemetry.last(switch, "fault_seen")

    def points_back(self, tree: Tree, switch: str) -> bool | None:
        """Whether the fault current ran towards the source. None if the indicator does not say."""
        direction = self._telemetry.value(switch, "fault_direction")
        if direction is None or switch not in tree.enters:
            return None
        return bool(direction == "forward") != (self._state.grid.ends(switch)[1] == tree.enters[switch])

    def read(self, tree: Tree, head: str, since: float, lit: Set[str], looped: Set[int]) -> Indications:
        """Of a trip at `since`, with which these lit. The blocks in `looped` had a second feed."""
        state, status = self._state, self._state.status
        engines = [name for name, unit in state.feeder.units.items() if unit.spec.kind == "engine"]
        first_start = self._memory.settled_at is None
        running = (
            name for name in engines if first_start or name in {*self._memory.running, *status.unknown}
        )
        machines = self._machines | state.grid.blocks(name for name in running if name != head)
        fed = [feed for feed, block in tree.enters.items() if block in machines or block in looped]
        names = state.feeder.blocks
        said = Indications(
            enters={feed: names[block].name for feed, block in tree.enters.items()},
            leaves={names[block].name: switches for block, switches in tree.leaves.items()},
            generation=frozenset(fed).union(*map(tree.above, fed)) - {head},
        )
        return self._with_lit(self._with_denials(said, tree.enters, since), tree, lit)

    def read_again(self, opening: Opening, tree: Tree, lit: Mapping[str, float]) -> Indications:
        """With the word of those that were silent, and of those that have lit late."""
        assert opening.indications
        said = self._with_denials(opening.indications, opening.indications.silent, opening.ts)
        for switch, since in lit.items():
            # If this one was slow, so may be those behind it. Each must deny the fault again.
            behind = said.clear.intersection(tree.feeds_from(switch)) - {switch}
            said = self._with_denials(said, behind, since)
        # Indicators reset with time. After a long gap, a denial counts only while another is still lit.
        if not any(self._telemetry.value(switch, "fault_seen") for switch in (*said.seen, *lit)):
            by = opening.ts + self._state.control.stale_after
            news = said.clear - opening.indications.clear
            late = {s for s in news if (each := self._telemetry.reading(s, "fault_seen")) and each.since > by}
            said = replace(said, clear=said.clear - late)
        return self._with_lit(said, tree, lit.keys())

    def _with_denials(self, said: Indications, switches: Iterable[str], since: float) -> Indications:
        clear, silent = set(said.clear), set(said.silent)
        for switch in switches:
            clear.discard(switch)
            silent.discard(switch)
            reading = self._telemetry.reading(switch, "fault_seen")
            if reading and not reading.value:
                (clear if reading.standing or reading.at >= since else silent).add(switch)
        return replace(said, clear=frozenset(clear), silent=frozenset(silent))

    def _with_lit(self, said: Indications, tree: Tree, lit: Set[str]) -> Indications:
        """A generator lights those between it and the fault too. With no direction they count as missing."""
        back = {switch for switch in lit if self.points_back(tree, switch)}
        denied = said.clear - lit
        unsure = {
            switch
            for switch in lit & said.generation
            if self.points_back(tree, switch) is None and denied.isdisjoint(tree.above(switch))
        }
        return replace(
            said, seen=said.seen | (lit - back - unsure), clear=denied | back, silent=said.silent - lit
        )
