"""Seeded small feeders, each written as an OpenDSS model and a site file, with faults to plan for."""

import json
import math
import random
from dataclasses import dataclass, field
from pathlib import Path

KV = 4.16
OHMS_PER_KM = "r1=0.19 x1=0.39 r0=0.48 x0=1.2 c1=10 c0=5 units=km"
LOAD_MODELS = ("1", "1", "2", "5", "8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]")


@dataclass(frozen=True)
class Case:
    site: Path
    faults: tuple
    start: str

    def __str__(self):
        return " ".join([str(self.site), f"--start {self.start}", *(f"--fault {f}" for f in self.faults)])


@dataclass
class Bus:
    name: str
    block: int
    phases: tuple
    parent: "Bus | None" = None
    kva: dict = field(default_factory=lambda: dict.fromkeys((1, 2, 3), 0.0))
    """By phase: the demand here and beyond."""

    def at(self, phases=None):
        return ".".join([self.name, *map(str, phases or self.phases)])


def write_site(path, site):
    """Write a dict of values, tables and lists of tables as TOML."""
    head, tables = [], []
    for key, value in site.items():
        if not isinstance(value, dict | list):
            head.append(f"{key} = {json.dumps(value)}")
            continue
        for table in [value] if isinstance(value, dict) else value:
            tables.append(f"\n[{key}]" if isinstance(value, dict) else f"\n[[{key}]]")
            tables += [f"{name} = {json.dumps(entry)}" for name, entry in table.items()]
    path.write_text("\n".join([*head, *tables, ""]))
    return path


class Sketch:
    """A radial feeder with ties. Block 0 is the substation's bus alone."""

    def __init__(self, rng, blocks, most_buses):
        self.rng, self.buses = rng, [Bus("sub", 0, (1, 2, 3))]
        self.shunts, self.loads, self.switches, self.remote_taps, self.total_kw = [], [], [], [], 0
        for block in range(1, blocks):
            for number in range(rng.randint(1, most_buses)):
                parent = self.buses[-1] if number else rng.choice([self.buses[0], *self.buses[-4:]])
                phases = parent.phases
                if block > 1 and rng.random() < 0.2:
                    phases = tuple(sorted(rng.sample(phases, rng.randint(1, min(2, len(phases))))))
                self.buses.append(Bus(f"b{block}{'xyz'[number]}", block, phases, parent))

    def add_load(self, bus):
        rng = self.rng
        count = rng.choice([n for n in (1, 1, 2, 3, 3, 3) if n <= len(bus.phases)])
        phases = sorted(rng.sample(bus.phases, count))
        delta = count == 2 or (count == 3 and rng.random() < 0.3)
        kw = rng.randrange(15, 70) * count
        kvar = round(kw * rng.uniform(0.2, 0.6))
        name = f"load.{bus.name}{len(self.loads)}"
        self.shunts.append(
            f"new {name} bus1={bus.at(phases)} phases={3 if count == 3 else 1} kv={KV if count > 1 else 2.4}"
            f" conn={'delta' if delta else 'wye'} kw={kw} kvar={kvar} model={rng.choice(LOAD_MODELS)}"
            " vminpu=0.8 vmaxpu=1.2"
        )
        self.loads.append(name)
        self.total_kw += kw
        while bus:
            for phase in phases:
                bus.kva[phase] += math.hypot(kw, kvar) / count
            bus = bus.parent

    def add_capacitor(self, bus):
        phases = bus.phases if len(bus.phases) == 3 else bus.phases[:1]
        self.shunts.append(
            f"new capacitor.{bus.name} bus1={bus.at(phases)} phases={len(phases)}"
            f" kv={KV if len(phases) == 3 else 2.4} kvar={self.rng.choice((20, 40)) * len(phases)}"
        )
        return f"capacitor.{bus.name}"

    def _line(self, name, one, other, phases, km, amps):
        return (
            f"new line.{name} bus1={one.at(phases)} bus2={other.at(phases)} phases={len(phases)}"
            f" {OHMS_PER_KM} length={km:.3f} normamps={amps:.0f} emergamps={amps:.0f}"
        )

    def _regulator(self, bus):
        rng, kind = self.rng, self.rng.choice(("fixed", "fixed", "automatic", "remote"))
        for phase in bus.phases:
            name = f"{bus.name}{phase}"
            yield (
                f"new transformer.{name} phases=1 buses=[{bus.parent.at([phase])} {bus.at([phase])}]"
                " kvs=[2.4 2.4] kvas=[2000 2000] xhl=0.1 %loadloss=0.01"
                f" taps=[1 {1 + rng.randint(0, 3) / 160}]"
            )
            if kind == "automatic":
                yield f"new regcontrol.{name} transformer={name} winding=2 vreg=122 band=2 ptratio=20"
            if kind == "remote":
                self.remote_taps.append(f"transformer.{name}")

    def _lengths(self):
        """Scaled so that the healthy feeder drops 2 to 6 %, which leaves a transfer little room."""
        km, drop = {}, {"sub": 0}
        for bus in self.buses[1:]:
            km[bus.name] = self.rng.uniform(0.3, 1.5)
            ohms = 0.35 if len(bus.phases) == 3 else 0.55
            drop[bus.name] = drop[bus.parent.name] + km[bus.name] * ohms * max(bus.kva.values()) / 5760
        stretch = self.rng.uniform(0.02, 0.06) / max(drop.values())
        return {name: length * stretch for name, length in km.items()}

    def branches(self, ties, regulators):
        rng, km = self.rng, self._lengths()
        for bus in self.buses[1:]:
            inside = bus.block == bus.parent.block
            if inside and regulators and rng.random() < 0.2:
                yield from self._regulator(bus)
                continue
            amps = 600 if rng.random() < 0.7 else max(bus.kva.values()) / 2.4 * rng.uniform(1.15, 1.8) + 5
            yield self._line(bus.name, bus.parent, bus, bus.phases, km[bus.name], amps)
            self.switches += [] if inside else [f"line.{bus.name}"]
        for number in range(ties):
            one, other = rng.sample(self.buses, 2) if number else (self.buses[0], self.buses[-1])
            phases = sorted(set(one.phases) & set(other.phases))
            if phases and one.block != other.block:
                amps = rng.choice((600, rng.uniform(0.15, 0.6) * self.total_kw / 7.2 + 5))
                yield self._line(f"tie{number}", one, other, phases, rng.choice([*km.values()]) * 2, amps)
                yield f"open line.tie{number} 1"
                self.switches.append(f"line.tie{number}")

    def unit(self, name, black_start, sizes=(0.2, 0.8)):
        rng = self.rng
        kw = round(self.total_kw * rng.uniform(*sizes))
        return {
            "name": name,
            "bus": rng.choice([bus.name for bus in self.buses[1:] if len(bus.phases) == 3]),
            "black_start": black_start,
            "p_kw": [round(kw * rng.choice((0, 0.1, 0.2))), kw],
            "q_kvar": [-round(kw * 0.5), round(kw * rng.uniform(0.35, 0.8))],
            "ramp_kw_per_min": round(kw * rng.uniform(0.3, 1.2)),
            "max_unbalance": rng.choice((0.2, 0.35, 1.0, 1.0)),
            "max_load_step": rng.choice((0.5, 0.8, 1.0)),
            "max_overload": 100,  # in the paper, and so in the oracle, pickup and dispatch are one instant
        } | ({"kva": round(kw * 1.05)} if rng.random() < 0.3 else {})

    def write(self, folder, name, branches, switchable, site):
        model = [
            f"new circuit.{name} bus1=sub basekv={KV} pu={self.rng.choice((1.0, 1.02))}",
            "~ r1=0 x1=1e-4 r0=0 x0=1e-4",
            *branches,
            *self.shunts,
            f"set voltagebases=[{KV}]",
            "calcvoltagebases\n",
        ]
        (folder / f"{name}.dss").write_text("\n".join(model))
        feeder = {
            "model": f"{name}.dss",
            "switches": self.switches,
            "switchable_loads": switchable,
            "remote_taps": self.remote_taps,
        }
        return write_site(folder / f"{name}.toml", {"version": 1, "name": name, "feeder": feeder} | site)


def _with_cold_load(rng, site):
    curve = rng.choice(({}, {"hold_min": 1, "decay_min": 2}, {"hold_min": 1.5}, {"decay_min": 1}))
    site["cold_load"] = {"factor": rng.choice((1.5, 2.0))} | curve


def _with_storage(rng, site):
    site["islands"] = {"sustain_min": rng.choice((5, 30))}
    for unit in site["generator"][:2]:
        kwh = round(unit["p_kw"][1] * site["islands"]["sustain_min"] / 60 * rng.uniform(0.7, 2), 1)
        unit |= {"energy_kwh": kwh, "soc": 0.9, "min_soc": 0.2}
        if rng.random() < 0.7:
            unit |= {"kind": "storage", "p_kw": [-unit["p_kw"][1], unit["p_kw"][1]], "efficiency": 0.95}


def _with_extras(rng, sketch, site, switchable):
    """What the oracle cannot model, so that only the auditor judges it. Returns devices that have failed."""
    units, loads = site["generator"], [name for name in switchable if name in sketch.loads]
    site["control"] |= {"step_s": rng.choice((20, 60, 60, 300)), "horizon": rng.choice((1, 2, 3, 5))}
    if len(loads) > 1 and rng.random() < 0.5:
        first, *then = rng.sample(loads, rng.randint(2, len(loads)))
        site["precedence"] = [{"first": [first], "then": then}]
    if rng.random() < 0.3:
        site.setdefault("islands", {})["reserve"] = rng.choice((0.1, 0.3))
    for unit in units:
        unit["max_overload"] = 0.1
        if rng.random() < 0.3:
            unit["start_s"] = rng.choice((0.5, 1, 2.5)) * site["control"]["step_s"]
    if rng.random() < 0.4:
        bus = rng.choice([bus.name for bus in sketch.buses[1:] if len(bus.phases) == 3])
        kw = round(sketch.total_kw * rng.uniform(0.05, 0.3))
        sketch.shunts.append(f"new pvsystem.roof bus1={bus} kv={KV} kva={kw * 1.1:.0f} pmpp={kw}")
        site["solar"] = {"reconnect_s": rng.choice((0, 120, 300))}
    return [name for name in (*loads, *(unit["name"] for unit in units[1:])) if rng.random() < 0.05]


def small_feeder(folder, seed, *, cold_load=False, storage=False, extras=False):
    """3 to 12 blocks. About half lose their substation, and live on their units."""
    rng = random.Random(seed)
    blocks = rng.randint(3, 12)
    sketch = Sketch(rng, blocks, most_buses=2)
    for bus in sketch.buses[1:]:
        for _ in range(2 if blocks < 6 else 1):
            sketch.add_load(bus)
    shunts = [*sketch.loads, *(sketch.add_capacitor(bus) for bus in sketch.buses[1:] if rng.random() < 0.15)]
    branches = list(sketch.branches(ties=rng.randint(1, 4), regulators=True))
    islanded, share = rng.random() < 0.5, rng.choice((0.5, 0.8, 1, 1))
    units = [
        sketch.unit(f"g{n}", black_start=(islanded and n == 0) or rng.random() < 0.4)
        for n in range(rng.randint(islanded or storage, 3))
    ]
    site = {
        "limits": {"voltage_pu": [rng.choice((0.95, 0.95, 0.97)), 1.05]},
        "control": {"step_s": 60, "horizon": rng.choice((3, 3, 4)), "one_block_per_step": rng.random() < 0.5},
        "generator": units,
        "priority": [
            {"loads": [n], "weight": rng.choice((2, 10))} for n in sketch.loads if rng.random() < 0.1
        ],
    }
    switchable = [name for name in shunts if rng.random() < share]
    inner = [f"bus.{bus.name}" for bus in sketch.buses[1:]] + sketch.switches[: blocks - 1]
    faults = ["bus.sub"] * islanded + rng.sample(inner, rng.choice((0, 0, 1) if islanded else (1, 1, 2)))
    start = rng.choice(("normal", "blackout"))
    if cold_load:
        _with_cold_load(rng, site)
    if storage:
        _with_storage(rng, site)
    if extras:
        faults += _with_extras(rng, sketch, site, switchable)
    name = f"small{seed}" + "c" * cold_load + "s" * storage + "x" * extras
    return Case(sketch.write(folder, name, branches, switchable, site), tuple(faults), start)


def tiny_feeder(folder, seed, *, cold_load=False, storage=False):
    """3 or 4 blocks, four loads and one source at a fixed voltage, so that every choice is on or off."""
    rng = random.Random(seed)
    sketch = Sketch(rng, rng.randint(3, 4), most_buses=1)
    for number in range(4):
        sketch.add_load(sketch.buses[1 + number % (len(sketch.buses) - 1)])
    branches = list(sketch.branches(ties=2, regulators=False))
    islanded = storage or rng.random() < 0.6
    site = {
        "control": {"step_s": 60, "horizon": 3, "one_block_per_step": rng.random() < 0.5},
        "generator": [sketch.unit("g0", True, (0.6, 1.4)) | {"voltage_pu": [1.0, 1.0]}] * islanded,
    }
    switchable = rng.sample(sketch.loads, rng.randint(3, 4))
    faults = ["bus.sub"] if islanded else rng.choice(([], [f"bus.{sketch.buses[1].name}"]))
    if cold_load:
        _with_cold_load(rng, site)
    if storage:
        _with_storage(rng, site)
    name = f"tiny{seed}" + "c" * cold_load + "s" * storage
    return Case(sketch.write(folder, name, branches, switchable, site), tuple(faults), "blackout")
