"""Closed loop on an island whose load is not what the model says."""

import pytest

from ssr.config import field_events as events
from ssr.config.site import Site
from tests.simulation.demand import restoration
from tests.simulation.rig import Rig

LOADS_KW = (35, 50, 65, 20, 45, 80, 30, 55, 25, 70, 40, 60, 15, 75, 10, 85)
COLD = {"factor": 2, "hold_min": 1, "decay_min": 1.5}
OUTAGE = [events.Supply(at_s=200, live=False)]


def island(folder, unit_kw, **keys):
    """760 kW in four blocks, and one unit."""
    lines = ["new circuit.island bus1=b0 basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000"]
    lines += [f"new line.s{n} bus1=b{n} bus2=b{n + 1} switch=yes" for n in range(4)]
    for n, kw in enumerate(LOADS_KW):
        lines.append(f"new load.l{n} bus1=b{1 + n % 4} kv=12.47 kw={kw} kvar={kw / 4}")
    path = folder / "island.dss"
    path.write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases\n"]))
    unit = {"name": "gen", "bus": "b2", "black_start": True, "p_kw": [0, unit_kw], "q_kvar": [-400, 400]}
    site = {"version": 1, "name": "island", "feeder": {"model": path, "switchable_loads": ["load.*"]}}
    site |= {"control": {"horizon": 3}, "generator": [unit | keys.pop("unit", {})]}
    return Site.model_validate(site | keys)


def broken(rig):
    return {violation.kind for violation in rig.field.violations}


def test_cold_load_trips_the_unit_unless_the_controller_knows_of_it(tmp_path):
    field = {"cold_load": COLD, "event": OUTAGE, "protection": {"relay_delay_s": 1}}
    with Rig(island(tmp_path, 950), **field) as rig:
        rig.run(6)
        assert "overload" in broken(rig)
    with Rig(island(tmp_path, 950, cold_load=COLD), **field) as rig:
        assert rig.run(6, lambda: rig.truth.units["gen"].kva.real > 0)
        assert rig.truth.served_kw <= 950 / 2
        # It must remember through a restart that what it serves is still cold, and will ease.
        rig.run(1)
        rig.kill()
        rig.start()
        assert rig.run(30, lambda: rig.truth.served_kw == 760)
        rig.run(1)
        assert not broken(rig) and not rig.referee.breaches


@pytest.mark.parametrize("scale", [0.7, 1.3])
@pytest.mark.slow
def test_with_meters_it_does_as_well_as_a_planner_told_the_truth(tmp_path, scale):
    site = island(tmp_path, 450, unit={"max_load_step": 0.4})
    told, metered, blind = (
        restoration(site, scale, OUTAGE, knows, 6) for knows in ("truth", "meters", "model")
    )
    assert not told.broken and not metered.broken
    assert metered.kwh >= 0.97 * told.kwh
    assert blind.broken or blind.kwh < 0.97 * told.kwh


def test_one_wild_reading_for_every_load_moves_nothing(tmp_path):
    site = island(tmp_path, 450, demand={"telemetry": True})
    sent = []
    for wild_kw in (None, 5e4, 0.0):
        with Rig(site, telemetry={"ami_period_s": 60}, event=OUTAGE) as rig:
            for steps in (3.2, 3):
                rig.run(steps)
                for load in rig.truth.served if wild_kw is not None else ():
                    rig.hear(f"ami/{load}", {"ts": rig.now, "powered": True, "kw": wild_kw})
            rig.run(2)
            sent.append(rig.sent())
    assert sent[0] and sent[0] == sent[1] == sent[2]


def test_a_battery_sheds_its_lowest_priorities_and_stays_above_its_floor(tmp_path):
    battery = {"kind": "storage", "p_kw": [-800, 800], "energy_kwh": 200, "min_soc": 0.2, "efficiency": 0.95}
    keys = {"islands": {"sustain_min": 10}, "priority": [{"loads": ["load.l0"], "weight": 100}]}
    with Rig(island(tmp_path, 800, unit=battery, **keys), event=OUTAGE) as rig:
        rig.run(5)
        first_kw = rig.truth.served_kw
        assert not rig.run(15, lambda: "load.l0" not in rig.truth.served)
        assert 0 < rig.truth.served_kw < first_kw / 2
        assert rig.truth.units["gen"].soc > 0.2 and not broken(rig) and not rig.referee.breaches
