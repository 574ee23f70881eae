"""`ssr` for a guide under test: on the test's broker, and with a reader's patience between commands."""

import json
import os
import queue
import sys
import time
from urllib.parse import urlsplit

from paho.mqtt.client import CallbackAPIVersion, Client

BROKER = os.environ["GUIDE_BROKER"]


def replace(arguments, option, value):
    if option in arguments:
        arguments[arguments.index(option) + 1] = value


def status_once(is_ready):
    heard, client, address = queue.SimpleQueue(), Client(CallbackAPIVersion.VERSION2), urlsplit(BROKER)
    client.on_message = lambda _client, _data, message: heard.put(json.loads(message.payload))
    client.connect(address.hostname, address.port)
    client.subscribe("ssr/+/status")
    client.loop_start()
    limit = time.monotonic() + 240
    while not ((status := heard.get(timeout=120))["online"] and is_ready(status)):
        assert time.monotonic() < limit, f"waited in vain: {status}"
    client.disconnect()
    return status


def main(command, *rest):
    arguments = [part for argument in rest for part in argument.split("=", argument.startswith("--"))]
    assert "--scheduler" not in arguments, "mark a block that needs a cluster as not run"
    replace(arguments, "--broker", BROKER)
    replace(arguments, "--http", "127.0.0.1:0")
    replace(arguments, "--state-dir", "state")
    asks_controller = command in ("status", "operate") and "--help" not in arguments
    on_broker = asks_controller or command in ("run", "simulate") or "--listen" in arguments
    if on_broker and "--broker" not in arguments:
        arguments.insert(0, f"--broker={BROKER}")
    if "PLAN" in arguments:
        offer = status_once(lambda status: status["activity"] == "awaiting_approval")
        arguments[arguments.index("PLAN")] = offer["plan"]
    elif asks_controller:
        status_once(lambda status: status["activity"] != "listening")
    os.execv(sys.executable, [sys.executable, "-P", "-m", "ssr.adapters.cli.main", command, *arguments])


if __name__ == "__main__":
    main(*sys.argv[1:])
