"""A feeder small enough to work out by hand, with awkward names, and a browser to look at it in.

grid -- a (100 kW) -- b (200) -- c (300)
  |                   |          : tie
  |                   e (40 + 80, and a 60 kW unit)
  d (50) ........................:
"""

import asyncio
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

from ssr.adapters.sites import open_site
from ssr.adapters.web.address import parse_address
from ssr.adapters.web.metrics import Metrics
from ssr.adapters.web.server import serve
from ssr.controller.operator.status import View
from ssr.formulation.planner import Planner
from ssr.formulation.rolling import opening_state, roll
from tests.needs import ROOT, program

SITE = "=<script>document.title='run'<\"x"
UNIT = '=1;<script>alert("g")<\''
LOAD = "load.<script>big"

MODEL = """
New Circuit.yard bus1=grid basekv=12.47 pu=1.0
New Line.ga bus1=grid bus2=a switch=yes
New Line.ab bus1=a bus2=b switch=yes
New Line.bc bus1=b bus2=c switch=yes
New Line.be bus1=b bus2=e switch=yes
New Line.gd bus1=grid bus2=d switch=yes
New Line.tie bus1=d bus2=c switch=yes
New Load.a bus1=a kv=12.47 kw=100 kvar=10
New Load.b bus1=b kv=12.47 kw=200 kvar=20
New Load.c bus1=c kv=12.47 kw=300 kvar=30
New Load.d bus1=d kv=12.47 kw=50 kvar=5
New Load.small bus1=e kv=12.47 kw=40 kvar=4
New Load.<script>big bus1=e kv=12.47 kw=80 kvar=8
Open Line.tie 1
"""

SETTINGS = f"""
version = 1
name = '''{SITE}'''
feeder = {{ model = "model/master.dss", switchable_loads = ["load.small", "{LOAD}"] }}
control.horizon = 3
broker.url = "mqtt://127.0.0.1:1"

[[generator]]
name = '''{UNIT} '''
bus = "e"
black_start = true
p_kw = [0, 60]
q_kvar = [-40, 40]
"""


def write_yard(folder, keys=""):
    """The model's entry file reads another from outside its own folder, as real ones do."""
    (folder / "model").mkdir()
    (folder / "elements.dss").write_text(MODEL)
    (folder / "model/master.dss").write_text("Redirect ../elements.dss\n")
    (folder / "site.toml").write_text(SETTINGS.replace("[[generator]]", f"{keys}\n[[generator]]"))
    return folder / "site.toml"


def write_three(folder, *keys):
    """The acceptance suite's three feeders, with ties and a fused lateral."""
    model = (ROOT / "tests/acceptance/three-feeders.dss").read_text()
    (folder / "three.dss").write_text(f"{model}\nSet VoltageBases=[12.47]\nCalcVoltageBases\n")
    head = (
        "version = 1",
        'name = "three"',
        'feeder.model = "three.dss"',
        'broker.url = "mqtt://127.0.0.1:1"',
    )
    switches = 'feeder.switches = ["line.[abc][1-4]", "line.t??"]'
    (folder / "three.toml").write_text("\n".join((*head, switches, *keys)))
    return folder / "three.toml"


def planned(site, faults, start="normal"):
    feeder, flow = open_site(str(site))
    return feeder, roll(Planner(feeder, flow), opening_state(feeder, faults, start))


def normal_view(feeder, **changes):
    total_kw = sum(block.load_kw for block in feeder.blocks)
    closed = {name for name, switch in feeder.switches.items() if switch.normally_closed}
    view = View(
        site=feeder.site.name,
        ts=1_800_000_000.0,
        mode="advisory",
        activity="watching",
        detail="No outage to restore.",
        goal="restore",
        served_kw=total_kw,
        total_kw=total_kw,
        closed=frozenset(closed | feeder.switchable),
        unknown=frozenset(),
        locked={},
        age_s=dict.fromkeys(feeder.switches, 2.0),
        energised=dict.fromkeys(range(len(feeder.blocks)), "vsource.source"),
        units={},
        faults={},
        tags=(),
        holds={},
        given_up=(),
        alarms=(),
        in_flight=(),
        step=0,
        plan_id=None,
        plan=None,
        commands={},
        dropped={},
    )
    return replace(view, **changes)


class Served:
    """The server on a thread of its own, showing whatever `view` and `problems` are set to."""

    def __init__(self, feeder, port=0):
        self.view, self.problems, self.metrics, self.looks = normal_view(feeder), [], Metrics(), 0
        self.loop = asyncio.new_event_loop()
        self._server = serve(
            parse_address(str(port)),
            feeder,
            view=self._look,
            problems=lambda: self.problems,
            metrics=self.metrics,
        )
        self._thread = threading.Thread(target=self.loop.run_forever)

    def _look(self):
        self.looks += 1
        return self.view

    def __enter__(self):
        self._thread.start()
        try:
            self.url = asyncio.run_coroutine_threadsafe(self._server.__aenter__(), self.loop).result()
        except Exception:
            self._stop()
            raise
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._server.__aexit__(None, None, None), self.loop).result()
        self._stop()

    @contextmanager
    def hung(self):
        released = threading.Event()
        self.loop.call_soon_threadsafe(released.wait)
        try:
            yield
        finally:
            released.set()

    def _stop(self):
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


def fetch(url, path, method="GET", host=None):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(method, path, headers={"Host": host} if host else {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    offline = ("gpu", "quic", "background-networking", "component-update", "sync")
    path = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[f"--disable-{x}" for x in offline])
        try:
            yield browser
        finally:
            browser.close()
