"""Flow through a switch that says open, or out of a substation that says dead."""

from collections.abc import Iterator, Set

from ssr.controller.demand.flows import Flows
from ssr.controller.state.context import State
from ssr.controller.state.telemetry import Reading
from ssr.formulation.feeder.ratings import ratings_a

NOISE_A, NOISE_SHARE = 2.0, 0.005
"""What a transducer may read with no current: so many amperes, or this share of its line's rating."""


class Contradictions:
    def __init__(self, state: State, flows: Flows) -> None:
        self._state, self._flows = state, flows
        self._ratings = ratings_a(state.feeder)
        network = state.feeder.network
        nodes = {name: network.branches[each.branch].nodes for name, each in state.feeder.switches.items()}
        nodes |= {source.name: source.nodes for source in network.sources}
        self._kv = {name: float(network.node_base_v[each[0]]) / 1e3 for name, each in nodes.items()}
        self.undecided = False
        """Whether a flow from before such a report has yet to be read again, and so deny it or not."""

    def follow(self) -> None:
        state, found = self._state, {}
        self.undecided = False
        metered = self._flows.devices
        for device in sorted(metered | state.feeder.substations.keys()) if metered else ():
            if (said := state.reading(device)) is None or said.value:
                continue
            for witness in self._witnesses(device, metered):
                if (flow := self._current(witness)) is None or witness in self._flows.stuck():
                    continue
                if flow.at >= said.since or (flow.standing and state.now >= said.since + state.moment_s):
                    says = "open" if device in state.feeder.switches else "dead"
                    carrier = "it" if witness == device else witness
                    found[device] = f"{device} says that it is {says}, but {carrier} carries load"
                else:
                    self.undecided = True
        state.builder.contradict(found)

    def _witnesses(self, device: str, metered: Set[str]) -> Iterator[str]:
        """The device itself, and for a substation the first meter on each feeder that has no other source."""
        state, grid, status = self._state, self._state.grid, self._state.status
        if device in metered:
            yield device
        if device in state.feeder.substations:
            tree = grid.tree({device: state.feeder.substations[device]}, status.closed)
            if all(status.energised.get(block, device) == device for block in tree.leaves):
                meters = (tree.enters.keys() & metered) - {device}
                yield from (name for name in sorted(meters) if meters.isdisjoint(tree.above(name)))

    def _current(self, device: str) -> Reading | None:
        """The reading that shows load there, if one does."""
        noise_a = max(NOISE_A, NOISE_SHARE * self._ratings.get(device, 0.0))
        if amps := self._state.telemetry.reading(device, "amps"):
            return amps if max(map(abs, amps.value)) > noise_a else None
        kw = self._state.telemetry.reading(device, "kw")
        return kw if kw and abs(sum(kw.value)) > 3 * self._kv[device] * noise_a else None
