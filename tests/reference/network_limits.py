"""The auditor's rules on voltages and ratings, where the model breaks some before any plan does.

A limit that the healthy feeder breaks, or the outage alone, may stay broken. It may get a little worse too,
unless it carries load that it does not carry normally.
"""

from functools import cached_property

import networkx as nx

SLACK_PU = 1e-4
SLACK_SHARE = 5e-4
REGULATED_PU = 1e-3
"""Where regulators may stop anywhere in their bands, "no worse" is taken to within this."""
SAME_SHARE = 1e-3
WORSE_PU, WORSE_SHARE = 0.01, 0.05


class NetworkLimits:
    def __init__(self, circuit, state, outage_alone):
        """`outage_alone` gives the reading of the state before the step, without its transfers."""
        self.circuit, self.state, self._outage_alone = circuit, state, outage_alone
        self._feeds = circuit.feeds(state)

    def broken(self, reading):
        voltages = (self._voltage(name, value) for name, value in reading.voltage_pu.items())
        ratings = (self._rating(name, amps) for name, amps in reading.amps.items())
        for found in ([*filter(None, voltages)], [*filter(None, ratings)]):
            if found:
                yield max(found)[1] + (f" (and {len(found) - 1} more)" if len(found) > 1 else "")

    def _before(self):
        yield self.circuit.healthy
        if self._alone:
            yield self._alone

    @cached_property
    def _alone(self):
        return self._outage_alone()

    def _voltage(self, name, value):
        circuit, bus = self.circuit, self.circuit.probes[name][0]
        low, high = least, most = circuit.site.limits.voltage_pu
        if low <= value <= high:
            return None
        band = REGULATED_PU * any(name.startswith("regcontrol.") for name in circuit.controlled)
        for before in self._before() if self._feeds[circuit.block[bus]][0] in circuit.substations else ():
            was = before.voltage_pu.get(name, least)
            if was < least:
                low = min(low, was - (band if self._transfers(bus) else WORSE_PU))
            if was > most:
                high = max(high, was + WORSE_PU)
            if low <= value <= high:
                return None
        excess = max(low - value, value - high)
        return excess > SLACK_PU and (
            excess,
            f"voltage at {name} is {value:.4f} pu, outside {low:.4f} to {high:.4f}",
        )

    def _rating(self, name, amps):
        limit = rating = self.circuit.rating_a[name]
        if amps <= rating * (1 + SLACK_SHARE):
            return None
        fed = max(self.circuit.elements[name].buses, key=lambda bus: self._depth.get(bus, 0))
        for before in self._before():
            if (was := before.amps.get(name, 0)) > rating:
                limit = max(limit, was * (1 + (SAME_SHARE if self._transfers(fed) else WORSE_SHARE)))
            if amps <= limit * (1 + SLACK_SHARE):
                return None
        return amps / limit, f"rating of {name}: {amps:.2f} A, above {limit:.2f}"

    def _transfers(self, bus):
        """Whether anything is fed through this bus that normally is not."""
        normal = self.circuit.normal_supply
        if bus not in normal or [*self._supply.pred[bus]] != [*normal.pred[bus]]:
            return True
        return not nx.descendants(self._supply, bus) <= nx.descendants(normal, bus)

    @cached_property
    def _supply(self):
        return self.circuit.supply(self.state)

    @cached_property
    def _depth(self):
        return nx.single_source_shortest_path_length(self._supply, "")
