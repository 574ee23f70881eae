"""Bind a site file's names to a network's elements, reporting every mismatch at once."""

import fnmatch
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.site import Generator, Site
from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.feeder.blocks import find_blocks, phase_nodes
from ssr.formulation.feeder.feeder import Feeder, Switch, Unit
from ssr.formulation.feeder.inventory import Inventory
from ssr.formulation.feeder.network import Network, Relay

_MOST_HINTS = 10


def bind(site: Site, network: Network, inventory: Inventory) -> Feeder:
    binder = _Binder(site, network, inventory)
    feeder = binder.feeder()
    if binder.problems:
        raise InputError(*(f"{site.origin}: {problem}" for problem in binder.problems))
    return feeder


def resolve_faults(feeder: Feeder, names: Iterable[str]) -> frozenset[str]:
    faults = [name.strip().lower() for name in names]
    if unknown := [name for name in faults if name not in feeder.block_of]:
        raise InputError(
            *(
                f"{feeder.site.origin}: cannot fault '{name}': there is no such element, bus or generator"
                + hint(name, feeder.block_of)
                for name in unknown
            )
        )
    return frozenset(faults)


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """A name matches itself, even if it has a glob's brackets in it."""
    if pattern in names:
        return [pattern]
    return fnmatch.filter(names, pattern) if re.search(r"[*?[]", pattern) else []


class _Binder:
    def __init__(self, site: Site, network: Network, inventory: Inventory) -> None:
        self._site, self._network, self._inventory = site, network, inventory
        self._buses = {name: index for index, name in enumerate(network.buses)}
        self._branches = {branch.name: index for index, branch in enumerate(network.branches)}
        self._lines = {name: index for name, index in self._branches.items() if name.startswith("line.")}
        self._shunts = {shunt.name: index for index, shunt in enumerate(network.shunts)}
        self._loads = {
            name: index for name, index in self._shunts.items() if network.shunts[index].kind == "load"
        }
        self._sources = {source.name: source.bus for source in network.sources}
        self._elements = {*self._branches, *self._shunts, *inventory.controls, *inventory.machines}
        self.problems: list[str] = []

    def feeder(self) -> Feeder:
        site, network = self._site, self._network
        substations = self._substations()
        manual = self._select("feeder.manual_switches", site.feeder.manual_switches, self._lines, "a line")
        switched = sorted({*self._remote_switches(), *manual.values()})
        blocks, bus_block, switches = find_blocks(network, switched, list(substations.values()))
        switches = self._with_duties(switches, manual)
        units, switchable = self._units(bus_block), self._switchable()
        regulators = {regulator.name: index for index, regulator in enumerate(network.regulators)}
        taps = self._select(
            "feeder.remote_taps", site.feeder.remote_taps, regulators, "a transformer with taps"
        )
        self._check_topics([*switches, *switchable, *substations, *taps])
        return Feeder(
            site=site,
            network=network,
            blocks=blocks,
            bus_block=bus_block,
            switches=switches,
            substations={name: int(bus_block[bus]) for name, bus in substations.items()},
            units=units,
            shunts=self._shunts,
            switchable=frozenset(switchable),
            remote_taps=taps,
            block_of=self._block_of(bus_block, units),
            weights=self._weights(),
            cold_group=self._cold_groups(),
            precedence=self._precedence(),
            relays=self._relays(),
        )

    def _select(
        self, key: str, patterns: Sequence[str], among: Mapping[str, int], what: str
    ) -> dict[str, int]:
        """What the patterns match, in the model's order."""
        chosen = set()
        for pattern in patterns:
            found = matching(pattern, among)
            chosen.update(found)
            if found:
                continue
            if (target := self._inventory.controls.get(pattern)) in among:
                self.problems.append(f"{key}: {pattern} is a control; name what it acts on, {target}")
            elif pattern in self._elements:
                self.problems.append(f"{key}: {pattern} is not {what}")
            else:
                self.problems.append(
                    f"{key}: '{pattern}' matches nothing that is {what}{self._hint(pattern, among)}"
                )
        return {name: value for name, value in among.items() if name in chosen}

    def _hint(self, name: str, known: Iterable[str]) -> str:
        """Each searches the whole model, and a site meant for another model has hundreds of errors."""
        return hint(name, known) if len(self.problems) < _MOST_HINTS else ""

    def _substations(self) -> dict[str, int]:
        tied = {unit.element for unit in self._site.generator}
        grid = {name: bus for name, bus in self._sources.items() if name not in tied}
        if self._site.feeder.substations is None:
            return grid
        what = "an enabled Vsource, other than a generator's element"
        return self._select("feeder.substations", self._site.feeder.substations, grid, what)

    def _remote_switches(self) -> list[int]:
        if self._site.feeder.switches is None:
            return [self._branches[name] for name in self._inventory.switches]
        patterns = self._site.feeder.switches
        return list(self._select("feeder.switches", patterns, self._lines, "a line").values())

    def _with_duties(self, switches: Mapping[str, Switch], manual: Collection[str]) -> dict[str, Switch]:
        """A line that is listed as manual is manual, whatever `feeder.switches` or the model calls it."""
        dead_break = self._select(
            "feeder.dead_break_switches",
            self._site.feeder.dead_break_switches,
            {name: switch.branch for name, switch in switches.items()},
            "a switch of this site (see feeder.switches)",
        )
        return {
            name: replace(switch, manual=name in manual, dead_break=name in dead_break)
            for name, switch in switches.items()
        }

    def _relays(self) -> tuple[Relay, ...]:
        """An entry replaces the model's relays on its line, and any earlier entry."""
        relays = {}
        for number, entry in enumerate(self._site.relay, start=1):
            lines = self._select(f"relay[{number}].switch", [entry.switch], self._lines, "a line")
            for name, branch in lines.items():
                relays[branch] = Relay(name, branch, branch, 0, entry.pickup_a, entry.ground_pickup_a)
        return (*(relay for relay in self._network.relays if relay.branch not in relays), *relays.values())

    def _switchable(self) -> list[str]:
        shunts = self._network.shunts
        among = {
            name: index for name, index in self._shunts.items() if shunts[index].kind in ("load", "capacitor")
        }
        patterns = self._site.feeder.switchable_loads
        return list(self._select("feeder.switchable_loads", patterns, among, "a load or a shunt capacitor"))

    def _check_topics(self, devices: Iterable[str]) -> None:
        for name in devices:
            if not name.isprintable():
                self.problems.append(
                    f"{name!r}: a remote device's name goes in MQTT topics, so it must be printable; "
                    "rename it in the model, or leave it out of [feeder]"
                )

    def _units(self, bus_block: Ints) -> dict[str, Unit]:
        specs, network = self._site.generator, self._network
        for key, values in (("name", [s.name for s in specs]), ("element", [s.element for s in specs])):
            for value, count in Counter(filter(None, values)).items():
                if count > 1:
                    self.problems.append(f"generator: {count} have the {key} '{value}'")
        phases, units = phase_nodes(network), {}
        for spec in specs:
            if spec.name.startswith("bus.") or (spec.name in self._elements and spec.name != spec.element):
                self.problems.append(f"generator[{spec.name}].name: is also the name of a bus or element")
            if (place := self._place(spec)) is None:
                continue
            bus, numbers = place
            nodes = phases[network.node_bus[phases] == bus]
            # Some models draw an open tie's far side as nodes 4 to 6 of the same bus.
            wanted = np.isin(network.node_phase[nodes], numbers or (1, 2, 3))
            nodes = nodes[wanted] if numbers or wanted.any() else nodes[:3]
            if self._can_connect(nodes, numbers):
                units[spec.name] = Unit(
                    spec, bus, int(bus_block[bus]), nodes[np.argsort(network.node_phase[nodes])]
                )
            else:
                self.problems.append(
                    f"generator[{spec.name}]: bus {network.buses[bus]} lacks the phases for it"
                )
        return units

    def _can_connect(self, nodes: Ints, numbers: tuple[int, ...]) -> bool:
        """One conductor is enough only where the earth is the other."""
        probes = self._network.probes
        earthed = np.isin(nodes, probes.plus[probes.minus < 0]).all()
        return len(nodes) >= max(len(numbers), 1 if earthed else 2)

    def _place(self, spec: Generator) -> tuple[int, tuple[int, ...]] | None:
        """Its bus, and its node numbers where `bus = "13.1.2"` or its element gives them."""
        key, machines = f"generator[{spec.name}]", self._inventory.machines
        bus, *suffix = (spec.bus or "").split(".")
        if not all(number.isdecimal() for number in suffix):
            bus, suffix = spec.bus or "", []
        numbers = tuple({int(number) for number in suffix} - {0})
        if spec.element is not None:
            if (machine := machines.get(spec.element)) is None:
                self.problems.append(
                    f"{key}.element: the model has no Generator, PVSystem, Storage or Vsource "
                    f"'{spec.element}'{hint(spec.element, machines)}"
                )
                return None
            if bus and bus != machine.bus:
                self.problems.append(f"{key}.bus: is '{bus}', but {spec.element} is on bus '{machine.bus}'")
            bus, numbers = machine.bus, machine.phases
        if bus not in self._buses:
            self.problems.append(f"{key}.bus: the model has no bus '{bus}'{hint(bus, self._buses)}")
            return None
        return self._buses[bus], numbers

    def _block_of(self, bus_block: Ints, units: Mapping[str, Unit]) -> dict[str, int]:
        network, inventory, blocks = self._network, self._inventory, bus_block.tolist()
        bus_of = {f"bus.{name}": index for name, index in self._buses.items()}
        bus_of |= {name: self._buses[m.bus] for name, m in inventory.machines.items() if m.bus in self._buses}
        bus_of |= {branch.name: branch.buses[-1] for branch in network.branches}
        bus_of |= {shunt.name: shunt.bus for shunt in network.shunts}
        bus_of |= {name: bus_of[target] for name, target in inventory.controls.items() if target in bus_of}
        bus_of |= {name: unit.bus for name, unit in units.items()}
        return {name: blocks[bus] for name, bus in bus_of.items()}

    def _select_loads(self, key: str, patterns: Sequence[str]) -> list[int]:
        return list(self._select(key, patterns, self._loads, "a load").values())

    def _weights(self) -> Floats:
        weights = np.zeros(len(self._shunts))
        weights[list(self._loads.values())] = 1.0
        for number, priority in enumerate(self._site.priority, start=1):
            weights[self._select_loads(f"priority[{number}].loads", priority.loads)] = priority.weight
        return weights

    def _cold_groups(self) -> Ints:
        groups = np.full(len(self._shunts), -1, dtype=np.int64)
        for index, group in enumerate(self._site.cold_load.group if self._site.cold_load else ()):
            groups[self._select_loads(f"cold_load.group[{index + 1}].loads", group.loads)] = index
        return groups

    def _precedence(self) -> tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]:
        rules = []
        for number, rule in enumerate(self._site.precedence, start=1):
            first = self._select_loads(f"precedence[{number}].first", rule.first)
            then = self._select_loads(f"precedence[{number}].then", rule.then)
            # `then = ["load.*"]` means all the others.
            rules.append((tuple(first), tuple(sorted(set(then) - set(first)))))
        return tuple(rules)
