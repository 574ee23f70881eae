"""A feeder small enough to plan by hand.

sub -main- a -ab- b -bc- c, with a normally open tie from sub to c. Lines are short unless a test edits them.
"""

import time
from dataclasses import replace
from functools import cache

from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.sites import open_site
from ssr.formulation.milp.decisions import Decisions, Scope
from ssr.formulation.milp.stages import Stages
from ssr.formulation.planner import Planner
from ssr.formulation.planning.lessons import Lessons
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.rolling import opening_state, roll
from ssr.formulation.state.operating_state import State
from tests.reference.audit import audit
from tests.reference.feeders import write_site

LINE = "r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km length=0.01 normamps=900 emergamps=900"
engine = cache(new_engine)


def load(name, kw, kvar=0, phase=None):
    """On the bus that is its name's first letter."""
    place = f"{name[0]}.{phase} phases=1 kv=2.4" if phase else f"{name[0]} kv=4.16"
    return f"new load.{name} bus1={place} kw={kw} kvar={kvar} vminpu=0.7 vmaxpu=1.3"


def unit(name="g", bus="a", **keys):
    return {"name": name, "bus": bus, "black_start": True, "p_kw": [0, 1000], "q_kvar": [-900, 900]} | keys


class Strip:
    def __init__(self, folder, *edits, tie=False, fixed=(), **tables):
        """`fixed` names the loads that cannot be switched; `tables` are added to the site file."""
        lines = [("main", "sub", "a"), ("ab", "a", "b"), ("bc", "b", "c"), *[("tie", "sub", "c")] * tie]
        model = [
            "new circuit.strip basekv=4.16 bus1=sub pu=1.0 r1=0 x1=0.0001 r0=0 x0=0.0001",
            *(f"new line.{name} bus1={one} bus2={other} {LINE}" for name, one, other in lines),
            *edits,
            *["open line.tie 1"] * tie,
            "set voltagebases=[4.16]",
            "calcvoltagebases",
        ]
        (folder / "strip.dss").write_text("\n".join(model) + "\n")
        made = [line.split()[1] for line in edits if line.startswith(("new load.", "new capacitor."))]
        feeder = {
            "model": "strip.dss",
            "switches": [f"line.{name}" for name, _, _ in lines],
            "switchable_loads": [name for name in made if name.partition(".")[2] not in fixed],
        }
        site = {"version": 1, "name": "strip", **tables, "feeder": feeder | tables.get("feeder", {})}
        self.site = write_site(folder / "strip.toml", site)
        self.feeder, self.flow = open_site(self.site, engine())
        self.planner = Planner(self.feeder, self.flow, time.process_time)

    def snapshot(self, faults=("bus.sub",), start="blackout", **changes):
        return replace(opening_state(self.feeder, faults, start), **changes)

    def roll(self, faults=("bus.sub",), start="blackout", **options):
        """The rolling plan, which must hold when it is replayed in plain OpenDSS."""
        plan = roll(self.planner, self.snapshot(faults, start), **options)
        assert plan.status in ("optimal", "feasible"), plan.reason
        assert audit(self.site, plan.to_json(), faults, start) == []
        return plan

    def milp(self, steps, snapshot=None, **scope):
        """The optimum, with no nonlinear check to make up for a missing constraint."""
        state = State(self.planner.circuit, snapshot or self.snapshot())
        checker = Checker(self.planner.limits, self.flow, state)
        stages = Stages(Lessons(checker).problem(Decisions(state, Scope(steps, steps, steps, **scope))))
        stages.quick(60)
        stages.proved(60)
        return stages.tidied(60)

    def milp_kw(self, steps, snapshot=None, **scope):
        solution = self.milp(steps, snapshot, **scope)
        return (solution.decisions.circuit.load_kw @ solution.served).round().tolist()


def kw(plan):
    return [round(step.restored_kw) for step in plan.steps]


def acts(step):
    return [f"{action.action} {action.device}" for action in step.actions]
