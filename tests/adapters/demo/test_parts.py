"""What the demo chooses to show, how it tells it, and its clock."""

import shutil

import pytest

from ssr.adapters.demo.pace import Pace
from ssr.adapters.demo.plot import choose, default_event, shortfall
from ssr.adapters.demo.story import Story
from ssr.config.errors import InputError
from ssr.config.field_events import Fault, Supply, Tag
from ssr.config.loading import CASES
from ssr.config.scenario import Expect
from ssr.config.site import Control
from tests.adapters.simulator.yard import GEN, Desk, yard_site


@pytest.mark.parametrize(
    ("site", "scenario", "name", "served_kw"),
    [
        (None, None, "ieee123", 3370),
        ("Campus", None, "campus", 1000),
        (None, "campus-outage", "campus", 1000),
    ],
)
def test_a_bundled_case_and_its_scenario_find_each_other(site, scenario, name, served_kw):
    loaded, script = choose(site, scenario)
    assert (loaded.name, script.expect.served_kw) == (name, served_kw)


@pytest.mark.parametrize("case", [path.stem for path in CASES.glob("*.toml")])
def test_every_bundled_case_has_a_scenario(case):
    assert choose(case, None)[1].site == case


def test_a_site_of_the_user_s_own_inherits_nothing_from_its_namesake(tmp_path):
    own = shutil.copy(CASES / "campus.toml", tmp_path)
    assert choose(own, None)[1] is None
    assert choose(own, "campus-outage")[1].expect == Expect()


def test_a_site_that_is_not_there_is_traced_to_whoever_named_it(tmp_path):
    with pytest.raises(InputError, match="ssr demo --scenario lockout"):
        choose("lockout", None)
    (tmp_path / "storm.toml").write_text('version = 1\nsite = "gone.toml"')
    with pytest.raises(InputError, match=r"storm\.toml: site: gone\.toml: no such file"):
        choose(None, str(tmp_path / "storm.toml"))


def test_the_improvised_fault_leaves_load_to_be_fed_over_a_tie(tmp_path):
    assert default_event(Desk(yard_site(tmp_path)).truth, 60) == Fault(element="line.ab")


def test_with_no_tie_it_is_the_grid_that_goes_if_a_unit_can_take_over(tmp_path):
    radial = {"switches": ["line.head", "line.ab"]}
    assert default_event(Desk(yard_site(tmp_path, feeder=radial, generator=[GEN])).truth, 60) == Supply(
        live=False
    )
    assert default_event(Desk(yard_site(tmp_path, feeder=radial)).truth, 60) == Fault(element="line.ab")
    desk = Desk(yard_site(tmp_path, feeder={"switches": []}))
    desk.inject(default_event(desk.truth, 60))
    assert desk.truth.served_kw == 0 and not desk.field.at_rest
    desk.wait(120)
    assert desk.truth.served_kw == 1000


def test_a_field_that_falls_short_is_told_apart(tmp_path):
    desk = Desk(yard_site(tmp_path))
    assert shortfall(desk.truth, Expect(served_kw=1000, normal=True)) is None
    desk.send("line.bc", "open")
    assert "700 kW is served" in shortfall(desk.truth, Expect(served_kw=1000))
    desk.close("line.tie")
    assert shortfall(desk.truth, Expect(served_kw=1000)) is None
    assert "normal configuration" in shortfall(desk.truth, Expect(served_kw=1000, normal=True))


def test_the_story_runs_in_order_of_time_and_tells_shedding_from_holding_back(tmp_path):
    desk = Desk(yard_site(tmp_path))
    story = Story(desk.field)

    def send(step, device):
        desk.send(device, "open", step=step)
        story.follow()

    send(1, "line.bc")
    desk.inject(Tag(element="bus.c"))
    story.follow()
    assert story.take_lines() == []
    send(2, "load.c")
    send(2, "load.d")
    story.end_step()
    assert [(line.label, line.text, line.served_kw) for line in story.take_lines()] == [
        ("step 1", "open bc", 700),
        ("field", "bus.c tagged", 700),
        ("step 2", "hold back c; shed d", 300),
    ]
    desk.wait(3600)
    story.follow()
    assert story.unserved_kwh == pytest.approx(700, abs=1)


@pytest.mark.parametrize("timeout_s", [None, 2])
def test_a_hitch_of_the_machine_never_runs_out_a_timeout(timeout_s, monkeypatch):
    monkeypatch.setattr("ssr.adapters.demo.pace.time", type("Frozen", (), {"monotonic": lambda: 0.0}))
    control = Control(command_timeout_s=timeout_s)
    pace = Pace(control, 0, watched=False)
    pace.make_up(10, "planning")
    assert pace.clock.monotonic() == 0
    pace.make_up(10, "waiting")
    assert 0 < pace.clock.monotonic() < control.command_timeout / 4
