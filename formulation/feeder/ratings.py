"""The current that a switch or a substation may carry, against which its measured current is shown."""

import math

from ssr.formulation.feeder.feeder import Feeder


def ratings_a(feeder: Feeder) -> dict[str, float]:
    """The emergency rating, by phase, of each switch and substation that has one.

    A substation's is that of all that normally leaves its bus, such as its transformers together.
    """
    network = feeder.network
    found = {name: float(network.branches[s.branch].rating_a.min()) for name, s in feeder.switches.items()}
    for source in network.sources:
        if source.name in feeder.substations:
            found[source.name] = sum(
                float(branch.rating_a[branch.nodes == source.nodes[0]].sum())
                for branch in network.branches
                if branch.closed and source.bus in branch.buses and len(set(branch.buses)) > 1
            )
    return {name: amps for name, amps in found.items() if 0 < amps < math.inf}
