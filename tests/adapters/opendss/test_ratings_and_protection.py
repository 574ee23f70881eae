import math

import pytest

from tests.adapters.opendss.models import opened

WIRE = "gmr=0.02 gmrunits=ft radius=0.3 radunits=in rac=0.3 runits=mi"
POLE = "nconds=1 nphases=1 cond=1 x=0 h=30 units=ft"
TYPES = f"""\
new linecode.bare nphases=1 r1=0.1 x1=0.2
new linecode.normal nphases=1 r1=0.1 x1=0.2 normamps=100
new linecode.copy like=normal
new linecode.four nphases=1 r1=0.1 x1=0.2 normamps=400
new linecode.large nphases=1 r1=0.1 x1=0.2 norm=900
new linecode.both nphases=1 r1=0.1 x1=0.2 normamps=450 emergamps=600
new wiredata.bare {WIRE}
new wiredata.normal {WIRE} normamps=200
new wiredata.both {WIRE} normamps=210 emergamps=250
new linegeometry.bare {POLE} wire=bare
new linegeometry.normal {POLE} wire=normal
new linegeometry.both {POLE} wire=both
new linegeometry.own {POLE} wire=both normamps=120
new linespacing.pole nconds=1 nphases=1 x=[0] h=[30] units=ft
"""
LINES = {
    "": (600, False),
    "normamps=70": (70, True),
    "emergamps=600 normamps=70": (600, True),
    "normamps=70 emergamps=0": (70, True),
    "linecode=bare": (600, False),
    "linecode=bare normamps=400": (400, True),
    "linecode=bare normamps=500 emergamps=600": (600, True),
    "linecode=normal": (100, True),
    "linecode=normal emergamps=130": (130, True),
    "linecode=normal switch=yes": (100, True),
    "linecode=copy": (100, True),
    "linecode=four": (400, True),
    "linecode=large": (900, True),
    "linecode=both": (600, True),
    "linecode=both switch=yes": (600, True),
    "linecode=both normamps=50": (50, True),
    "linecode=both emergamps=80 normamps=50": (80, True),
    "geometry=bare": (math.inf, False),
    "geometry=bare normamps=33": (33, True),
    "geometry=normal": (200, True),
    "geometry=both": (250, True),
    "geometry=both normamps=33": (33, True),
    "geometry=own": (120, True),
    "spacing=pole wires=[bare]": (math.inf, False),
    "spacing=pole wires=[normal]": (200, True),
    "spacing=pole wires=[both]": (250, True),
    "spacing=pole wires=[both] normamps=33": (33, True),
}


def test_a_line_is_held_to_the_rating_that_the_model_states(tmp_path):
    lines = (f"new line.n{n} phases=1 bus1=c.1 bus2=n{n}.1 {text}\n" for n, text in enumerate(LINES))
    branches = {b.name: b for b in opened(tmp_path, TYPES + "".join(lines))[0].network.branches}
    found = (branches[f"line.n{n}"] for n in range(len(LINES)))
    assert {text: (b.rating_a[0], b.rated) for text, b in zip(LINES, found, strict=True)} == LINES


@pytest.mark.parametrize("solve", ["", "solve"])
def test_fuses_and_relays_in_service_are_read(solve, tmp_path):
    body = f"""\
new tcc_curve.amps npts=2 c_array=[280 2800] t_array=[10 1]
new fuse.f monitoredobj=line.trunk ratedcurrent=1
new fuse.spare monitoredobj=line.head enabled=no
new relay.cb monitoredobj=line.head monitoredterm=2 switchedobj=line.s1 phasecurve=very_inv phasetrip=600
~ groundcurve=very_inv groundtrip=240 phaseinst=4000
new relay.instant monitoredobj=line.head phaseinst=4000
new relay.volts monitoredobj=line.head type=voltage
new relay.off monitoredobj=line.head phasetrip=5 enabled=no
new recloser.r monitoredobj=line.s1 phasefast=amps phasedelayed=amps
new recloser.unset monitoredobj=line.tie
{solve}
"""
    network = opened(tmp_path, body)[0].network
    name = [branch.name for branch in network.branches]
    assert [(fuse.name, name[fuse.branch]) for fuse in network.fuses] == [("fuse.f", "line.trunk")]
    assert [
        (r.name, name[r.branch], name[r.monitored], r.terminal, r.pickup_a, r.ground_pickup_a)
        for r in network.relays
    ] == [
        ("relay.cb", "line.s1", "line.head", 1, 600, 240),
        ("relay.instant", "line.head", "line.head", 0, 4000, None),
        ("recloser.r", "line.s1", "line.s1", 0, 280, None),
    ]
    assert any(note.startswith("recloser.unset: has no phase pickup") for note in network.notes)
