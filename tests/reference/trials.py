"""Run the planner on a case and set its plan beside the judges'. The tests and the benchmarks share these."""

import random
import time
import tomllib
from functools import cache

from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.sites import open_site
from ssr.formulation.planner import Planner
from ssr.formulation.powerflow.accuracy import step_error
from ssr.formulation.rolling import advance, opening_state, roll
from tests.needs import ROOT
from tests.reference.audit import audit
from tests.reference.best import oracle_plans
from tests.reference.circuit import Circuit
from tests.reference.feeders import Case, small_feeder, tiny_feeder, write_site
from tests.reference.orders import weighted_kwh

PAPER_SITE = ROOT / "config" / "cases" / "ieee123.toml"
PAPER_FAULTS = ("line.l53", "line.l84", "line.l51", "bus.149")
DECAYING = {"factor": 2, "hold_min": 2, "decay_min": 5}
TIGHT_LIMITS = {
    "Lower voltage 0.99 pu": {"limits": {"voltage_pu": [0.99, 1.05]}},
    "Voltage 0.995 to 1.005 pu": {"limits": {"voltage_pu": [0.995, 1.005]}},
    "Trunk line.l101 at 90 A": {"edits": "line.l101.emergamps=90"},
}
KNOWN_TRANSFERS = {"line.ln5710794-3": 12237, "line.ln6048634-1": 11683, "line.ln5563942-5": 11811}
"""On the 9500-node feeder: the kW that the best tie restores after each fault."""
NEAR = 0.995
"""The share of another plan's energy that counts as matching it."""

planner_engine = cache(new_engine)


class Trial:
    """One site, opened by the planner and by the auditor. The newest trial has the planner's engine."""

    def __init__(self, site, timer=time.process_time):
        """By default the deadline runs on processor time, so that a busy machine changes no plan."""
        self.feeder, self.flow = open_site(site, planner_engine())
        self.planner = Planner(self.feeder, self.flow, timer)
        self.circuit = Circuit(site)

    def run(self, faults, start, *, whole=False, horizon=None, steps=None):
        """The plan, and what the auditor finds in it."""
        snapshot = opening_state(self.feeder, faults, start)
        if whole:
            plan = self.planner.plan(snapshot, horizon=horizon, whole=True)
        else:
            plan = roll(self.planner, snapshot, horizon=horizon, steps=steps)
        found = audit(self.circuit, plan.to_json(), faults, start)
        found += [f"step {n} is only a forecast" for n, step in enumerate(plan.steps, 1) if not step.verified]
        return plan, found + [f"the planner failed: {plan.reason}"] * (plan.status == "failed")

    def worth(self, plan, steps):
        return weighted_kwh(self.circuit, plan if isinstance(plan, dict) else plan.to_json(), steps)

    def linear_errors(self, faults, start, plan):
        """The worst error of the linear flow over the plan's steps: per unit, and kVA."""
        snapshot, errors = opening_state(self.feeder, faults, start), []
        for step in plan.steps:
            snapshot = advance(self.feeder, snapshot, step)
            errors.append(step_error(self.feeder, self.flow, snapshot))
        return tuple(map(max, zip(*errors, strict=True)))


def paper_case(folder, name="paper", edits="", units=None, **tables):
    """The paper's case, with lines added to its model, and keys added to its tables and its named units."""
    site = tomllib.loads(PAPER_SITE.read_text())
    (folder / f"{name}.dss").write_text(
        f'redirect "{PAPER_SITE.parent / site["feeder"]["model"]}"\n{edits}\n'
    )
    site["feeder"]["model"] = f"{name}.dss"
    site["generator"] = [unit | (units or {}).get(unit["name"], {}) for unit in site["generator"]]
    for key, table in tables.items():
        site[key] = site.get(key, {}) | table if isinstance(table, dict) else table
    return Case(write_site(folder / f"{name}.toml", site), PAPER_FAULTS, "blackout")


def everything_on(folder):
    """The paper's case with cold load, a battery, fuel, sun, reserve, start-up time and priorities."""
    battery = {"kind": "storage", "p_kw": [-900, 900], "energy_kwh": 900, "min_soc": 0.1, "efficiency": 0.95}
    return paper_case(
        folder,
        "everything",
        "new pvsystem.roof bus1=35 kv=4.16 kva=110 pmpp=100\n"
        "new pvsystem.yard bus1=97 kv=4.16 kva=90 pmpp=80",
        units={
            "dg1": battery,
            "dg2": {"energy_kwh": 3000, "kva": 1200},
            "dg3": {"kind": "solar", "available": True, "p_kw": [0, 300]},
            "dg6": {"start_s": 90},
        },
        cold_load=DECAYING,
        demand={"telemetry": True},
        solar={"reconnect_s": 300},
        islands={"sustain_min": 60, "reserve": 0.1},
        priority=[{"loads": ["load.s48", "load.s76*"], "weight": 10}],
    )


def seeded_small(folder, seed, extras=False):
    """A third have cold load, and a third stored energy."""
    return small_feeder(folder, seed, cold_load=seed % 6 in (1, 5), storage=seed % 6 in (2, 5), extras=extras)


def seeded_tiny(folder, seed):
    return tiny_feeder(folder, seed, cold_load=seed % 3 == 1, storage=seed % 3 == 2)


def random_faults(circuit, seed):
    """One to four faulted lines, mostly with the substation lost. Every tenth set takes all sources."""
    rng = random.Random(seed)
    faults = rng.sample(sorted(circuit.named("line")), rng.randint(1, 4))
    if seed % 10 == 9:
        faults += [f"bus.{bus}" for name, bus in circuit.unit_bus.items() if circuit.units[name].black_start]
    if seed % 10 == 9 or rng.random() < 2 / 3:
        faults += [f"bus.{circuit.elements[name].buses[0]}" for name in sorted(circuit.substations)]
    return faults, rng.choice(("normal", "blackout"))


def against_oracle(trial, case, worth, limit_s=10):
    """How a weighted energy over the horizon stands to the oracle's: a verdict, and the oracle's figure."""
    horizon, best = trial.feeder.site.control.horizon, None
    attempts = oracle_plans(trial.circuit, case.faults, case.start, horizon, limit_s=limit_s)
    for attempt, (plan, holds, optimal) in enumerate(attempts):
        best = trial.worth(plan, horizon)
        if worth < NEAR * best and holds:
            return "below", best
        if worth >= NEAR * best and attempt:
            break
        if worth >= NEAR * best:
            return ("above" if NEAR * worth > best else "equal") if optimal else "oracle out of time", best
    return "oracle has no plan" if best is None else "oracle fails in OpenDSS", best
