"""Seeded feeders with strong lines, so that only switches and units limit what can be restored."""

from ssr.config.site import Site

LINE = "r1=0.1 x1=0.2 r0=0.3 x0=0.6 c1=0 c0=0 length=0.2 units=km normamps=600 emergamps=600"


def seeded_site(rng, folder):
    """4 to 9 blocks on one or two substations, with ties, and up to three units."""
    grids = ["grid", "grid2"][: rng.choice((1, 1, 2))]
    model = [
        "new circuit.seeded bus1=grid basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000",
        *(f"new vsource.second bus1={bus} basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000" for bus in grids[1:]),
    ]
    parents, loads = {}, {}
    for number in range(rng.randint(4, 9)):
        bus = f"b{number}"
        parents[bus] = grids[number] if number < len(grids) else rng.choice(list(parents)[-3:])
        model.append(f"new line.s{number} bus1={parents[bus]} bus2={bus} {LINE}")
        for letter in "xy"[: rng.choice((1, 1, 2))]:
            loads[f"load.{bus}{letter}"] = kw = rng.randrange(20, 120, 10)
            model.append(f"new load.{bus}{letter} bus1={bus} kv=12.47 kw={kw} kvar={kw // 4}")
    for number in range(rng.randint(1, 3)):
        one, other = rng.sample(list(parents), 2)
        if parents[one] != other and parents[other] != one:
            model += [f"new line.t{number} bus1={one} bus2={other} {LINE}", f"open line.t{number} 1"]
    path = folder / "seeded.dss"
    path.write_text("\n".join([*model, "set voltagebases=[12.47]", "calcvoltagebases\n"]))
    step_s, share = rng.choice((2, 10, 60)), rng.choice((0, 0.6, 1, 1))
    buses = rng.sample(list(parents), rng.choice((0, 0, 0, 1, 1, 2, 3)))
    site = {
        "version": 1,
        "name": "seeded",
        "feeder": {
            "model": path,
            "switches": ["line.*"],
            "switchable_loads": [name for name in loads if rng.random() < share],
        },
        "control": {
            "step_s": step_s,
            "horizon": 2,
            "one_block_per_step": rng.random() < 0.2,
            "auto_return": rng.random() < 0.3,
            "return_after_s": 3 * step_s,
        },
        "generator": [_unit(rng, n, bus, sum(loads.values()), step_s) for n, bus in enumerate(buses)],
        "demand": {"telemetry": rng.random() < 0.25},
        "islands": {"sustain_min": 20 * step_s / 60},
    }
    if rng.random() < 0.3:
        site["cold_load"] = {
            "factor": rng.choice((1.5, 2)),
            "hold_min": step_s / 60,
            "decay_min": step_s / 60,
        }
    return Site.model_validate(site)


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
