"""A small feeder whose figures can be worked by hand, and a way to operate it.

grid - head - a - ab - b - bc - c - tie (open) - d - ad - a
"""

from itertools import count

from ssr.adapters.simulator.field import Field
from ssr.config.scenario import Scenario
from ssr.config.site import Site

MODEL = """
New Circuit.yard bus1=grid basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000
New Line.head bus1=grid bus2=a switch=yes
New Line.ab bus1=a bus2=b switch=yes
New Line.bc bus1=b bus2=c switch=yes
New Line.ad bus1=a bus2=d switch=yes
New Line.tie bus1=c bus2=d switch=yes
New Load.a bus1=a kv=12.47 kw=100 kvar=0
New Load.b bus1=b kv=12.47 kw=200 kvar=0
New Load.c bus1=c kv=12.47 kw=300 kvar=0
New Load.d bus1=d kv=12.47 kw=400 kvar=0
Open Line.tie 1
{extra}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
GEN = {"name": "gen", "bus": "c", "black_start": True, "p_kw": [0, 600], "q_kvar": [-200, 200]}


def yard_site(folder, extra="", feeder=None, **site):
    path = folder / "yard.dss"
    path.write_text(MODEL.format(extra=extra))
    feeder = {"model": path, "switchable_loads": ["load.*"], **(feeder or {})}
    return Site.model_validate({"version": 1, "name": "yard", "feeder": feeder, **site})


class Desk:
    """Operates a field, and keeps everything that it has said."""

    def __init__(self, site, **scenario):
        self.field = Field(site, Scenario.model_validate({"version": 1, **scenario}))
        self.truth = self.field.truth
        self.heard = self.field.advance(0)
        self._ids = count()

    def __del__(self):
        if hasattr(self, "field"):
            self.field.close()

    def send(self, device, action, **fields):
        """Give a command, and time for the device to obey."""
        command = {"id": f"c{next(self._ids)}", "expires": self.field.now + 30, "action": action, **fields}
        self.field.receive(f"command/{device}", command, self.field.now)
        return self.wait(2)

    def close(self, *devices):
        for device in devices:
            self.send(device, "close")

    def form(self, unit="gen", voltage_pu=1.0):
        self.send(unit, "start", mode="forming", voltage_pu=voltage_pu)

    def inject(self, event):
        self.field.inject(event, self.field.now)
        return self.wait(0)

    def wait(self, seconds):
        messages = self.field.advance(self.field.now + seconds)
        self.heard += messages
        return messages

    def all(self, topic):
        return [payload for heard, payload in self.heard if heard == topic]

    def last(self, topic):
        return self.all(topic)[-1]

    def kw(self, unit="gen"):
        return self.truth.units[unit].kva.real

    @property
    def broken(self):
        return [(violation.kind, violation.element) for violation in self.field.violations]
