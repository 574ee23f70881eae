"""The live page: a fixed shell, and the state that its script asks for each second."""

import json
from collections.abc import Sequence

from ssr.adapters.web.diagram import Diagram
from ssr.adapters.web.rendering import render
from ssr.adapters.web.report import shortfalls
from ssr.adapters.web.state import about_to, measured
from ssr.controller.operator.status import View
from ssr.formulation.feeder.feeder import Feeder


class LivePage:
    def __init__(self, feeder: Feeder, run: str) -> None:
        """`run` differs at each start of the daemon: an open page then reloads, in case the model changed."""
        self._feeder, self._run = feeder, run
        self._diagram = Diagram(feeder)
        self.html = render("live.html", site=feeder.site.name, diagram=self._diagram, run=run).encode()

    def state(self, view: View, problems: Sequence[str]) -> bytes:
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
            shortfalls=shortfalls(view.plan.unserved if view.plan else ()),
        )
        frame = self._diagram.frame(state)
        return json.dumps({"run": self._run, "frame": frame, "panels": panels}).encode()
