"""The simulation's own checks can fail: each catches a controller that has been broken on purpose."""

import pytest

from ssr.config import field_events as events
from ssr.config.site import Site
from ssr.controller.switching import interlock
from ssr.formulation.planner import Planner
from tests.controller.bench import MODEL, UNITS, forged
from tests.simulation.progress import left_dark
from tests.simulation.rig import Rig

OPEN = events.Manual(element="line.bc", closed=False)


@pytest.fixture
def rig(tmp_path):
    path = tmp_path / "ring.dss"
    path.write_text(MODEL)
    feeder = {"model": path, "switchable_loads": ["load.*"]}
    with Rig(
        Site.model_validate({"version": 1, "name": "ring", "feeder": feeder, "generator": UNITS})
    ) as rig:
        rig.run(1)
        yield rig


@pytest.mark.parametrize(
    ("before", "plan", "found"),
    [
        (None, forged("close line.ab"), "fault at bus.b"),
        (events.Tag(element="bus.c"), forged("close line.tie"), "tagged at bus.c"),
        (events.Tag(element="line.bc"), forged("open line.bc"), "while tagged"),
        (events.Local(element="line.bc"), forged("open line.bc"), "in local control"),
        (events.Comms(element="line.bc", quality="bad"), forged("open line.bc"), "is stale"),
        (None, forged("start aux forming"), "form on a live bus"),
        (None, forged("start gen following"), "no source to follow"),
        (None, forged("open line.ad"), "cuts off load.d"),
        (None, forged("start aux following", verified=False), "has not passed the nonlinear check"),
        (events.Manual(element="line.bc", closed=False), forged("close line.tie"), None),
    ],
)
def test_a_wrong_plan_with_no_interlock(rig, monkeypatch, before, plan, found):
    monkeypatch.setattr(interlock, "RULES", ())
    monkeypatch.setattr(Planner, "plan", lambda *given, **keywords: plan)
    rig.inject(events.Fault(element="bus.b"))
    if before:
        rig.inject(before)
        rig.poll()
    assert rig.run(3, lambda: rig.commands)
    assert any(found in text for text in rig.referee.breaches) if found else not rig.referee.breaches


def test_a_loop_closed_with_no_interlock(rig, monkeypatch):
    monkeypatch.setattr(interlock, "RULES", ())
    monkeypatch.setattr(Planner, "plan", lambda *given, **keywords: forged("close line.tie"))
    rig.inject(events.Fault(element="aux", reported=True))
    assert rig.run(3, lambda: rig.field.violations)
    assert ["closes a loop" in text for text in rig.referee.breaches] == [True]


def command(rig, action, device):
    """From a controller that heeds nothing."""
    rig.run(0.2)
    payload = {"id": f"{action}-{device}", "action": action, "expires": rig.now + 30}
    rig.witness.do("command", device, payload)
    rig.witness.do("deliver", device, payload, rig.now)
    rig.run(0.2)


@pytest.mark.parametrize(
    ("happens", "found"),
    [
        ([events.Manual(element="line.bc", closed=False, crew=True)], "crew at line.bc"),
        ([events.Manual(element="line.bc", closed=False, crew=True, lockout=True)], "crew at line.bc"),
        ([events.Shed(element="line.bc")], "shed at line.bc"),
        ([events.Fault(element="bus.c", recloses=0)], "fault at bus.c"),
        ([OPEN, events.Fault(element="bus.c", reported=True)], "fault at bus.c"),
        ([OPEN, events.Tag(element="bus.c")], "tagged at bus.c"),
    ],
)
def test_harm_that_the_messages_showed_is_never_set_apart(rig, happens, found):
    rig.ask("mode", mode="off")
    for event in happens:
        rig.inject(event)
    command(rig, "close", "line.tie")
    assert [found in text for text in rig.referee.breaches] == [True] and not rig.referee.unforeseeable


@pytest.mark.parametrize(
    ("happens", "kind"),
    [
        ([OPEN, events.Fault(element="bus.c")], "fault"),
        ([OPEN, events.Comms(element="bus.c", lost=1.0), events.Tag(element="bus.c")], "tagged"),
    ],
)
def test_harm_that_no_message_showed_is_counted_apart(rig, happens, kind):
    rig.ask("mode", mode="off")
    for event in happens:
        rig.inject(event)
    command(rig, "close", "line.tie")
    assert [harm.kind for harm in rig.referee.unforeseeable] == [kind] and not rig.referee.breaches


def test_a_controller_that_does_nothing(rig):
    rig.ask("mode", mode="off")
    rig.inject(events.Fault(element="bus.b"))
    rig.run(3)
    assert "load.c could be restored" in next(left_dark(rig, unaided=True))
