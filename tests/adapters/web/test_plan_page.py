"""What the plan's page and CSV say, against the yard worked out by hand."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from ssr.adapters.export import write_csv
from ssr.adapters.sites import open_site
from ssr.adapters.web.charts import load_chart, ticks, unit_charts
from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.layout import HEIGHT, WIDTH, distance, geographic
from ssr.adapters.web.report import render_plan
from ssr.adapters.web.schematic import schematic
from ssr.adapters.web.state import after, before, in_turn, measured
from ssr.config.errors import InputError
from ssr.formulation.plan import Output
from tests.adapters.web.fixtures import UNIT, normal_view


@pytest.fixture(scope="module")
def ieee123():
    return open_site("ieee123")[0]


def states(feeder, plan, faults):
    return in_turn([before(feeder, plan.steps[0], faults), *(after(step, faults) for step in plan.steps)])


def block_texts(feeder, state):
    looks = Diagram(feeder).frame(state).blocks
    return {block.name: look.text for block, look in zip(feeder.blocks, looks, strict=True)}


def with_coordinates(feeder, coordinates):
    return replace(feeder, network=replace(feeder.network, coordinates=coordinates))


def test_the_page_starts_from_the_state_that_protection_left(yard):
    feeder, plan = yard
    start, *_, end = states(feeder, plan, ["bus.b"])
    assert start.served_kw == 150
    assert {feeder.blocks[block].name for block in end.changed} == {"bus.c", "bus.e"}
    assert block_texts(feeder, end) == {
        "bus.grid": "live from vsource.source; 0 of 0 kW served",
        "bus.a": "live from vsource.source; 100 of 100 kW served",
        "bus.b": "faulted, dead; 200 kW",
        "bus.c": "live from vsource.source; 300 of 300 kW served",
        "bus.d": "live from vsource.source; 50 of 50 kW served",
        "bus.e": f"live from {UNIT}; 40 of 120 kW served",
    }
    islands = [(each.source, each.letter, each.served_kw) for each in Diagram(feeder).islands(end)]
    assert islands == [("vsource.source", "A", 450), (UNIT, "B", 40)]


def test_a_block_behind_an_unknown_switch_is_never_drawn_dead(yard):
    feeder, _ = yard
    live = {feeder.block_of[name]: "vsource.source" for name in ("bus.grid", "bus.a")}
    closed = frozenset({"line.ga", "line.bc"})
    view = normal_view(feeder, energised=live, closed=closed, unknown=frozenset({"line.ab"}))
    texts = block_texts(feeder, measured(feeder, view, ()))
    assert [name for name, text in texts.items() if "may be live" in text] == ["bus.b", "bus.c"]
    assert texts["bus.e"].startswith("dead")


def test_a_step_that_was_not_checked_is_marked_as_not_to_be_carried_out(yard):
    feeder, plan = yard
    unchecked = replace(plan, steps=(replace(plan.steps[0], verified=False, voltage_pu=None),))
    assert "do not carry out" not in render_plan(feeder, plan, ["bus.b"])
    page = render_plan(feeder, unchecked, ["bus.b"])
    assert "do not carry out" in page
    assert "Passed" not in page


def test_a_failed_plan_gives_a_page_that_says_so(yard):
    feeder, plan = yard
    idle = replace(plan.steps[0], actions=(), verified=False, voltage_pu=None, islands={}, generators={})
    page = render_plan(feeder, replace(plan, status="failed", reason="no <b>luck", steps=(idle,)), [])
    assert "No plan was found (failed).</b> no &lt;b&gt;luck" in page


def test_the_map_keeps_the_models_shape_with_north_up(yard):
    feeder, _ = yard
    index = feeder.network.buses.index
    given = {"grid": (0, 0), "a": (100, 0), "b": (200, 0), "c": (200, 50), "d": (0, 50)}
    layout = geographic(with_coordinates(feeder, {index(name): xy for name, xy in given.items()}))
    grid, c = layout.buses[index("grid")], layout.buses[index("c")]
    assert c - grid == pytest.approx([WIDTH, -WIDTH / 4])
    assert layout.buses[index("e")] == pytest.approx(layout.buses[index("b")])


@pytest.mark.parametrize("coordinates", [{}, {0: (1, 2)}, dict.fromkeys(range(6), (0, 0)), {0: (np.nan, 0)}])
def test_coordinates_that_place_nothing_leave_the_schematic(yard, coordinates):
    assert [each.name for each in Diagram(with_coordinates(yard[0], coordinates)).layouts] == ["Schematic"]


def test_a_placeholder_coordinate_does_not_shrink_the_map(ieee123):
    far = {bus: (x + 2e6, y + 9e6) for bus, (x, y) in ieee123.network.coordinates.items()}
    far[next(iter(far))] = (0, 0)
    assert np.ptp(geographic(with_coordinates(ieee123, far)).buses, axis=0).max() > HEIGHT


def test_the_schematic_keeps_blocks_and_switches_apart(ieee123):
    layout = schematic(ieee123)
    places = np.array([*layout.anchors, *layout.switches.values()])
    assert min(np.hypot(*(a - b)) for a, b in combinations(places, 2)) > 12


def test_no_source_is_drawn_on_a_line(ieee123):
    diagram = Diagram(ieee123)
    for layout, stalks in zip(diagram.layouts, diagram.stalks, strict=True):
        heads = layout.buses[[source.bus for source in diagram.sources]] + stalks
        assert distance(heads, layout.segments).min() > 13


def test_bars_stand_in_proportion_to_their_limits(yard):
    chart = load_chart([0, 250, 1000], 1000)
    (_, none), (_, quarter), (_, full) = chart.columns
    assert (none.height, full.y) == (0, chart.limits[0].at)
    assert quarter.height == pytest.approx(full.height / 4, abs=0.2)
    active, reactive = unit_charts(yard[0], UNIT, [Output("forming", 60, -40, phase_kw=(30, 20, 10))])
    _, a, b, c = active.columns[0]
    assert [a.height, b.height] == pytest.approx([3 * c.height, 2 * c.height], abs=0.4)
    assert (c.y, "max 60") in active.limits
    drawn = reactive.columns[0][1]
    assert reactive.limits[0] == (pytest.approx(drawn.y + drawn.height), "min -40")
    assert ticks(0.942, 1.058, 6) == [0.96, 0.98, 1.0, 1.02, 1.04]


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", "abcdefg", [("+1", "-a", "@b", "\t=c", -2.5, "x;=y", "Süd")])
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    last = (tmp_path / "t.csv").read_text(encoding="utf-8-sig").splitlines()[1]
    assert last == '"\'+1","\'-a","\'@b","\'\t=c",-2.5,"x;=y","Süd"'


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=re.escape(f"{tmp_path}/no/t.csv: cannot be written")):
        write_csv(tmp_path / "no/t.csv", "a", [])
