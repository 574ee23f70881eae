"""`ssr` as separate processes, and the files that they need."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from ssr.config.loading import site_path
from tests.broker import wait_for

SSR = str(Path(sys.executable).parent / "ssr")
PAPER_FAULTS = ("line.l53", "line.l84", "line.l51", "bus.149")


def write_site(folder, source="ieee123", name="site.toml", **control):
    """A copy of a site with other `[control]` keys. Its broker is at a port where nothing listens."""
    source = site_path(source)
    text = re.sub(
        r'model = "(.*?)"', lambda found: f"model = '{source.parent / found[1]}'", source.read_text()
    )
    # A shorter step stands for the same minute, so the units must ramp as far in it.
    faster = 60 / control.get("step_s", 60)
    text = re.sub(r"(?<=ramp_kw_per_min = )[\d.]+", lambda found: str(float(found[0]) * faster), text)
    for key, value in control.items():
        text = re.sub(rf"(?m)^{key} = .*\n", "", text)
        text = text.replace("[control]\n", f"[control]\n{key} = {json.dumps(value)}\n")
    (folder / name).write_text(text + '\n[broker]\nurl = "mqtt://127.0.0.1:1"\n')
    return folder / name


def write_blackout(folder, operate_s=0.05):
    """The paper's four faults, with no AMI."""
    faults = ", ".join(f'{{ kind = "fault", element = "{name}", reported = true }}' for name in PAPER_FAULTS)
    head = f'version = 1\nstart = "blackout"\noperate_s = {operate_s}\ntelemetry.ami = false\n'
    (folder / "blackout.toml").write_text(f"{head}event = [{faults}]\n")
    return folder / "blackout.toml"


def ssr(*arguments):
    return subprocess.run([SSR, *map(str, arguments)], capture_output=True, text=True, timeout=300)


def controller(folder, site, url, *options, name="daemon", state="state", env=None):
    arguments = ("run", site, "--broker", url, "--state-dir", folder / state, *options)
    return Service(folder / f"{name}.log", *arguments, env=env)


class Service:
    """A long-running `ssr` command, with its JSON log. It is killed when the block ends."""

    def __init__(self, log, *arguments, env=None):
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [SSR, *map(str, arguments)],
                stdout=file,
                stderr=file,
                env=os.environ | (env or {}),
                cwd=log.parent,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(60)

    def records(self, event=None):
        """Every whole line must be JSON."""
        found = [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        return [record for record in found if event in (None, record["event"])]

    def wait_until(self, condition, timeout_s=120):
        def met():
            assert self.process.poll() is None, self.log.read_text()[-3000:]
            return condition()

        return wait_for(met, timeout_s, lambda: f"{condition}; the log ends:\n{self.log.read_text()[-3000:]}")

    def wait_for(self, event, count=1):
        return self.wait_until(lambda: self.records(event)[count - 1 : count])[0]
