"""A day without the grid on the campus, with the production core, and its books kept by hand."""

import math
from dataclasses import dataclass
from pathlib import Path

from ssr.config.loading import load_site
from ssr.config.scenario import load_scenario
from tests.simulation.rig import Rig

DAY_S = 86_400
CRITICAL = {"load.clinic", "load.servers", "load.pumps"}
# The figures below are restated from campus.toml, campus.dss and campus-day.toml.
TANK_KWH, BATTERY_KWH, FIRST_SOC, FLOOR, EFFICIENCY = 14_000, 2_000, 0.8, 0.2, 0.95
CANOPY_KW, ROOF_KW = 400, 60
SUN_H = 2 * (0.45 + 0.8 + 0.9 + 0.8 + 0.45)
"""The area under the profile, by trapezoids of two hours."""
COLD_EXCESS, HOLD_S, DECAY_S, NEVER_COLD = 0.3, 120, 180, {"load.servers", "load.chargers"}


@dataclass
class Books:
    """Energy is in kWh, from the loss of the grid to its return."""

    load: float = 0.0
    cold_load: float = 0.0
    engine: float = 0.0
    canopy: float = 0.0
    discharged: float = 0.0
    charged: float = 0.0
    last_soc: float = FIRST_SOC
    lowest_soc: float = FIRST_SOC
    critical_dark_s: float = 0.0
    critical_outages: int = 0
    violations: tuple = ()
    back_to_normal: bool = False

    @property
    def used(self):
        return self.load + self.cold_load

    @property
    def made(self):
        return self.engine + self.canopy + ROOF_KW * SUN_H + self.discharged - self.charged

    @property
    def soc_by_hand(self):
        return FIRST_SOC + (self.charged * EFFICIENCY - self.discharged / EFFICIENCY) / BATTERY_KWH


def cold_load_kwh(kw, on_s):
    """The area under one pickup's excess: a rectangle, then an exponential."""
    decay_s = DECAY_S * (1 - math.exp(-max(on_s - HOLD_S, 0) / DECAY_S))
    return kw * COLD_EXCESS * (min(on_s, HOLD_S) + decay_s) / 3600


def run_day(step_s):
    site, scenario = load_site("campus"), load_scenario(Path(__file__).with_name("campus-day.toml"))
    site = site.model_copy(update={"control": site.control.model_copy(update={"step_s": step_s})})
    with Rig(site, solar=scenario.solar, event=scenario.event) as rig:
        truth, books = rig.truth, Books()
        rig.run(10, until=lambda: bool(truth.lost))
        _keep_books(rig, books)
        battery = truth.units["battery"]
        books.engine = (1 - truth.units["engine"].soc) * TANK_KWH
        books.canopy = truth.units["canopy"].delivered_kwh
        books.discharged, books.charged = battery.delivered_kwh, battery.absorbed_kwh
        books.last_soc = battery.soc
        books.back_to_normal = rig.run(30, until=lambda: truth.is_normal and truth.served_kw == 1000)
        books.violations = tuple(rig.field.violations)
        return books


def _keep_books(rig, books):
    """From the times at which each load gained and lost its supply. No power flow enters it."""
    truth, since, critical_dark_at = rig.truth, {}, [rig.now]

    def look():
        served = set(truth.served) if truth.lost else set()
        for name in since.keys() - served:
            kw, on_s = truth.model.loads[name].kw, rig.now - since.pop(name)
            books.load += kw * on_s / 3600
            books.cold_load += 0 if name in NEVER_COLD else cold_load_kwh(kw, on_s)
        since.update(dict.fromkeys(served - since.keys(), rig.now))
        if served >= CRITICAL and critical_dark_at:
            books.critical_dark_s += rig.now - critical_dark_at.pop()
            books.critical_outages += 1
        elif truth.lost and not served >= CRITICAL and not critical_dark_at:
            critical_dark_at.append(rig.now)
        books.lowest_soc = min(books.lowest_soc, truth.units["battery"].soc)
        return not truth.lost

    rig.run(2 * DAY_S / rig.step_s, until=look)
    if critical_dark_at:
        books.critical_dark_s += rig.now - critical_dark_at.pop()
        books.critical_outages += 1
