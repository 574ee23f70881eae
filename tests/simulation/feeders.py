"""Seeded feeders with strong lines, so that only switches, relays and units limit what can be restored."""

from ssr.config.site import Site

KV, SOURCE_OHMS = 12.47, 0.08j
LINE_OHMS = (0.02 + 0.04j, 0.06 + 0.12j)
"""Positive and zero sequence."""
LINE = "r1={0.real} x1={0.imag} r0={1.real} x0={1.imag} c1=0 c0=0 normamps=600 emergamps=600".format(
    *LINE_OHMS
)
SOURCE = f"basekv={KV} pu=1.0 r1=0 x1={SOURCE_OHMS.imag} r0=0 x0={SOURCE_OHMS.imag}"


def least_fault_amps(lines):
    """To ground or between phases, this many lines from a substation."""
    positive, zero = (SOURCE_OHMS + lines * ohms for ohms in LINE_OHMS)
    return min(3**0.5 * KV * 1000 / abs(2 * positive + zero), KV * 1000 / abs(2 * positive))


def seeded_site(rng, folder):
    """4 to 9 blocks on one to three feeders from one or two substations, with ties, and up to three units."""
    model, parents, loads, ties = _network(rng)
    path = folder / "seeded.dss"
    path.write_text("\n".join([*model, f"set voltagebases=[{KV}]", "calcvoltagebases\n"]))
    step_s, share = rng.choice((2, 10, 60)), rng.choice((0, 0, 0.6, 1))
    buses = rng.sample(list(parents), rng.choice((0, 0, 0, 0, 0, 1, 1, 2, 3)))
    site = {
        "version": 1,
        "name": "seeded",
        "feeder": {
            "model": path,
            "switches": ["line.[st]?"],
            "switchable_loads": [name for name in loads if rng.random() < share],
        },
        "control": {
            "step_s": step_s,
            "horizon": rng.choice((1, 2)),
            "one_block_per_step": rng.random() < 0.1,
            "auto_return": rng.random() < 0.3,
            "return_after_s": 3 * step_s,
        },
        "generator": [_unit(rng, n, bus, sum(loads.values()), step_s) for n, bus in enumerate(buses)],
        "demand": {"telemetry": rng.random() < 0.15},
        "islands": {"sustain_min": 20 * step_s / 60},
    }
    if rng.random() < 0.2:
        site["cold_load"] = {
            "factor": rng.choice((1.5, 2)),
            "hold_min": step_s / 60,
            "decay_min": step_s / 60,
        }
    if rng.random() < 0.35:
        _add_options(rng, site, parents, loads, ties)
    return Site.model_validate(site)


def _network(rng):
    grids = ["grid", "grid2"][: rng.choice((1, 1, 2))]
    model = [
        f"new circuit.seeded bus1=grid {SOURCE}",
        *(f"new vsource.second bus1={bus} {SOURCE}" for bus in grids[1:]),
    ]
    heads = grids + ["grid"] * rng.randint(0, 3 - len(grids))
    parents, loads, ties = {}, {}, []
    for number in range(rng.randint(4, 9)):
        bus = f"b{number}"
        parents[bus] = heads[number] if number < len(heads) else rng.choice(list(parents)[-3:])
        model.append(f"new line.s{number} bus1={parents[bus]} bus2={bus} {LINE}")
        for letter in "xy"[: rng.choice((1, 1, 2))]:
            loads[f"load.{bus}{letter}"] = kw = rng.randrange(20, 120, 10)
            model.append(f"new load.{bus}{letter} bus1={bus} kv={KV} kw={kw} kvar={kw // 4}")
    for number in range(rng.randint(1, 3)):
        one, other = rng.sample(list(parents), 2)
        if parents[one] != other and parents[other] != one:
            model += [f"new line.t{number} bus1={one} bus2={other} {LINE}", f"open line.t{number} 1"]
            ties.append(f"line.t{number}")
    if rng.random() < 0.3:
        model += [
            f"new line.fused bus1={rng.choice(list(parents))} bus2=lateral {LINE}",
            "new fuse.fused monitoredobj=line.fused switchedobj=line.fused ratedcurrent=40",
            f"new load.lateral bus1=lateral kv={KV} kw=20 kvar=5",
        ]
    if rng.random() < 0.2:
        model.append(f"new generator.mill bus1={rng.choice(list(parents))} kv={KV} kw=10 pf=1")
    return model, parents, loads, ties


def _add_options(rng, site, parents, loads, ties):
    """Live transfers, manual and dead-break switches, and relays that only just reach the normal feeder."""
    inner = [f"line.s{bus[1:]}" for bus, parent in parents.items() if parent in parents] + ties
    rng.shuffle(inner)
    site["control"]["live_transfers"] = rng.random() < 0.6
    for key in ("manual_switches", "dead_break_switches"):
        site["feeder"][key] = [inner.pop() for _ in range(min(rng.choice((0, 1, 2)), len(inner)))]
    if rng.random() < 0.5:
        routes = {}
        for bus, parent in parents.items():
            routes[bus] = [*routes.get(parent, ()), bus]
        site["relay"] = []
        for head in (bus for bus, route in routes.items() if len(route) == 1):
            fed = [bus for bus, route in routes.items() if route[0] == head]
            load_a = (20 + sum(kw for name, kw in loads.items() if name[5:-1] in fed)) / KV / 3**0.5
            reach_a = least_fault_amps(max(len(routes[bus]) for bus in fed) + rng.randint(1, 3)) / 1.52
            site["relay"].append(
                {"switch": f"line.s{head[1:]}", "pickup_a": rng.choice((reach_a, 3 * load_a))}
            )


def _unit(rng, number, bus, total_kw, step_s):
    kw = round(total_kw * rng.uniform(0.4, 1.5))
    unit = {
        "name": f"g{number}",
        "bus": bus,
        "black_start": number == 0 or rng.random() < 0.4,
        "p_kw": [0, kw],
        "q_kvar": [-kw, kw],
        "max_load_step": rng.choice((0.6, 1.0)),
        "max_overload": 0.1,
        "start_s": rng.choice((0, 0, 0, 1.5 * step_s)),
    }
    if rng.random() < 0.3:
        unit |= {"kind": "storage", "p_kw": [-kw, kw], "start_s": 0, "efficiency": 0.95}
        unit |= {"energy_kwh": kw * step_s / 3600 * rng.uniform(30, 90), "soc": 0.9, "min_soc": 0.2}
    return unit
