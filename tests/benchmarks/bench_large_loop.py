"""`ssr run` and `ssr simulate` on the 9500-node feeder over Mosquitto, with only indicators to go by."""

import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.benchmarks.closed_loop import cycles_s, logged_at, memory_mb, write_scenario
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Listener, Mosquitto
from tests.needs import REFERENCE
from tests.processes import Service, controller, write_site
from tests.reference.trials import KNOWN_TRANSFERS


def outage(card, folder, source, fault, known_kw):
    site = write_site(folder, source, step_s=2, deadline_s=10, stale_after_s=30, command_timeout_s=10)
    scenario = write_scenario(folder, [{"at_s": 8, "kind": "fault", "element": fault}])
    with Mosquitto(folder) as broker, Listener(broker.settings, "ssr/+/status") as heard:
        began = time.time()
        with controller(folder, site, broker.url, "--mode", "automatic") as daemon:
            start_s = logged_at(daemon.wait_for("daemon.started")) - began
            pids = daemon.process.pid, daemon.wait_for("worker.started")["pid"]
            start_cpu_s = sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)
            options = ("--scenario", scenario, "--broker", broker.url)
            with Service(folder / "field.log", "simulate", site, *options) as field:
                daemon.wait_until(lambda: [r for r in daemon.records("plan.ready") if not r["actions"]])
                daemon.wait_until(lambda: heard.json("ssr/")[-1]["activity"] == "watching")
                peak_mb = [memory_mb(pid, "VmHWM") for pid in pids]
                field.terminate()
    verdict, worst_s = field.records()[-1], max(cycles_s(daemon))
    card.row(
        f"`{fault}`",
        f"{verdict['served_kw']:.0f}",
        verdict["violations"],
        f"{start_s:.1f} ({start_cpu_s:.1f})",
        f"{sum(peak_mb):.0f} ({peak_mb[0]:.0f} + {peak_mb[1]:.0f})",
        f"{worst_s:.2f}",
    )
    card.expect(verdict["served_kw"] >= known_kw - 1, f"{fault}: {known_kw} kW is served")
    card.expect(verdict["violations"] == 0, f"{fault}: no limit is broken")
    card.expect(start_s < 10, f"{fault}: start-up takes under 10 s")
    card.expect(sum(peak_mb) < 600, f"{fault}: daemon and worker take under 600 MB")
    card.expect(worst_s < 2, f"{fault}: the worst cycle is under 2 s")


def main():
    source = REFERENCE / "cases" / "ieee9500.toml"
    if not source.exists():
        sys.exit(f"needs {source}: set SSR_REFERENCE_DIR")
    card = Scorecard()
    columns = (
        "kW served",
        "Limits broken",
        "Start-up, s (CPU)",
        "Peak MB (daemon + worker)",
        "Worst cycle, s",
    )
    card.table("The closed loop on 9,500 nodes", "Fault", *columns)
    for fault, known_kw in KNOWN_TRANSFERS.items():
        with tempfile.TemporaryDirectory() as folder:
            outage(card, Path(folder), source, fault, known_kw)
    card.finish()


if __name__ == "__main__":
    main()
