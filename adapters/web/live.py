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


class Trip(NamedTuple):
    device: str
    ts: float
    what: str
    cause: str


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
            trips=self._trips(view, outages),
            loadings=loadings,
        )
        frame = self._diagram.frame(state)
        return json.dumps({"run": self._run, "frame": frame, "panels": panels}).encode()

    def _trips(self, view: View, outages: Sequence[Outage]) -> list[Trip]:
        """Those of the outage in hand, even if closed since, and any older opening that still matters."""
        entries = outages[-1].entries if outages and outages[-1].ended is None else []
        causes = {it.device: it.heading for outage in outages for it in outage.entries if it.kind == "cause"}
        trips = {
            each.device: Trip(each.device, each.ts, "opened", causes.get(each.device, CAUSES[each.cause]))
            for each in view.openings
        }
        for entry in entries:
            if entry.kind == "trip":
                trips[entry.device] = Trip(
                    entry.device, entry.shown, entry.heading, causes.get(entry.device, "")
                )
        return sorted(trips.values(), key=lambda trip: trip.ts)
