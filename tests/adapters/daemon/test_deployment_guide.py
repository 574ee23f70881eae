"""docs/deployment.md as typed, under another root and on a loopback port.

The test does what systemctl would, and pip and useradd are left out. Run as root, Mosquitto drops to its own
user, as it does in service.
"""

import contextlib
import getpass
import grp
import os
import re
import shlex
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.adapters.daemon.plain_field import write_village
from tests.broker import Mosquitto
from tests.needs import ROOT, program
from tests.processes import Service


class Machine:
    def __init__(self, stack):
        # Not under pytest's folder, which only its owner may enter.
        self.root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.root.chmod(0o755)
        for folder in ("etc/mosquitto/conf.d", "etc/mosquitto/certs", "etc/systemd/system", "var/lib/ssr"):
            (self.root / folder).mkdir(parents=True)
        self.broker = Mosquitto(self.root)
        self.daemon = None
        self._stack, self._shell_state = stack, [f"cd {shlex.quote(str(ROOT))}"]

    def local(self, text):
        text = re.sub(r"(?<![\w/])/(etc|var)/", rf"{self.root}/\1/", text).replace(
            "8883", str(self.broker.port)
        )
        ours = f"-o {getpass.getuser()} -g {grp.getgrgid(os.getgid()).gr_name}"
        text = text.replace("-g ssr", ours).replace("/opt/ssr/bin", str(Path(sys.executable).parent))
        return text.replace("-o mosquitto -g mosquitto", ours) if os.getuid() else text

    def type_in(self, block, check=True):
        """The lines between two calls of systemctl go to one shell, with the folder and variables so far."""
        block = re.sub(r"(?m)^(python3 -m venv|\S+/pip |useradd).*$", "", block)
        for number, part in enumerate(re.split(r"(?m)^systemctl (.*)$", self.local(block))):
            if number % 2:
                self._systemctl(part)
                continue
            script = "\n".join([*self._shell_state, part])
            done = subprocess.run(["bash", "-e", "-c", script], capture_output=True, text=True, timeout=300)
            if done.returncode:
                assert not check, f"{part}\n{done.stdout}{done.stderr}"
                return done
            self._shell_state += re.findall(r"(?m)(?:^|(?<=&& ))(?:export|cd) .*$", part)
        return None

    def _systemctl(self, order):
        if order == "restart mosquitto":
            settings = self.local((self.root / "etc/mosquitto/conf.d/ssr.conf").read_text())
            self.broker.config.write_text(re.sub(r"(?m)^listener \d+$", r"\g<0> 127.0.0.1", settings))
            self.broker.stop()
            self._stack.enter_context(self.broker)
        elif order == "stop ssr-controller":
            assert self.daemon.terminate() == 0
        else:
            assert order in ("enable --now ssr-controller", "start ssr-controller")
            unit = self.local((self.root / "etc/systemd/system/ssr-controller.service").read_text())
            arguments = re.search(r"(?m)^ExecStart=(.*)$", unit)[1].split()[1:]
            self.daemon = self.start("daemon", *arguments, STATE_DIRECTORY=str(self.root / "var/lib/ssr"))
            self.daemon.wait_for("listening.finished")

    def start(self, name, *arguments, **env):
        return self._stack.enter_context(Service(self.root / f"{name}.log", *arguments, env=env))


@pytest.mark.slow
def test_the_guide_leads_from_a_bare_machine_to_automatic_and_its_check_finds_a_rule_that_hides_tags():
    program("openssl")
    install, *rest = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "docs" / "deployment.md").read_text())
    with contextlib.ExitStack() as stack:
        machine = Machine(stack)
        machine.type_in(install)
        home = machine.root / "etc/ssr"
        site = write_village(home, "stale_after_s = 3\n").rename(home / "site.toml")
        site.write_text(re.sub(r"broker.url = .*\n", "", site.read_text()))
        for block in rest:
            before, check, after = block.partition("ssr check ")
            machine.type_in(before)
            if check:
                login = {
                    "SSR_BROKER_USERNAME": "gateway",
                    "SSR_BROKER_PASSWORD_FILE": f"{home}/private/gateway.password",
                }
                machine.start("field", "simulate", site, **login).wait_for("broker.connected")
                rules = machine.root / "etc/mosquitto/ssr.acl"
                rules.write_text(rules.read_text().replace("topic read ssr/+/oms/#\n", ""))
                machine.type_in("systemctl restart mosquitto")
                failed = machine.type_in(check + after, check=False)
                assert failed
                assert (failed.returncode, "ssr/village/oms/#" in failed.stdout + failed.stderr) == (1, True)
                shutil.copy(ROOT / "config/mosquitto/ssr.acl", rules)
                machine.type_in("systemctl restart mosquitto\n" + check + after)
        assert machine.daemon.records("daemon.started")[0]["mode"] == "automatic"

        # As Python 3.13 verifies by default.
        strict = ssl.create_default_context(cafile=home / "ca.crt")
        strict.verify_flags |= ssl.VERIFY_X509_STRICT
        with socket.create_connection(("127.0.0.1", machine.broker.port)) as link:
            strict.wrap_socket(link, server_hostname="localhost").close()
