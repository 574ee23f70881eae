"""Every bundled scenario through `ssr demo`, from the command to its exit."""

import re
import subprocess
import time

from ssr.config.scenario import bundled_scenarios
from tests.benchmarks.scorecard import Scorecard
from tests.processes import SSR


def main():
    card = Scorecard()
    card.table("`ssr demo --scenario NAME`", "Scenario", "Final kW", "Steps", "Commands", "Wall s", "Exit")
    for name in bundled_scenarios():
        began = time.perf_counter()
        done = subprocess.run([SSR, "demo", "--scenario", name], capture_output=True, text=True, timeout=300)
        wall_s = time.perf_counter() - began
        found = re.search(r"Serving ([\d,]+) .* after (\d+) steps? and (\d+) command", done.stdout)
        card.row(name, *(found.groups() if found else "???"), f"{wall_s:.0f}", done.returncode)
        card.expect(done.returncode == 0, f"{name}: exits 0 ({done.stderr.strip()})")
        card.expect(wall_s < 60, f"{name}: ends within a minute")
    card.finish()


if __name__ == "__main__":
    main()
