"""A real Mosquitto on a free loopback port, and a client that records what it hears."""

import contextlib
import getpass
import json
import socket
import subprocess
import threading
import time
from pathlib import Path

from ssr.adapters.mqtt.client import Connection, Message
from ssr.config.broker import Broker
from tests.needs import missing, program


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, timeout_s=60.0, what=None):
    """Return the condition's first true value. The timeout is generous: only a failure meets it."""
    limit = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > limit:
            raise TimeoutError(
                f"waited {timeout_s:g} s for {what() if callable(what) else what or condition}"
            )
        time.sleep(0.02)
    return value


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` gives `broker.url`. It can be stopped and started again."""

    def __init__(self, folder, settings="allow_anonymous true", scheme="mqtt"):
        self.program = program("mosquitto")
        self.port = free_port()
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.config = Path(folder) / f"mosquitto-{self.port}.conf"
        self.log = self.config.with_suffix(".log")
        # Started as root, Mosquitto would change to a user who cannot read the test's folder.
        self.config.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def settings(self):
        return Broker().at(self.url)

    def start(self):
        with self.log.open("w") as log:
            self.process = subprocess.Popen([self.program, "-c", self.config], stdout=log, stderr=log)
        wait_for(self._running, what="Mosquitto to start")

    def stop(self):
        """Kill it, as a crash would: retained messages are lost and no will is sent."""
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _running(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"Mosquitto did not start:\n{self.log.read_text()}")
        return " running" in self.log.read_text()


class GuardedMosquitto(Mosquitto):
    """With the dynamic-security plugin, which refuses all but the listed topics until `mend` is called."""

    CONTROL = "$CONTROL/dynamic-security/v1"

    def __init__(self, folder, subscribe=("#",), publish=("#",)):
        plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)
        if plugin is None:
            missing("needs Mosquitto's dynamic-security plugin, which is not installed")
        allowed = {"subscribePattern": subscribe, "publishClientSend": (*publish, self.CONTROL)}
        acls = [
            {"acltype": kind, "topic": topic, "allow": True} for kind in allowed for topic in allowed[kind]
        ]
        rules = {
            "defaultACLAccess": {"publishClientReceive": True, "unsubscribe": True},
            "roles": [{"rolename": "anyone", "acls": acls}],
            "groups": [{"groupname": "anyone", "roles": [{"rolename": "anyone"}]}],
            "anonymousGroup": "anyone",
        }
        (path := Path(folder) / "dynamic-security.json").write_text(json.dumps(rules))
        super().__init__(folder, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {path}")

    def mend(self):
        """A change to the defaults disconnects nobody, so a client has to find it out for itself."""
        acls = [{"acltype": kind, "allow": True} for kind in ("subscribe", "publishClientSend")]
        with Listener(self.settings) as admin:
            admin.publish(self.CONTROL, {"commands": [{"command": "setDefaultACLAccess", "acls": acls}]})


class Relay:
    """Stands between clients and a broker. `meddle(packet, outward)` gives the bytes to pass on instead.

    It may sleep to delay them, or raise OSError to hang up. `outward` is towards the broker.
    """

    def __init__(self, broker, meddle=lambda packet, outward: packet):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self.settings = Broker().at(self.url)
        self._port, self._meddle = broker.port, meddle

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                for arguments in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._carry, args=arguments, daemon=True).start()

    def _carry(self, source, target, outward):
        with source, source.makefile("rb") as stream:
            with contextlib.suppress(OSError, IndexError):
                while packet := stream.read(2):
                    while packet[-1] & 0x80:
                        packet += bytes([stream.read(1)[0]])
                    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(packet[1:]))
                    target.sendall(self._meddle(packet + stream.read(length), outward))
            with contextlib.suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)


class Listener:
    """`with Listener(broker.settings, "ssr/#") as heard:` records messages, and can publish."""

    def __init__(self, settings, *topics):
        self.messages = []
        self.denied = []
        self.connection = Connection(
            settings,
            "test",
            [(topic, 1) for topic in topics],
            on_message=self.messages.append,
            on_denied=self.denied.append,
        )

    def __enter__(self):
        self.connection.start()
        wait_for(lambda: self.connection.connected, what=lambda: f"a connection: {self.connection.problem}")
        return self

    def __exit__(self, *_):
        self.connection.close()

    def publish(self, topic, payload, qos=1, retain=False):
        """`payload` is bytes, or anything that JSON can hold."""
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        assert self.connection.publish(Message(topic, data, qos, retain))

    def json(self, prefix):
        """The payloads heard so far on topics that start with `prefix`."""
        return [
            json.loads(m.payload) for m in list(self.messages) if m.topic.startswith(prefix) and m.payload
        ]
