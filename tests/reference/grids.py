"""Seeded grid-fed networks of three feeders with ties, and their best restoration by brute force."""

import random
from itertools import combinations

from tests.reference.circuit import State
from tests.reference.feeders import Case, write_site
from tests.reference.network_limits import NetworkLimits
from tests.reference.replay import Replay

KV = 12.47
AMPS_PER_KW = 1 / (KV * 3**0.5 * 0.95)
WIRE = "r1=0.19 x1=0.39 r0=0.48 x0=1.2 c1=10 c0=5 units=km"


def three_feeders(folder, seed, *, flawed=False, solar=False, **tables):
    """Every line of a feeder is a switch, with little room to spare. The fault is near a feeder's head.

    A `flawed` model breaks ratings and voltage limits when healthy, as a utility's planning model does.
    Of the others, odd seeds tie the faulted feeder only to a full one, which has a tie to a roomy one.
    """
    rng, model, chain = random.Random(seed), [], seed % 2 and not flawed
    parents = {}
    for feeder in "abc":
        for number in range(1, rng.randint(3, 4) + 1):
            above = number - 1 if number < 3 or rng.random() < 0.75 else number - 2
            parents[f"{feeder}{number}"] = f"{feeder}{above}" if above else "sub"
    kw = {bus: rng.randrange(200, 1300, 10) for bus in parents}
    beyond = dict(kw)
    for bus in reversed(parents):
        beyond[parents[bus]] = beyond.get(parents[bus], 0) + beyond[bus]
    for bus, parent in parents.items():
        room = rng.uniform(0.85, 1) if flawed and rng.random() < 0.15 else rng.uniform(1.2, 2.2)
        room = {"b": rng.uniform(1.15, 1.5), "c": rng.uniform(1.6, 2.4)}.get(bus[0], room) if chain else room
        amps = AMPS_PER_KW * room * (beyond[bus] if room < 1 else beyond[f"{bus[0]}1"])
        model.append(_line(bus, parent, bus, rng.uniform(0.5, 3.5), amps))
        model.append(
            f"new load.{bus} bus1={bus} kv={KV} kw={kw[bus]} pf=0.95 model={rng.choice((1, 1, 2, 5))}"
        )
        model += _extras(rng, bus, flawed, solar)
    pairs = ["ab", "bc", "bc", "ab"] if chain else [*combinations("abc", 2), rng.sample("abc", 2)]
    for one, other in pairs[: rng.randint(3, 4)]:
        ends = [rng.choice([bus for bus in parents if bus[0] == end][1:]) for end in (one, other)]
        name = f"t{len(model)}"
        model += [_line(name, *ends, rng.uniform(0.2, 2), rng.uniform(80, 300)), f"open line.s_{name} 1"]
    source = f"new circuit.grid bus1=sub basekv={KV} pu={rng.uniform(1.02, 1.045):.4f} mvasc3=200 mvasc1=200"
    ending = [f"set voltagebases=[{KV} 0.48]", "calcvoltagebases", ""]
    (folder / f"grid{seed}.dss").write_text("\n".join([source, *model, *ending]))
    site = {"version": 1, "name": "grid", "feeder": {"model": f"grid{seed}.dss", "switches": ["line.s_*"]}}
    fault = f"bus.{'a' if chain else rng.choice('abc')}{rng.choice((1, 1, 2))}"
    return Case(write_site(folder / f"grid{seed}.toml", site | tables), (fault,), "normal")


def _line(name, one, other, km, amps):
    ratings = f"normamps={amps:.0f} emergamps={amps:.0f}"
    return f"new line.s_{name} bus1={one} bus2={other} {WIRE} length={km:.2f} {ratings}"


def _extras(rng, bus, flawed, solar):
    if rng.random() < 0.15:
        yield f"new capacitor.{bus} bus1={bus} kv={KV} kvar={rng.choice((300, 600))}"
    if flawed and rng.random() < 0.4:
        kva = rng.choice((30, 45, 75))
        yield f"new transformer.{bus} buses=[{bus} x{bus}] kvs=[{KV} 0.48] kvas=[{kva} {kva}] xhl=4 %r=1"
        kw = kva * rng.uniform(1.2, 2.2)
        yield f"new load.x{bus} bus1=x{bus} kv=0.48 kw={kw:.0f} pf=0.9 model={rng.choice((1, 2, 4))}"
    if solar and rng.random() < 0.4:
        kw = rng.randrange(200, 2000, 100)
        yield f"new pvsystem.{bus} bus1={bus} kv={KV} kva={kw} pmpp={kw} vmaxpu=1.15"


def isolated(replay):
    """The switches that are closed once the fault is cut off on every side."""
    return {name for name in replay.state.closed if not replay.faulted & {*replay.circuit.ends.get(name, ())}}


def best_restoration(circuit, faults):
    """The most kW that any radial switching serves within limits, and the fewest operations that give it.

    Operations are counted from the isolated state. Load that has supply keeps it; with `live_transfers` it
    may have it by another way.
    """
    replay = Replay(circuit, faults, "normal")
    start, options = isolated(replay), []
    kept = {name for name in start if circuit.ends[name][0] in replay.feeds}
    fixed = set() if circuit.site.control.live_transfers else kept
    grid = State(fixed, replay.state.substations)
    for tree, live in _trees(circuit, fixed, set(circuit.feeds(grid)), set(), replay.faulted):
        if live >= replay.feeds.keys():
            closed = tree | {name for name in start if live.isdisjoint(circuit.ends[name])}
            kw = sum(kw for name, kw in circuit.load_kw.items() if circuit.block_of[name] in live)
            options.append((-round(kw, 3), len(closed ^ start), sorted(closed)))
    for less_kw, operations, closed in sorted(options):
        state = State(set(closed), replay.state.substations)
        reading = circuit.solve(state)
        if reading and not any(NetworkLimits(circuit, state, replay.outage_alone).broken(reading)):
            return -less_kw, operations
    raise AssertionError("isolation alone always holds")


def _trees(circuit, tree, live, left_open, faulted):
    """Each way to grow the live tree, once: the next switch at its edge is either closed or left open."""
    for name in sorted(circuit.switches - left_open):
        dark = set(circuit.ends[name]) - live
        if len(dark) == 1 and not dark & faulted:
            yield from _trees(circuit, tree | {name}, live | dark, left_open, faulted)
            left_open = left_open | {name}
    yield tree, live


def operations(circuit, faults, plan):
    """Of a plan's JSON, besides those that isolate the fault."""
    replay = Replay(circuit, faults, "normal")
    isolating = replay.state.closed - isolated(replay)
    return sum(action["device"] not in isolating for step in plan["steps"] for action in step["actions"])
