import dataclasses
import pickle

import numpy as np
import pytest

from ssr.adapters.sites import open_site
from ssr.formulation.feeder.network import GROUND
from tests.adapters.opendss.models import KINDS, SHARED, engine, opened, probes_pu, site_for
from tests.needs import reference


def mismatch_kva(network):
    """The worst breach of Kirchhoff's current law at the healthy voltages, from our network alone."""
    v = np.append(network.healthy_v, 0)
    amps, excused = np.zeros(len(v), complex), np.zeros(len(v))
    for branch in network.branches:
        np.add.at(amps, branch.nodes, branch.closed * branch.y @ v[branch.nodes])
    for source in network.sources:
        np.add.at(amps, source.nodes, source.y @ (v[source.nodes] - source.emf))
    for shunt in network.shunts:
        for plus, minus in shunt.legs if shunt.closed else ():
            if across := v[plus] - v[minus]:
                pu = abs(across) / shunt.rated_v
                held = min(max(pu, shunt.band_pu[0]), shunt.band_pu[1])
                terms = np.array([held**2, held, 1]) * (pu / held) ** 2
                kva = complex(shunt.kva.real * terms @ shunt.zip_p, shunt.kva.imag * terms @ shunt.zip_q)
                current = np.conj(kva * 1e3 / len(shunt.legs) / across)
                amps[[plus, minus]] += current, -current
                # Outside its band a load is only roughly an impedance: OpenDSS blends its models there.
                excused[[plus, minus]] += abs(current) * 0.08 * (pu != held and shunt.kind == "load")
    return ((np.abs(amps) - excused)[:-1] * network.node_base_v).max() / 1e3


@pytest.mark.parametrize("kind", KINDS)
def test_current_law_holds_for_each_kind_of_element(kind, tmp_path):
    network = opened(tmp_path, KINDS[kind])[0].network
    assert mismatch_kva(network) < (0.3 if kind == "current source" else 0.01)


@pytest.mark.parametrize("name", SHARED)
def test_current_law_holds_on_the_ieee_feeders(name):
    network = open_site(site_for(reference(SHARED[name])), engine())[0].network
    assert mismatch_kva(network) < 0.01
    assert all(0.9 < pu < 1.06 for bus in probes_pu(network).values() for pu in bus)


def test_the_current_law_notices_a_wrong_load(tmp_path):
    network = opened(tmp_path)[0].network
    wrong = tuple(dataclasses.replace(shunt, kva=shunt.kva * 1.001) for shunt in network.shunts)
    assert mismatch_kva(dataclasses.replace(network, shunts=wrong)) > 0.1


@pytest.mark.parametrize("bases", ["", "calcvoltagebases", "set voltagebases=[12.47]\ncalcv", None])
@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"normally dead section", "open load and transformer"}))
def test_every_probe_is_near_one_per_unit_whatever_bases_are_given(kind, bases, tmp_path):
    given = {} if bases is None else {"bases": bases}
    network = opened(tmp_path, KINDS[kind], **given)[0].network
    found = probes_pu(network)
    assert set(found) == set(network.buses)
    assert all(0.95 < pu < 1.06 for bus in found.values() for pu in bus), found


@pytest.mark.parametrize(
    ("kind", "bus", "count", "to_earth"),
    [
        ("delta-wye", "lv", 3, True),
        ("wye-delta", "lv", 3, False),
        ("floating wye", "lv", 3, False),
        ("resistance earthed", "lv", 3, True),
        ("reactor earthed", "lv", 3, True),
        ("open-delta regulator", "r", 3, False),
        ("bank of single-phase units", "lv", 3, True),
        ("centre tap between phases", "house", 2, True),
        ("geometry with a neutral", "d", 3, True),
        ("capacitors", "c", 3, True),
        ("unused conductors", "e", 1, True),
        ("one phase open", "d", 2, True),
        ("normally dead section", "lv", 3, True),
    ],
)
def test_probes_follow_the_windings(kind, bus, count, to_earth, tmp_path):
    network = opened(tmp_path, KINDS[kind])[0].network
    on_bus = network.node_bus[network.probes.plus] == network.buses.index(bus)
    assert (network.probes.minus[on_bus] == GROUND).tolist() == [to_earth] * count


def test_a_dead_section_has_its_nameplate_base_and_generation(tmp_path):
    feeder, _ = opened(tmp_path, KINDS["normally dead section"])
    network = feeder.network
    base_v = dict(zip((network.buses[bus] for bus in network.node_bus), network.node_base_v, strict=True))
    assert (base_v["d"], base_v["lv"]) == pytest.approx((7199.6, 277.13), rel=1e-4)
    assert network.shunts[feeder.shunts["generator.lv"]].kva.real == pytest.approx(-30)
    assert network.shunts[feeder.shunts["pvsystem.lv"]].kva.real == pytest.approx(-20)


def branch(feeder, name):
    return next(branch for branch in feeder.network.branches if branch.name == name)


def test_an_open_switch_has_its_closed_admittance(tmp_path):
    feeder, _ = opened(tmp_path, KINDS["second source"])
    for name in ("line.tie", "line.between"):
        assert not branch(feeder, name).closed
        assert branch(feeder, name).y == pytest.approx(branch(feeder, "line.s1").y)


def test_ratings_are_emergency_ones_and_stop_at_one_kilovolt(tmp_path):
    body = KINDS["centre tap"] + KINDS["delta-wye"] + KINDS["series reactor and capacitor"]
    feeder, _ = opened(
        tmp_path, body + "\nedit line.trunk normamps=100 emergamps=130\nedit transformer.t emerghkva=1200"
    )
    assert branch(feeder, "line.trunk").rating_a.tolist() == [130] * 6
    primary, secondary = 1200 / 12.47 / 3**0.5, 1200 / 4.16 / 3**0.5
    assert branch(feeder, "transformer.t").rating_a == pytest.approx(
        [primary] * 3 + [np.inf] + [secondary] * 3 + [np.inf]
    )
    assert branch(feeder, "transformer.pole").rating_a == pytest.approx([75 / 7.2] + [np.inf] * 5)
    assert np.isinf(branch(feeder, "line.drop").rating_a).all()
    assert np.isinf(branch(feeder, "reactor.series").rating_a).all()


def test_a_tap_scales_the_rows_and_columns_of_its_winding(tmp_path):
    moved = opened(tmp_path, KINDS["regulator"])[0]
    neutral = opened(tmp_path, KINDS["regulator"] + "disable regcontrol.reg")[0]
    (regulator,), (fixed,) = moved.network.regulators, neutral.network.regulators
    assert (regulator.automatic, fixed.automatic, fixed.healthy_tap) == (True, False, 0)
    assert regulator.healthy_tap > 0 and regulator.tap_range == (-16, 16)
    gain = np.ones(8)
    gain[regulator.winding] = 1 / (1 + regulator.step_pu * regulator.healthy_tap)
    assert branch(moved, "transformer.reg").y == pytest.approx(
        np.outer(gain, gain) * branch(neutral, "transformer.reg").y
    )


def test_regulators_are_fixed_when_the_model_turns_controls_off(tmp_path):
    feeder, _ = opened(tmp_path, KINDS["regulator"] + "transformer.reg.taps=[1 1.0125]\nset controlmode=off")
    assert [(r.automatic, r.healthy_tap) for r in feeder.network.regulators] == [(False, 2)]


MARKS = {
    "": None,
    "edit line.trunk switch=yes": True,
    "new recloser.r monitoredobj=line.trunk phasetrip=1": True,
    "new relay.r monitoredobj=line.head switchedobj=line.trunk": True,
    "new swtcontrol.s switchedobj=line.trunk": True,
    "new swtcontrol.s switchedobj=line.trunk normal=open": False,
    "new swtcontrol.s switchedobj=line.trunk state=open": False,
    "new swtcontrol.s switchedobj=line.trunk action=open": False,
    "new swtcontrol.s switchedobj=line.trunk normal=open\nset controlmode=off": False,
    "new swtcontrol.s switchedobj=line.trunk normal=open action=open lock=yes": False,
    "new swtcontrol.s switchedobj=line.trunk normal=open state=closed": True,
    "new swtcontrol.s switchedobj=line.trunk normal=closed state=open": False,
    "new swtcontrol.s switchedobj=line.trunk normal=closed\nopen line.trunk 1": False,
    "new swtcontrol.s switchedobj=line.trunk normal=open\nsolve\nclose line.trunk 1": True,
    "new swtcontrol.s switchedobj=line.trunk state=open\nswtcontrol.s.action=close": True,
    "new relay.r monitoredobj=line.trunk state=open": False,
    "new recloser.r monitoredobj=line.trunk action=open\nsolve": False,
    "line.trunk.enabled=false": False,
    "new recloser.r monitoredobj=line.trunk state=open": False,
    "open line.trunk 2": False,
    "disable line.trunk": False,
    "new fuse.f monitoredobj=line.trunk": None,
    "edit line.trunk switch=yes\nnew fuse.f monitoredobj=line.trunk": None,
    "edit line.trunk switch=yes\nopen line.trunk 1 3": None,
}


@pytest.mark.parametrize(("mark", "closed"), MARKS.items())
def test_switches_as_models_mark_them(mark, closed, tmp_path):
    switch = opened(tmp_path, mark)[0].switches.get("line.trunk")
    assert (switch and switch.normally_closed) == closed


def test_protection_does_not_operate_even_in_the_models_own_solve(tmp_path):
    feeder, _ = opened(tmp_path, "new fuse.f monitoredobj=line.trunk ratedcurrent=1\nsolve")
    assert min(probes_pu(feeder.network)["c"]) > 0.99


@pytest.mark.parametrize(
    ("body", "element"),
    [
        (KINDS["load models"], "load.m4"),
        (KINDS["generation"], "generator.standby"),
        (KINDS["volt-var control"], "invcontrol.vv"),
        (KINDS["current source"], "isource.i"),
        ("open load.c 1", "load.c"),
        ("new swtcontrol.s switchedobj=line.trunk lock=yes", "line.trunk"),
        (KINDS["one phase open"], "line.blown"),
        ("new fault.old bus1=c r=5000", "fault.old"),
        ("new generator.pv bus1=c kv=12.47 kw=100 model=3 vpu=1.01", "generator.pv"),
        ("new swtcontrol.s switchedobj=line.trunk normal=open state=closed", "line.trunk"),
        (KINDS["wye-wye"] + "new relay.r monitoredobj=transformer.t phasetrip=90", "relay.r"),
    ],
)
def test_what_is_approximated_is_named(body, element, tmp_path):
    assert [note.partition(":")[0] for note in opened(tmp_path, body)[0].network.notes] == [element]


def test_a_feeder_survives_pickling(tmp_path):
    feeder, _ = opened(tmp_path, KINDS["generation"])
    copy = pickle.loads(pickle.dumps(feeder))
    assert copy.block_of == feeder.block_of and (copy.network.healthy_v == feeder.network.healthy_v).all()


@pytest.mark.parametrize("amps", [0, -1])
def test_a_rating_of_zero_or_less_is_none(amps, tmp_path):
    feeder, _ = opened(tmp_path, f"edit line.trunk normamps={amps} emergamps={amps}")
    assert np.isinf(branch(feeder, "line.trunk").rating_a).all()
