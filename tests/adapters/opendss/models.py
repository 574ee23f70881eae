"""Small models, one for each kind of thing that utilities' models hold, and ways to open them."""

from functools import cache

import numpy as np

from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.sites import open_site
from ssr.config.site import Site
from ssr.formulation.state.operating_point import OperatingPoint

SHARED = {
    "ieee13": "feeders/ieee13/IEEE13Nodeckt.dss",
    "ieee34": "feeders/ieee34/ieee34Mod1.dss",
    "ieee37": "feeders/ieee37/ieee37.dss",
    "ieee123": "feeders/ieee123/IEEE123Master.dss",
    "ieee8500": "feeders/ieee8500/Master-unbal.dss",
    "ieee9500": "feeders/ieee9500/Master-unbal-initial-config.dss",
}

# src -head- a -s1- b -trunk- c, and a tie from a to c that is open.
TRUNK = """\
new circuit.yard bus1=src basekv=12.47 pu=1.02 mvasc3=200 mvasc1=210
new line.head bus1=src bus2=a length=1 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2
new line.s1 bus1=a bus2=b switch=yes
new line.trunk bus1=b bus2=c length=2 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2
new line.tie bus1=a bus2=c switch=yes
open line.tie 1
new load.a bus1=a kv=12.47 kw=300 kvar=100
new load.c bus1=c.2 phases=1 kv=7.2 kw=200 kvar=50
"""
BASES = "set voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"


def _step_down(conns, load, extra="", secondary="lv"):
    return (
        f"new transformer.t buses=[c {secondary}] conns=[{conns}] kvs=[12.47 4.16] kvas=[1000 1000]\n"
        f"~ xhl=5 {extra}\n"
        f"new load.lv {load} kw=150 kvar=40\n"
    )


_WYE, _DELTA = "bus1=lv.1 phases=1 kv=2.4", "bus1=lv.1.2 phases=1 conn=delta kv=4.16"
_CENTRE_TAP = """\
new transformer.pole phases=1 windings=3 buses=[{primary} x.1.0 x.0.2] kvs=[{kv} 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %imag=0.5 %noloadloss=0.2
new linecode.triplex nphases=2 units=kft rmatrix=[0.41 | 0.12 0.41] xmatrix=[0.17 | 0.13 0.17]
new line.drop bus1=x.1.2 bus2=house.1.2 linecode=triplex length=50 units=ft
new load.lights bus1=house.1 phases=1 kv=0.12 kw=4 pf=0.95
new load.oven bus1=house.1.2 phases=1 kv=0.24 kw=8 pf=1
"""
_REGULATOR = """\
new transformer.reg buses=[c r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 ppm=0
new regcontrol.reg transformer=reg winding=2 vreg=125 band=2 ptratio=60
new load.r bus1=r kv=12.47 kw=500 kvar=200
"""

KINDS = {
    "plain": "",
    "wye-wye": _step_down("wye wye", _WYE),
    "delta-wye": _step_down("delta wye", _WYE),
    "delta-wye leading": _step_down("delta wye", _WYE, "leadlag=lead"),
    "wye-delta": _step_down("wye delta", _DELTA),
    "delta-delta": _step_down("delta delta", _DELTA),
    "floating wye": _step_down("delta wye", _DELTA, secondary="lv.1.2.3.4"),
    "resistance earthed": _step_down("delta wye", _WYE, "wdg=2 rneut=0.5", "lv.1.2.3.4"),
    "reactor earthed": _step_down("delta wye", _WYE, secondary="lv.1.2.3.4")
    + "new reactor.earth bus1=lv.4 phases=1 r=0.1 x=0.4",
    "three windings": """\
new transformer.t windings=3 buses=[c lv ter] conns=[wye wye delta] kvs=[12.47 4.16 0.48] kvas=[900 900 300]
new load.lv bus1=lv kv=4.16 kw=200
new load.ter bus1=ter conn=delta kv=0.48 kw=50""",
    "autotransformer": """\
new autotrans.t windings=2 buses=[c lv] conns=[series wye] kvs=[12.47 4.16] kvas=[1000 1000] xhx=3
new load.lv bus1=lv kv=4.16 kw=200""",
    "centre tap": _CENTRE_TAP.format(primary="c.3", kv=7.2),
    "centre tap between phases": _CENTRE_TAP.format(primary="c.1.2", kv=12.47),
    "open wye, open delta": _CENTRE_TAP.format(primary="c.1", kv=7.2)
    + """\
new transformer.power phases=1 buses=[c.2 x.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
new load.motor bus1=x conn=delta kv=0.24 kw=10 pf=0.85""",
    "bank of single-phase units": "".join(
        f"new transformer.t{p} phases=1 buses=[c.{p}.{p % 3 + 1} lv.{p}] kvs=[12.47 2.4] kvas=[300 300]\n"
        for p in (1, 2, 3)
    )
    + "new load.lv bus1=lv kv=4.16 kw=300",
    "open-delta regulator": _step_down("delta delta", _DELTA)
    + """\
new transformer.ab phases=1 buses=[lv.1.2 r.1.2] conns=[delta delta] kvs=[4.16 4.16] kvas=[900 900] xhl=1
new transformer.cb like=ab buses=[lv.3.2 r.3.2]
new regcontrol.ab transformer=ab winding=2 vreg=123 band=2 ptratio=34.67
new regcontrol.cb like=ab transformer=cb
new line.jumper phases=1 bus1=lv.2 bus2=r.2 r1=0.001 r0=0.001 x1=0 x0=0 c1=0 c0=0
new load.r bus1=r conn=delta kv=4.16 kw=300""",
    "regulator": _REGULATOR,
    "reversible regulator": _REGULATOR
    + """\
edit regcontrol.reg reversible=yes revvreg=125 revband=2 revthreshold=20
new line.back bus1=a bus2=r switch=yes enabled=no""",
    "capacitors": """\
new capacitor.wye bus1=c kv=12.47 kvar=300
new capacitor.delta bus1=b conn=delta kv=12.47 kvar=150
new capacitor.across bus1=b.1.3 phases=1 conn=delta kv=12.47 kvar=50
new capacitor.floating bus1=c bus2=c.4.4.4 kv=12.47 kvar=150
new capacitor.steps bus1=a kv=12.47 numsteps=3 kvar=[100 100 100] states=[1 1 0]
new capacitor.filter bus1=a.2 phases=1 kv=7.2 kvar=50 harm=4.7 r=2
new capacitor.out bus1=a kv=12.47 kvar=600 states=[0]""",
    "capacitor control": """\
new capacitor.bank bus1=c kv=12.47 kvar=600
new capcontrol.bank capacitor=bank element=line.trunk terminal=2 type=voltage ptratio=60 on=119 off=122""",
    "series reactor and capacitor": """\
new reactor.series bus1=c bus2=d r=0.05 x=1
new capacitor.series bus1=d bus2=e kv=12.47 cuf=3000
new reactor.shunt bus1=e kv=12.47 kvar=100
new load.e bus1=e kv=12.47 kw=400""",
    "geometry with a neutral": """\
new wiredata.acsr rac=0.306 runits=mi gmrac=0.0244 gmrunits=ft diam=0.721 radunits=in normamps=500
new linegeometry.arm nconds=4 nphases=4 reduce=no
~ cond=1 wire=acsr x=-4 h=28 units=ft cond=2 wire=acsr x=-1.5 h=28 cond=3 wire=acsr x=3 h=28
~ cond=4 wire=acsr x=0 h=24
new line.long bus1=c.1.2.3.0 bus2=d.1.2.3.4 geometry=arm length=8 units=km
new load.d bus1=d.1.4 phases=1 kv=7.2 kw=100""",
    "phases out of order": """\
new line.crossed bus1=c.3.1.2 bus2=d.1.3.2 length=1 units=km
new line.two phases=2 bus1=d.3.1 bus2=e.3.1 length=1 units=km
new load.e bus1=e.3.1 phases=2 kv=12.47 kw=100""",
    "delta loads": """\
new load.one bus1=c.3.1 phases=1 conn=delta kv=12.47 kw=90
new load.two bus1=c.1.2.3 phases=2 conn=delta kv=12.47 kw=120
new load.three bus1=c conn=delta kv=12.47 kw=150""",
    "load models": "".join(f"new load.m{m} bus1=c kv=12.47 kw=90 kvar=40 model={m}\n" for m in range(1, 8))
    + "new load.m8 bus1=c kv=12.47 kw=90 kvar=40 model=8 zipv=[0.5 0.3 0.2 1.2 -0.4 0.2 0.6]",
    "loads by kVA and allocation": """\
new load.kva bus1=c kv=12.47 kva=100 pf=0.9
new load.allocated bus1=c kv=12.47 xfkva=200 allocationfactor=0.4 pf=0.9
new load.billed bus1=c kv=12.47 kwh=20000 kwhdays=30 cfactor=3 pf=-0.95
new load.fixed bus1=c kv=12.47 kw=50 status=fixed
new load.negative bus1=c kv=12.47 kw=-40 kvar=0
set loadmult=0.7""",
    "generation": """\
new generator.plain bus1=c kv=12.47 kw=100 pf=0.9
new generator.limited bus1=c kv=12.47 kw=60 kvar=10 kva=80 model=7 conn=delta
new generator.standby bus1=c kv=12.47 kw=800 kva=1000 enabled=no
new pvsystem.roof bus1=c.1 phases=1 kv=7.2 kva=50 pmpp=60 irradiance=0.7
new storage.battery bus1=b kv=12.47 kva=100 kwrated=100 kwhrated=400 %stored=60 state=discharging kw=70""",
    "volt-var control": """\
new pvsystem.farm bus1=c kv=12.47 kva=600 pmpp=500
new xycurve.vv npts=4 xarray=[0.5 0.98 1.05 1.5] yarray=[1 0 -1 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv voltage_curvex_ref=rated""",
    "current source": "new isource.i bus1=c amps=3 angle=0",
    "second source": """\
new vsource.east bus1=east basekv=12.47 pu=1.01 angle=-5
new line.east bus1=east bus2=d switch=yes
new load.d bus1=d kv=12.47 kw=250
new line.between bus1=c bus2=d switch=yes enabled=no""",
    "parallel lines and a loop": """\
new line.twin like=trunk bus1=b bus2=c
new line.round1 bus1=b bus2=d length=1 units=km
new line.round2 bus1=d bus2=c switch=yes
new load.d bus1=d kv=12.47 kw=100""",
    "parallel switches": "new line.s2 bus1=a bus2=b switch=yes",
    "single-phase switches": "".join(
        f"new line.p{p} phases=1 bus1=c.{p} bus2=d.{p} switch=yes\n" for p in (1, 2, 3)
    )
    + "new load.d bus1=d kv=12.47 kw=100",
    "a switch in one phase": """\
new line.two phases=2 bus1=c.1.2 bus2=d.1.2 length=0.1
new line.third phases=1 bus1=c.3 bus2=d.3 switch=yes
new load.d bus1=d kv=12.47 kw=100""",
    "four windings": """\
new transformer.t windings=4 buses=[c w2 w3 w4] conns=[delta wye wye delta] kvs=[12.47 4.16 0.48 0.48]
~ kvas=[900 900 900 900] xscarray=[5 6 7 5 6 5]
new load.w bus1=w3 kv=0.48 kw=50""",
    "concentric-neutral cable": """\
new cndata.cn k=13 diastrand=0.064 gmrstrand=0.0208 rstrand=2.8 epsr=2.3 inslayer=0.22 diains=1.06
~ diacable=1.29 rac=0.41 runits=mi gmrac=0.2 gmrunits=in diam=0.567 radunits=in
new linespacing.duct nconds=3 nphases=3 units=ft x=[-0.5 0 0.5] h=[-4 -4 -4]
new line.buried bus1=c bus2=d spacing=duct cncables=[cn cn cn] length=3 units=km
new load.d bus1=d kv=12.47 kw=500""",
    "unused conductors": """\
new line.lateral phases=1 bus1=c.1 bus2=d.1 length=1 units=km
new line.cable bus1=d bus2=e length=1 units=km c1=300 c0=100
new load.e bus1=e.1 phases=1 kv=7.2 kw=50""",
    "one phase open": """\
new line.blown bus1=c bus2=d length=1 units=km
new load.d bus1=d kv=12.47 kw=50 model=2
open line.blown 1 2""",
    "normally dead section": """\
new line.spur bus1=c bus2=d switch=yes enabled=no
new transformer.t buses=[d lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]
new load.lv bus1=lv kv=0.48 kw=100
new generator.lv bus1=lv kv=0.48 kw=30 model=7
new pvsystem.lv bus1=lv kv=0.48 kva=20 pmpp=20""",
    "bare regulator between switches": """\
new line.in bus1=c bus2=d switch=yes
new line.jumper bus1=d bus2=e r1=1e-9 r0=1e-9 x1=0 x0=0 c1=0 c0=0 length=1e-3
new transformer.reg buses=[e f] kvs=[12.47 12.47] kvas=[50000 50000] xhl=0.001 %loadloss=1e-5 ppm=0
new line.out bus1=f bus2=g switch=yes
new load.g bus1=g conn=delta kv=12.47 kw=100""",
    "tie to spare nodes": "new line.x bus1=c bus2=c.4.5.6 switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0",
    "tie to a dummy bus": "new line.dummy bus1=c bus2=c_open switch=yes",
    "all loads as admittances": "set loadmodel=admittance",
    "Newton's method": "set algorithm=newton",
    "earthing transformer": """\
new transformer.earth buses=[c idle] conns=[wye delta] kvs=[12.47 4.16] kvas=[300 300]""",
    "open load and transformer": """\
new generator.off bus1=c kv=12.47 kw=900
open generator.off 1
new load.off bus1=c kv=12.47 kw=900
open load.off 1
new transformer.spare buses=[c lv] kvs=[12.47 4.16] kvas=[1000 1000]
open transformer.spare 1""",
}

engine = cache(new_engine)


def write_model(folder, body="", bases=BASES):
    path = folder / "model.dss"
    path.write_text(f"{TRUNK}{body}\n{bases}", encoding="utf-8")
    return path


def site_for(model, feeder=None, **tables):
    return Site.model_validate(
        {"version": 1, "name": "yard", "feeder": {"model": model, **(feeder or {})}, **tables}
    )


def opened(folder, body="", bases=BASES, feeder=None, **tables):
    """The flow lasts until the next call, since all share one engine."""
    return open_site(site_for(write_model(folder, body, bases), feeder, **tables), engine())


def probes_pu(network, v=None):
    """By bus."""
    v, probes, found = np.append(network.healthy_v if v is None else v, 0), network.probes, {}
    for plus, pu in zip(probes.plus, np.abs(v[probes.plus] - v[probes.minus]) / probes.base_v, strict=True):
        found.setdefault(network.buses[network.node_bus[plus]], []).append(pu)
    return found


def point(feeder, *, opening=(), closing=(), forming=None, following=None, scale=None, taps=None, grid=True):
    """The normal state, with these changes."""
    closed = {name for name, s in feeder.switches.items() if s.normally_closed} - set(opening) | set(closing)
    substations = frozenset(feeder.substations if grid else ())
    live = np.zeros(len(feeder.blocks), bool)
    live[[feeder.substations[name] for name in substations]] = True
    live[[feeder.units[name].block for name in forming or {}]] = True
    for _ in feeder.blocks:
        for name in closed:
            ends = list(feeder.switches[name].blocks)
            live[ends] = live[ends].any()
    closed = frozenset(name for name in closed if live[feeder.switches[name].blocks[0]])
    scales = [
        live[feeder.bus_block[shunt.bus]]
        * (scale or {}).get(shunt.name, shunt.closed or shunt.kind == "capacitor")
        for shunt in feeder.network.shunts
    ]
    return OperatingPoint(
        closed, live, substations, forming or {}, following or {}, np.array(scales, float), taps or {}
    )
