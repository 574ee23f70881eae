"""A recorded outage as one page that fetches nothing."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ssr.adapters.timeline.entries import Entry, condensed
from ssr.adapters.web.charts import load_chart, unit_charts
from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.rendering import render
from ssr.adapters.web.state import in_turn, measured
from ssr.controller.operator.status import UnitView, View
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Action, Output


@dataclass(frozen=True)
class Moment:
    ts: float
    view: View
    actions: tuple[Action, ...] = ()
    """The commands sent since the moment before."""
    entries: tuple[Entry, ...] = ()
    """All that has happened since then."""


def _output(unit: UnitView | None) -> Output | None:
    if unit is None or unit.mode is None or unit.kw is None:
        return None
    return Output(unit.mode, unit.kw, unit.kvar or 0.0)


def _sequence(moments: Sequence[Moment], timeline: Sequence[Entry]) -> Iterator[tuple[Entry, int]]:
    """Each line of the timeline, with the moment that shows its effect."""
    times = [moment.ts for moment in moments]
    for entry in condensed(timeline):
        yield entry, min(bisect_left(times, entry.ts), len(times) - 1)


def render_outage(
    feeder: Feeder,
    moments: Sequence[Moment],
    timeline: Sequence[Entry],
    figures: Mapping[str, str],
    differences: Sequence[str] = (),
) -> str:
    """`figures` head the page, by label. `differences` say where today's decisions depart from the record."""
    diagram = Diagram(feeder)
    states = in_turn([measured(feeder, at.view, (action.device for action in at.actions)) for at in moments])
    total_kw = moments[0].view.total_kw
    minutes = [(at.ts - moments[0].ts) / 60 for at in moments]
    outputs = {name: [_output(at.view.units.get(name)) for at in moments] for name in feeder.units}
    return render(
        "outage.html",
        site=feeder.site.name,
        moments=moments,
        summaries=[entry for entry in timeline if entry.kind == "summary"],
        sequence=list(_sequence(moments, timeline)),
        figures=figures,
        differences=differences,
        diagram=diagram,
        states=states,
        frames=[diagram.frame(state) for state in states],
        load=load_chart([state.served_kw for state in states], total_kw, minutes),
        units=[unit_charts(feeder, name, steps, minutes) for name, steps in outputs.items() if any(steps)],
    )
