"""One restoration of a feeder whose true demand is not the model's."""

from dataclasses import dataclass

from ssr.config import field_events as events
from ssr.config.site import Demand
from tests.simulation.rig import Rig
from tests.simulation.witness import START


@dataclass
class Restoration:
    kwh: float
    """At nominal power, from the outage on."""
    final_kw: float
    broken: list


def restoration(site, scale, outage, knows, steps):
    """The controller `knows` the "truth", its "meters" or only the "model". Meters report once a step."""
    site = site.model_copy(update={"demand": Demand(telemetry=knows == "meters")})
    event = [events.LoadChange(scale=scale), *outage]
    with Rig(site, telemetry={"ami_period_s": site.control.step_s}, event=event) as rig:
        if knows == "truth":
            rig.told_demand = dict.fromkeys(rig.truth.model.loads, scale)
        rig.run(outage[0].at_s / rig.step_s)
        before_kwh = rig.served_kwh
        rig.run(steps)
        broken = [
            f"{v.kind} at {v.element}: {v.text}"
            for v in rig.field.violations
            if v.at > START + outage[0].at_s
        ]
        return Restoration(rig.served_kwh - before_kwh, rig.truth.served_kw, broken + rig.referee.breaches)
