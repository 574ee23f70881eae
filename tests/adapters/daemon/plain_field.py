"""A second field, written from the interface alone. It shares no code with the product.

It speaks MQTT 3.1.1, retains its reports, gives only the required fields, and stamps them in RFC 3339 and
in milliseconds by turns. Its network is a graph with no losses.
"""

import itertools
import json
import threading
import time
from datetime import datetime, timedelta, timezone

import networkx as nx
import paho.mqtt.client as paho

MODEL = """
New Circuit.village basekv=12.47 bus1=grid mvasc3=2000 mvasc1=2000
New Line.north bus1=grid bus2=a switch=yes
New Line.middle bus1=a bus2=b switch=yes
New Line.span bus1=b bus2=b2 r1=0.1 x1=0.2 r0=0.3 x0=0.6 length=1
New Line.far bus1=b2 bus2=c switch=yes
New Line.south bus1=grid bus2=d switch=yes
New Line.tie bus1=c bus2=d switch=yes
New Load.a bus1=a kv=12.47 kw=100 kvar=0
New Load.b bus1=b2 kv=12.47 kw=200 kvar=0
New Load.c bus1=c kv=12.47 kw=300 kvar=0
New Load.d bus1=d kv=12.47 kw=400 kvar=0
Open Line.tie 1
Set voltagebases=[12.47]
CalcVoltageBases
"""
SITE = """
version = 1
name = "village"
feeder.model = "village.dss"
broker.url = "mqtt://127.0.0.1:1"

[[generator]]
name = "engine"
bus = "c"
black_start = true
p_kw = [0, 550]
q_kvar = [-300, 300]

[control]
step_s = 1
horizon = 2
settle_s = 0.5
"""
_ZONE = timezone(timedelta(hours=-5))


def write_village(folder, control="deadline_s = 60\n"):
    (folder / "village.dss").write_text(MODEL)
    (folder / "village.toml").write_text(SITE + control)
    return folder / "village.toml"


class PlainField:
    name = "village"
    source_bus = "grid"

    def __init__(self, port):
        self.lines = [("b", "b2")]
        self.switches = {
            "line.north": ("grid", "a"),
            "line.middle": ("a", "b"),
            "line.far": ("b2", "c"),
            "line.south": ("grid", "d"),
            "line.tie": ("c", "d"),
        }
        self.loads = {"load.a": ("a", 100), "load.b": ("b2", 200), "load.c": ("c", 300), "load.d": ("d", 400)}
        self.units = {"engine": "c"}
        self.closed = {name: name != "line.tie" for name in self.switches}
        self.running, self.faulted, self.live = {}, set(), True
        self.commands, self.late, self.unsafe = [], [], []
        self.on_command = lambda command: None
        self._port, self._lock, self._ended = port, threading.RLock(), threading.Event()
        self._turns = itertools.count()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv311)
        self._client.on_connect = lambda client, *_: client.subscribe(f"ssr/{self.name}/command/#", 1)
        self._client.on_message = self._obey
        self._client.reconnect_delay_set(1, 1)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        threading.Thread(target=self._poll, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._client.disconnect()
        self._client.loop_stop()

    def fault(self, element, bus, trips, **indications):
        """Protection opens `trips`, and the outage management system names the element."""
        with self._lock:
            self.faulted.add(bus)
            self.closed[trips] = False
            self._report(trips, **indications)
            self.publish(f"oms/{element}", faulted=True)

    def repair(self, element, bus):
        self.faulted.remove(bus)
        self.publish(f"oms/{element}", faulted=False)

    def supply(self, live):
        with self._lock:
            self.live = live
            self._report("vsource.source")

    def served_kw(self, buses=None):
        with self._lock:
            buses = buses or set().union(*map(self._island, self._sources()))
            return sum(
                kw for name, (bus, kw) in self.loads.items() if bus in buses and self.closed.get(name, True)
            )

    def did(self):
        return [f"{command['action']} {command['device']}" for command in self.commands]

    def publish(self, topic, retain=True, **fields):
        now = time.time()
        ts = round(now * 1000)
        if next(self._turns) % 2:
            ts = datetime.fromtimestamp(ts / 1000, _ZONE).isoformat(timespec="milliseconds")
        self._client.publish(f"ssr/{self.name}/{topic}", json.dumps({"ts": ts, **fields}), 0, retain)

    def _poll(self):
        while not self._ended.wait(0.5):
            with self._lock:
                for device in (*self.closed, *self.units, "vsource.source"):
                    self._report(device)

    def _report(self, device, **extra):
        if device in self.closed:
            self.publish(f"scada/{device}", closed=self.closed[device], **extra)
        elif device in self.units:
            kw, kvar = self._output(device)
            self.publish(f"scada/{device}", running=device in self.running, available=True, kw=kw, kvar=kvar)
        else:
            self.publish(f"scada/{device}", live=self.live)

    def _output(self, unit):
        order = self.running.get(unit, {})
        if order.get("mode") != "forming":
            return order.get("kw", 0), order.get("kvar", 0)
        island = self._island(self.units[unit])
        others = sum(
            self._output(name)[0] for name, bus in self.units.items() if bus in island and name != unit
        )
        return self.served_kw(island) - others, 0

    def _graph(self):
        return nx.MultiGraph(self.lines + [ends for name, ends in self.switches.items() if self.closed[name]])

    def _island(self, bus):
        graph = self._graph()
        return nx.node_connected_component(graph, bus) if bus in graph else {bus}

    def _sources(self):
        forming = [self.units[name] for name, order in self.running.items() if order["mode"] == "forming"]
        return forming + [self.source_bus] * self.live

    def _obey(self, _client, _, message):
        command = json.loads(message.payload) | {"device": message.topic.split("/", 3)[3]}
        device, action = command["device"], command["action"]
        with self._lock:
            if time.time() > command["expires"] or any(seen["id"] == command["id"] for seen in self.commands):
                self.late.append(command)
                return
            self.commands.append(command)
            self.on_command(command)
            if action in ("open", "close"):
                self.closed[device] = action == "close"
            elif action == "stop":
                self.running.pop(device, None)
            else:
                self.running[device] = self.running.get(device, {}) | command
            sources = self._sources()
            for island in map(self._island, sources):
                radial = len(island) == 1 or nx.is_tree(self._graph().subgraph(island))
                if island & self.faulted or not radial or sum(bus in island for bus in sources) > 1:
                    self.unsafe.append(command)
            for each in (device, *self.running):
                self._report(each)
