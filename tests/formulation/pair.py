"""Two feeders with a tie, on which a transfer is checked from measured flows."""

import dataclasses

from ssr.adapters.sites import open_site
from ssr.formulation.estimation.estimate import Estimator
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.powerflow.limits import NetworkLimits
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from tests.adapters.opendss.models import engine, site_for
from tests.formulation import truth

# sub -a1- a1 -a2- a2 -a3- a3, and sub -b1- b1 -b2- b2, with a tie from b2 to a3. Line a2 is drawn backwards.
MODEL = """
new circuit.pair bus1=sub basekv=12.47 pu=1.03 mvasc3=150 mvasc1=150
new linecode.w nphases=3 r1=0.19 x1=0.38 r0=0.48 x0=1.2 units=km normamps=300 emergamps=300
new line.a1 bus1=sub bus2=a1 linecode=w length=1
new line.a2 bus1=a2 bus2=a1 linecode=w length=1
new line.a3 bus1=a2 bus2=a3 linecode=w length=1
new line.b1 bus1=sub bus2=b1 linecode=w length=1
new line.b2 bus1=b1 bus2=b2 linecode=w length=1
new line.tie bus1=b2 bus2=a3 linecode=w length=0.3
open line.tie 1
new load.a1 bus1=a1 kv=12.47 kw=600 kvar=200
new load.a2 bus1=a2 kv=12.47 kw=900 kvar=300 conn=delta model=2
new load.a3 bus1=a3 kv=12.47 kw=900 kvar=300
new load.one bus1=a3.2 phases=1 kv=7.2 kw=200 kvar=50
new load.b1 bus1=b1 kv=12.47 kw=1200 kvar=400
new load.b2 bus1=b2 kv=12.47 kw=1200 kvar=400 model=5
{edits}
set voltagebases=[12.47 4.16 0.48]
calcvoltagebases
"""
SWITCHES = ["line.a?", "line.b?", "line.tie"]
TRANSFER = ["line.a2", "line.a1", "line.tie"]
"""Takes a2 and a3 to feeder b."""
REGULATOR = """
new transformer.reg buses=[b1 r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 ppm=0
new regcontrol.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
line.b2.bus1=r
"""


class Pair:
    def __init__(self, folder, edits="", model=None, switches=SWITCHES, **tables):
        self.model = model or folder / "pair.dss"
        if model is None:
            self.model.write_text(MODEL.format(edits=edits))
        self.feeder, self.flow = open_site(site_for(self.model, {"switches": switches}, **tables), engine())
        self.circuit = Circuit(self.feeder)
        self.normal = frozenset(name for name, s in self.feeder.switches.items() if s.normally_closed)

    def measure(self, *commands, moved=(), **options):
        switching = [f"{'open' if name in self.normal else 'close'} {name} 1" for name in moved]
        dss = truth.solved(self.model, *commands, *switching)
        return truth.measurement(self.feeder, dss, moved=moved, **options)

    def estimate(self, measured=None, before=(), moved=(), **fields):
        closed = measured.closed if measured else self.normal ^ set(moved)
        snapshot = Snapshot(
            closed, frozenset(self.feeder.substations), measured=measured, measured_before=before, **fields
        )
        return Estimator(self.circuit, self.flow).estimate(snapshot)

    def checker(self, estimate):
        return Checker(NetworkLimits(self.circuit), self.flow, estimate.state)

    def check(self, estimate, moved):
        state, checker = estimate.state, self.checker(estimate)
        after = State(state.circuit, dataclasses.replace(state.snapshot, closed=self.normal ^ set(moved)))
        return checker.check(after, checker.present)

    def amps(self, checked, line):
        first = self.circuit.first_conductor[self.feeder.switches[line].branch]
        return checked.amps[first : first + 3]
