"""Journals written in virtual time, then replayed."""

import contextlib
import json
import math
import sqlite3
from dataclasses import replace

import pytest

from ssr.adapters.journal.reading import History
from ssr.adapters.journal.recorder import Recorder
from ssr.adapters.journal.store import Journal
from ssr.adapters.replay.story import tell
from ssr.adapters.sites import open_site
from ssr.config.errors import InputError
from ssr.controller.events import BrokerLink, JournalHealth, Outage, Planned, Report
from ssr.controller.outputs import Command, PlanRequest
from ssr.formulation.planner import Planner
from tests.adapters.daemon.plain_field import write_village

START, FAULT_AT, END = 1000.0, 1010.0, 1046.0
DELAY_S = 0.25
"""Of each answer and each confirmation."""


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    feeder, flow = open_site(write_village(tmp_path_factory.mktemp("village")))
    return feeder, Planner(feeder, flow).plan


def record(folder, feeder, plan, room_at=None):
    """A fault on the span, which fills the disk until `room_at`. Return each command with its time."""
    recorder, commands = Recorder(feeder, START, None, "automatic"), []
    closed = {name: switch.normally_closed for name, switch in feeder.switches.items()}
    events = [BrokerLink(True)]
    with contextlib.closing(Journal(folder, "village")) as journal:
        for turn in range(round((END - START) / DELAY_S) + 1):
            now = START + turn * DELAY_S
            if now == FAULT_AT:
                closed["line.middle"] = False
                events.append(Outage("line.span", now, faulted=True))
            if room_at and now in (FAULT_AT, room_at + DELAY_S):
                events.append(JournalHealth(now > room_at, "full"))
            events += [Report(name, now, closed=position) for name, position in closed.items()]
            events += [
                Report("vsource.source", now, live=True),
                Report("engine", now, running=False, available=True),
            ]
            outputs = [output for event in events for output in recorder.handle(event, now)]
            events = []
            for output in (*outputs, *recorder.tick(now)):
                if isinstance(output, PlanRequest):
                    events.append(Planned(output.id, plan(output.snapshot)))
                elif isinstance(output, Command):
                    closed[output.device] = output.action.action == "close"
                    commands.append((output.device, now))
            records = recorder.take(now, after_gap=now == room_at)
            if not (room_at and FAULT_AT <= now < room_at):
                journal.write(records, None, durable=False)
    return commands


def replay(folder, feeder, plan, since=-math.inf):
    with History(folder) as history:
        return tell(feeder, plan, history, since, math.inf)


def test_the_cost_of_an_outage_agrees_with_a_hand_calculation(village, tmp_path):
    commands = record(tmp_path, *village)
    story = replay(tmp_path, *village)
    assert [(command["device"], command["ts"]) for command in story.today] == commands
    # The 200 kW on the span stay dark, and the 300 kW beyond it come back when the tie closes.
    span_s, beyond_s = END - FAULT_AT, dict(commands)["line.tie"] + DELAY_S - FAULT_AT
    assert story.cost.energy_not_served_kwh == pytest.approx((200 * span_s + 300 * beyond_s) / 3600)
    assert story.cost.mean_interruption_min == pytest.approx((0.4 * span_s + 0.6 * beyond_s) / 60)
    (outage,) = story.outages
    assert outage.time_to_restore_s == pytest.approx(beyond_s)
    assert outage.energy_not_served_kwh(END) == pytest.approx(story.cost.energy_not_served_kwh)
    assert (story.cost.longest_interruption_min, story.cost.loads_interrupted) == (span_s / 60, 2)


def test_a_journal_with_no_records_of_the_supply_gives_the_same_outage(village, tmp_path):
    """As release 0.1.0 wrote them."""
    record(tmp_path, *village)
    summary = replay(tmp_path, *village).outages[0].summary(END)
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.db")) as database, database:
        assert database.execute("DELETE FROM record WHERE json LIKE '%dark_kw%'").rowcount
    assert [outage.summary(END) for outage in replay(tmp_path, *village).outages] == [summary]


def test_a_replay_can_begin_at_a_checkpoint(village, tmp_path, monkeypatch):
    monkeypatch.setattr("ssr.adapters.journal.recorder.CHECKPOINT_EVERY", 100)
    commands = record(tmp_path, *village)
    with History(tmp_path) as history:
        assert next(history.records(FAULT_AT - 2)).ts > START
    story = replay(tmp_path, *village, since=FAULT_AT - 2)
    assert (story.differences, len(story.today)) == ([], len(commands))


def test_a_replay_takes_up_again_after_a_full_disk(village, tmp_path):
    commands = record(tmp_path, *village, room_at=FAULT_AT + 10)
    story = replay(tmp_path, *village)
    assert [(command["device"], command["ts"]) for command in story.today] == commands
    assert commands[0][1] > FAULT_AT + 10
    assert any("could not be written" in entry.text for entry in story.timeline)


def test_a_plan_that_the_deadline_cut_short_is_taken_from_the_record_unless_the_site_has_changed(
    village, tmp_path
):
    feeder, plan = village

    def hurried(snapshot):
        """It isolates the fault, and never finds the tie."""
        return replace(plan(replace(snapshot, locked={"line.tie": "", "engine": ""})), status="feasible")

    assert [device for device, _ in record(tmp_path, feeder, hurried)] == ["line.far"]
    same = replay(tmp_path, feeder, plan)
    assert (same.differences, same.plans_reused > 0) == ([], True)
    control = feeder.site.control.model_copy(update={"horizon": 3})
    changed = replay(
        tmp_path, replace(feeder, site=feeder.site.model_copy(update={"control": control})), plan
    )
    assert (changed.differences[0].today["device"], changed.plans_reused) == ("line.tie", 0)


@pytest.mark.parametrize("text", ["{", json.dumps({"type": "report", "devise": "line.far"})])
def test_a_damaged_record_is_bad_input(village, tmp_path, text):
    record(tmp_path, *village)
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.db")) as database, database:
        database.execute("UPDATE record SET json = ? WHERE seq = 5", (text,))
    with pytest.raises(InputError, match=r"journal\.db: .*damaged"):
        replay(tmp_path, *village)
