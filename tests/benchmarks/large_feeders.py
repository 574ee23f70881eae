"""A model of any size: feeders of about 1,000 nodes on one subtransmission bus, tied in pairs."""

import random

NODES_PER_FEEDER = 1000
SECTIONS, SERVICES = 27, 6
HEAD = """\
new circuit.region bus1=grid basekv=115 pu=1.02 r1=0 x1=0.01 r0=0 x0=0.01
new linecode.trunk nphases=3 units=km r1=0.19 x1=0.39 r0=0.45 x0=1.2 normamps=500 emergamps=650
new linecode.lateral nphases=1 units=km r1=0.8 x1=0.5 r0=0.8 x0=0.5
new linecode.triplex nphases=2 units=kft rmatrix=[0.41 | 0.12 0.41] xmatrix=[0.17 | 0.13 0.17]
new xfmrcode.pole phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2]
~ xhl=2 xht=2 xlt=1.4
"""


def write_model(folder, nodes):
    """Sections of feeder 0 are `line.f0_t0` onwards; every fifth is a switch."""
    chance, lines = random.Random(nodes), [HEAD]
    for number in range(round(nodes / NODES_PER_FEEDER)):
        lines += _feeder(f"f{number}", chance)
        if number % 2:
            ends = f"bus1=f{number - 1}_{SECTIONS} bus2=f{number}_{SECTIONS}"
            lines.append(f"new line.tie{number} {ends} switch=yes enabled=no")
    path = folder / f"region{nodes}.dss"
    path.write_text("\n".join([*lines, "set voltagebases=[115 12.47 0.208]", "calcvoltagebases", "solve"]))
    return path


def _feeder(name, chance):
    yield f"new transformer.{name} buses=[grid {name}_0] conns=[delta wye] kvs=[115 12.47]"
    yield "~ kvas=[20000 20000] xhl=8"
    yield f"new regcontrol.{name} transformer={name} winding=2 vreg=124 band=2 ptratio=60"
    for section in range(SECTIONS):
        bus, phase = f"{name}_{section + 1}", section % 3 + 1
        kind = "linecode=trunk length=0.2" if section % 5 else "switch=yes"
        yield f"new line.{name}_t{section} bus1={name}_{section} bus2={bus} {kind}"
        for service in range(SERVICES + (section % 5 > 0)):
            pole = f"{name}_{section}_{service}"
            yield f"new line.{pole} bus1={bus}.{phase} bus2={pole}.{phase} linecode=lateral length=0.06"
            yield f"new transformer.{pole} xfmrcode=pole buses=[{pole}.{phase} x{pole}.1.0 x{pole}.0.2]"
            yield f"new line.x{pole} bus1=x{pole}.1.2 bus2=h{pole}.1.2 linecode=triplex length=0.05"
            for leg in (1, 2):
                kw = chance.uniform(2, 8)
                yield f"new load.{pole}_{leg} bus1=h{pole}.{leg} phases=1 kv=0.12 kw={kw:.2f}"
            bus = pole
