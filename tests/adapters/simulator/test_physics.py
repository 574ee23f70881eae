"""The field's flow and its reading of a model, against hand figures, published ones and the planner's."""

import pytest

from ssr.adapters.simulator.field import Field
from ssr.adapters.sites import open_site
from ssr.config.errors import InputError
from ssr.config.field_events import Fault, LoadChange, Supply
from ssr.config.loading import load_site
from ssr.config.site import Site
from tests.adapters.simulator.yard import GEN, Desk, yard_site
from tests.needs import reference

# 1,000 kW at 12.47 kV is 46 A, which drops 0.032 pu in 5 ohms.
SPUR = """
New Line.spur bus1=d bus2=e r1=5 x1=0 r0=5 x0=0 c1=0 c0=0 length=1 emergamps={amps}
New Load.e bus1=e kv=12.47 kw={kw} kvar=0 vminpu=0.5
"""
REGULATOR = """
New Transformer.reg phases=3 buses=[d e] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
New Load.e bus1=e kv=12.47 kw=100 kvar=0 model=2
"""
SECOND_GRID = """
New Vsource.second bus1=other basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000
New Line.far bus1=other bus2=far r1=0.1 x1=0.2 r0=0.3 x0=0.6 c1=0 c0=0 length=0.2
"""
MARKINGS = """
New Line.fused bus1=d bus2=f switch=yes
New Fuse.f monitoredobj=line.fused ratedcurrent=1000
New Line.reclosed bus1=d bus2=g length=0.1
New Recloser.r monitoredobj=line.reclosed phasetrip=1000 groundtrip=1000
New Line.motorised bus1=g bus2=b length=0.1
New SwtControl.s switchedobj=line.motorised switchedterm=1 normal=open state=open
New Line.disabled bus1=f bus2=spare length=0.1 enabled=no
New Line.one_pole bus1=d bus2=h switch=yes
Open Line.one_pole 1 2
New Load.exporter bus1=g kv=12.47 kw=-50 kvar=0
"""


def bare(model, **site):
    return Site.model_validate({"version": 1, "name": "x", "feeder": {"model": model}, **site})


@pytest.mark.parametrize(
    ("kw", "amps", "scale", "broken"),
    [
        (1000, 400, 1.4, []),
        (1000, 400, 1.7, [("undervoltage", "bus.e")]),
        (1000, 55, 1.1, []),
        (1000, 55, 1.2, [("rating", "line.spur")]),
        (2000, 55, 1.0, []),
        (2000, 55, 1.04, []),
        (2000, 55, 1.1, [("rating", "line.spur")]),
        (2000, 55, 1.2, [("undervoltage", "bus.e"), ("rating", "line.spur")]),
    ],
    ids=[
        "voltage held",
        "voltage",
        "rating held",
        "rating",
        "as bad as healthy",
        "4 % worse",
        "10 % worse",
        "over 0.01 pu worse",
    ],
)
def test_voltage_and_ratings(tmp_path, kw, amps, scale, broken):
    desk = Desk(yard_site(tmp_path, SPUR.format(kw=kw, amps=amps)))
    desk.inject(LoadChange(element="load.e", scale=scale))
    desk.wait(300)
    assert desk.broken == broken


def test_a_flow_with_no_solution_is_recorded_and_the_field_recovers(tmp_path):
    desk = Desk(yard_site(tmp_path, SPUR.format(kw=1000, amps=400).replace("0.5", "0.01 vlowpu=0.001")))
    desk.inject(LoadChange(element="load.e", scale=30))
    desk.wait(60)
    assert [kind for kind, _ in desk.broken] == ["collapse"]
    desk.inject(LoadChange(element="load.e", scale=1))
    desk.wait(300)
    assert desk.last("ami/load.e")["kw"] == pytest.approx(1000, abs=0.5)


@pytest.mark.parametrize("load", ["", "New Load.far bus1=far kv=12.47 kw=60 kvar=15"], ids=["bare", "loaded"])
def test_a_dead_section_with_no_path_to_ground_does_not_spoil_an_island(tmp_path, load):
    desk = Desk(yard_site(tmp_path, SECOND_GRID + load, generator=[GEN]), start="blackout")
    desk.inject(Supply(live=False))
    desk.close("load.c")
    desk.form()
    desk.wait(120)
    assert desk.broken == []
    assert desk.kw() == pytest.approx(300, abs=0.1)


def test_a_set_point_moves_the_island_s_voltage(tmp_path):
    desk = Desk(yard_site(tmp_path, generator=[GEN]), start="blackout")
    desk.form(voltage_pu=1.05)
    desk.wait(60)
    assert desk.broken == []
    desk.send("gen", "dispatch", voltage_pu=1.06)
    desk.wait(60)
    assert desk.broken == [("overvoltage", "bus.c")]


def test_a_regulator_keeps_its_tap_through_an_outage(tmp_path):
    desk = Desk(yard_site(tmp_path, REGULATOR))
    assert desk.last("scada/transformer.reg")["tap"] == 4
    desk.send("line.ad", "open")
    desk.wait(120)
    assert desk.last("scada/transformer.reg")["tap"] == 4


def test_a_remote_tap_obeys_in_place_of_its_control(tmp_path):
    desk = Desk(yard_site(tmp_path, REGULATOR, feeder={"remote_taps": ["transformer.reg"]}))
    desk.send("transformer.reg", "tap", tap=-4)
    desk.send("transformer.reg", "tap", tap=17)
    desk.wait(300)
    assert desk.last("scada/transformer.reg")["tap"] == -4
    assert desk.last("ami/load.e")["kw"] == pytest.approx(100 * 0.975**2, abs=0.1)


def test_a_capacitor_is_switched(tmp_path):
    extra = "New Capacitor.bank bus1=c kv=12.47 kvar=150"
    site = yard_site(tmp_path, extra, feeder={"switchable_loads": ["capacitor.*"]}, generator=[GEN])
    desk = Desk(site, start="blackout")
    desk.form()
    assert desk.truth.units["gen"].kva == pytest.approx(300, abs=0.1)
    desk.close("capacitor.bank")
    assert desk.truth.units["gen"].kva == pytest.approx(300 - 150j, abs=0.1)


def test_an_island_on_a_three_wire_system(tmp_path):
    extra = """
    New Transformer.t phases=3 buses=[d e] conns=[delta delta] kvs=[12.47 12.47] kvas=[2000 2000]
    New Line.ef bus1=e bus2=f switch=yes
    New Load.f phases=1 conn=delta bus1=f.1.2 kv=12.47 kw=90 kvar=0
    """
    units = [GEN | {"bus": "f"}, {"name": "follower", "bus": "f", "p_kw": [0, 100]}]
    desk = Desk(yard_site(tmp_path, extra, generator=units))
    desk.send("follower", "start", mode="following", kw=30, kvar=0)
    desk.wait(60)
    desk.send("line.ef", "open")
    desk.form()
    desk.send("follower", "start", mode="following", kw=30, kvar=0)
    desk.wait(60)
    assert (round(desk.kw()), desk.broken) == (60, [])


def test_a_unit_on_a_centre_tapped_service(tmp_path):
    extra = """
    New Transformer.t phases=1 windings=3 buses=[d.1 e.1.0 e.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
    New Line.ef phases=2 bus1=e.1.2 bus2=f.1.2 switch=yes
    New Load.f phases=1 bus1=f.1.2 kv=0.24 kw=8 kvar=0 model=2
    """
    site = yard_site(tmp_path, extra, generator=[GEN | {"bus": "f"}])
    site.feeder.model.write_text(site.feeder.model.read_text().replace("=[12.47]", "=[12.47 0.208]"))
    desk = Desk(site)
    desk.send("line.ef", "open")
    desk.form()
    assert desk.kw() == pytest.approx(8, abs=0.05)


def assert_agrees_with_the_planner(site):
    feeder, _ = open_site(site)
    with Field(site) as field:
        model = field.truth.model
        assert model.switches.keys() == feeder.switches.keys()
        assert set(model.breakers) == feeder.switchable
        assert set(model.substations) == feeder.substations.keys()
        normal = {name for name, switch in feeder.switches.items() if switch.normally_closed}
        assert model.normally_closed & model.switches.keys() == normal
        pairs = {
            (section, feeder.block_of[n]) for n, section in model.section_of.items() if n in feeder.block_of
        }
        assert len(pairs) == model.sections == len(feeder.blocks) + len(model.fuses)
        assert field.truth.total_kw == pytest.approx(sum(block.load_kw for block in feeder.blocks))
        field.advance(300)
        assert field.violations == []


def test_it_finds_the_switches_that_the_planner_finds_however_they_are_marked(tmp_path):
    site = yard_site(tmp_path, MARKINGS)
    assert_agrees_with_the_planner(site)
    extra = Desk(site).truth.model.switches.keys() - Desk(yard_site(tmp_path)).truth.model.switches.keys()
    assert extra == {"line.reclosed", "line.motorised", "line.disabled"}


@pytest.mark.parametrize("case", ["ieee123", "campus"])
def test_it_reads_the_bundled_cases_as_the_planner_does(case):
    assert_agrees_with_the_planner(load_site(case))


@pytest.mark.parametrize("model", ["ieee13/IEEE13Nodeckt.dss", "ieee34/ieee34Mod1.dss", "ieee37/ieee37.dss"])
def test_it_reads_the_public_feeders_as_the_planner_does(model):
    assert_agrees_with_the_planner(bare(reference(f"feeders/{model}")))


@pytest.mark.slow
def test_on_the_9500_node_feeder_one_tie_holds_and_another_does_not():
    desk = Desk(load_site(reference("cases/ieee9500.toml")), telemetry={"ami": False})
    desk.inject(Fault(element="line.ln5710794-3"))
    desk.wait(30)
    assert round(desk.truth.served_kw) == 9065
    for name, switch in desk.truth.model.switches.items():
        if desk.truth.section_of("line.ln5710794-3") in switch.ends:
            desk.send(name, "open")
    desk.close("line.v7173_48332_sw")
    desk.wait(60)
    assert (round(desk.truth.served_kw), desk.broken) == (12237, [])
    desk.send("line.v7173_48332_sw", "open")
    desk.close("line.a333_48332_sw")
    desk.wait(60)
    assert {kind for kind, _ in desk.broken} & {"undervoltage", "collapse"}


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"generator": [GEN | {"bus": "nowhere"}]}, "generator gen: bus nowhere is not in the model"),
        ({"generator": [GEN | {"element": "generator.x"}]}, "generator gen: generator.x is not in the model"),
        ({"feeder": {"switches": ["line.haed"]}}, "line.haed matches nothing.*did you mean line.head"),
    ],
)
def test_a_site_that_does_not_fit_its_model_is_refused(tmp_path, site, message):
    with pytest.raises(InputError, match=message):
        Field(yard_site(tmp_path, **site))
