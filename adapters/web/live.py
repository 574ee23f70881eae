"""The live page: a fixed shell, and the state that its script asks for each second."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from ssr.adapters.timeline.outage import Outage
from ssr.adapters.timeline.words import CAUSES
from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.loading import Loading
from ssr.adapters.web.rendering import render
from ssr.adapters.web.state import about_to, measured
from ssr.controller.operator.status import View
from ssr.formulation.feeder.feeder import Feeder


class Trips(NamedTuple):
    """The devices that did the same for the same cause."""

    ts: float
    what: str
    cause: str
    devices: list[str]


def _trips(view: View, outages: Sequence[Outage]) -> list[Trips]:
    """Those of the outage in hand, even if closed since, and any older opening that still matters."""
    causes = {each.device: CAUSES[each.cause] for each in view.openings}
    causes |= {it.device: it.heading for outage in outages for it in outage.entries if it.kind == "cause"}
    found = {each.device: (each.ts, "opened") for each in view.openings}
    if outages and outages[-1].ended is None:
        found |= {it.device: (it.shown, it.heading) for it in outages[-1].entries if it.kind == "trip"}
    groups: dict[tuple[str, str], Trips] = {}
    for device, (ts, what) in sorted(found.items(), key=lambda item: item[1]):
        cause = causes.get(device, "")
        groups.setdefault((what, cause), Trips(ts, what, cause, [])).devices.append(device)
    return list(groups.values())


class LivePage:
    def __init__(self, feeder: Feeder, run: str) -> None:
        """`run` differs at each start of the daemon: an open page then reloads, in case the model changed."""
        self._feeder, self._run = feeder, run
        self._diagram = Diagram(feeder)
        self.html = render("live.html", site=feeder.site.name, diagram=self._diagram, run=run).encode()

    def state(
        self,
        view: View,
        problems: Sequence[str],
        outages: Sequence[Outage] = (),
        loadings: Sequence[Loading] = (),
    ) -> bytes:
        state = measured(self._feeder, view, (command.device for command in view.in_flight))
        if view.activity == "awaiting_approval" and view.plan:
            state = about_to(state, view.plan.steps[0])
        panels = render(
            "live_panels.html",
            view=view,
            problems=problems,
            feeder=self._feeder,
            state=state,
            islands=self._diagram.islands(state),
            locked={name: why for name, why in view.locked.items() if name not in view.unknown},
            outages=list(reversed(outages)),
            trips=_trips(view, outages),
            loadings=loadings,
        )
        frame = self._diagram.frame(state)
        return json.dumps({"run": self._run, "frame": frame, "panels": panels}).encode()
