"""Closed loop on the bundled IEEE 123-node feeder."""

import pytest

from ssr.config import field_events as events
from ssr.config.loading import load_site
from ssr.config.site import Site
from tests.simulation.rig import Rig, required_only

FOUR_FAULTS = [
    events.Fault(element=e, reported=True) for e in ("line.l53", "line.l84", "line.l51", "bus.149")
]
TRUNK_FAULT = events.Fault(element="line.l53")


def ieee123(units=True, step_s=60, voltage_pu=(0.95, 1.05), **control):
    """The units' ramps are kept the same for each step, however short it is."""
    site = load_site("ieee123").model_dump(exclude_unset=True)
    site["limits"] = {"voltage_pu": voltage_pu}
    site["control"] |= {"step_s": step_s, **control}
    site["generator"] = [
        unit | {"ramp_kw_per_min": unit["ramp_kw_per_min"] * 60 / step_s}
        for unit in site["generator"]
        if units
    ]
    return Site.model_validate(site)


@pytest.fixture
def no_units():
    """With a wide band the tie can carry everything, so the load in the dead blocks gives each figure."""
    site = ieee123(units=False, voltage_pu=(0.8, 1.1), one_block_per_step=False)
    with Rig(site, telemetry={"ami": False}) as rig:
        rig.run(2)
        assert not rig.commands and not rig.view.alarms
        yield rig
        assert not rig.referee.breaches and not rig.field.violations


def test_indicators_alone_lead_to_isolation_and_restoration_over_a_tie(no_units):
    rig = no_units
    rig.inject(TRUNK_FAULT)
    dark_kw = rig.truth.total_kw - rig.truth.served_kw
    assert rig.settle()
    ties = rig.truth.closed - rig.truth.model.normally_closed
    assert dark_kw > 1500 and ties and rig.truth.served_kw == 3450
    assert rig.view.faults == {"bus.53": "located"}


def test_a_stuck_switch_is_tried_twice_and_the_next_one_isolates(no_units):
    rig = no_units
    rig.inject(events.Stuck(element="line.l55"))
    rig.inject(TRUNK_FAULT)
    assert rig.settle()
    assert rig.sent("line.l55") == [("open", "line.l55")] * 2
    assert rig.active("given_up") == {"line.l55"} and rig.truth.served_kw == 3410


def test_a_tagged_section_stays_dead_while_the_rest_is_restored(no_units):
    rig = no_units
    rig.inject(TRUNK_FAULT)
    rig.inject(events.Tag(element="bus.64"))
    assert rig.settle()
    section = rig.truth.section_of("bus.64")
    tagged_kw = sum(load.kw for load in rig.truth.model.loads.values() if load.section == section)
    assert tagged_kw > 0 and rig.truth.served_kw == 3450 - tagged_kw


def test_a_field_with_only_the_required_reports_from_blackout_to_normal():
    """Two-second steps and no meters. The blackout is there at the start, and the controller is killed."""
    site = ieee123(step_s=2, horizon=3)
    with Rig(
        site, gateway=required_only, start="blackout", telemetry={"ami": False}, event=FOUR_FAULTS
    ) as rig:
        rig.die_after = 12
        assert rig.run(10, lambda: rig.core is None)
        rig.run(2)
        rig.start()
        assert rig.run(30, lambda: rig.truth.served_kw == 3370)
        rig.run(1)
        assert {alarm.kind for alarm in rig.view.alarms} == {"fault"}

        rig.inject(events.Manual(element="line.l92", closed=False))
        held_kw = rig.truth.served_kw
        rig.run(4)
        assert rig.truth.served_kw == held_kw < 3370 and rig.active("hold") == {"line.l92"}
        assert rig.ask("release", element="line.l92").ok
        assert rig.run(10, lambda: rig.truth.served_kw == 3370)

        for fault in FOUR_FAULTS:
            rig.inject(events.Repair(element=fault.element))
        assert rig.ask("return").ok
        assert rig.run(30, lambda: rig.truth.is_normal and rig.truth.served_kw == 3490)
        assert rig.settle() and not rig.view.alarms
        assert not any(unit.mode for unit in rig.truth.units.values())
        assert not rig.referee.breaches
        # The units that had just started were left below their minimum while there was no controller.
        assert {violation.kind for violation in rig.field.violations} <= {"minimum"}
