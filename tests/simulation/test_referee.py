"""The simulation's own checks can fail: each catches a controller that has been broken on purpose."""

from types import SimpleNamespace

import pytest

from ssr.config import field_events as events
from ssr.config.site import Site
from ssr.controller.outage import causes
from ssr.controller.planning import cycles
from ssr.controller.switching import interlock
from ssr.formulation.planner import Planner
from tests.controller.bench import MODEL, UNITS, forged
from tests.simulation.progress import left_dark
from tests.simulation.rig import Rig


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
        (None, forged("close line.ab"), "energises the fault at bus.b"),
        (events.Tag(element="bus.c"), forged("close line.tie"), "energises the tag at bus.c"),
        (events.Tag(element="line.bc"), forged("open line.bc"), "operates a tagged device"),
        (events.Local(element="line.bc"), forged("open line.bc"), "in local control"),
        (events.Comms(element="line.bc", quality="bad"), forged("open line.bc"), "is stale"),
        (None, forged("start aux forming"), "forms on a live bus"),
        (None, forged("start gen following"), "follows on a dead bus"),
        (None, forged("open line.ad"), "drops load.d"),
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
        rig.field.poll()
    assert rig.run(3, lambda: rig.commands)
    assert any(found in text for text in rig.referee.breaches) if found else not rig.referee.breaches


def test_a_loop_closed_with_no_interlock(rig, monkeypatch):
    monkeypatch.setattr(interlock, "RULES", ())
    monkeypatch.setattr(Planner, "plan", lambda *given, **keywords: forged("close line.tie"))
    rig.inject(events.Fault(element="aux", reported=True))
    assert rig.run(3, lambda: rig.field.violations)
    assert ["closes a loop" in text for text in rig.referee.breaches] == [True, True]


def test_a_controller_that_ignores_crews(rig, monkeypatch):
    monkeypatch.setattr(causes.Inquest, "_has_cause", lambda *given: True)
    rig.inject(events.Manual(element="line.bc", closed=False))
    rig.run(2)
    assert "a section that a crew made dead" in rig.referee.breaches[0]


def test_a_controller_that_stops_planning(rig, monkeypatch):
    monkeypatch.setattr(cycles.Cycles, "_request", lambda *given: None)
    rig.inject(events.Fault(element="bus.b"))
    rig.run(3)
    assert "load.c could be restored" in next(left_dark(rig, SimpleNamespace(befallen=[])))
