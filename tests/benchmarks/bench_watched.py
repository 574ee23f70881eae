"""The daemon's cycle with the live page open in Chromium and /metrics scraped each second, and without.

In advisory mode the daemon plans the same outage at every interval. Spells with and without watchers take
turns, so that whatever else the machine is doing falls on both alike.
"""

import statistics
import tempfile
import time
from pathlib import Path

import psutil

from tests.adapters.web.fixtures import chromium, fetch
from tests.benchmarks.closed_loop import cycles_s, write_scenario
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Mosquitto
from tests.needs import REFERENCE
from tests.processes import Service, controller, write_blackout, write_site

ROUNDS, SPELL_S = 4, 8


def spell(daemon, page, url, watched):
    """The cycles that ended in it, and the share of a core that the daemon itself used."""
    page.goto(url if watched else "about:blank")
    if watched:
        page.wait_for_selector(".tile")
    process = psutil.Process(daemon.process.pid)
    before, cpu_s, began = len(cycles_s(daemon)), sum(process.cpu_times()[:2]), time.monotonic()
    for second in range(1, SPELL_S + 1):
        if watched and fetch(url, "/metrics")[0] != 200:
            raise RuntimeError("/metrics did not answer")
        time.sleep(max(began + second - time.monotonic(), 0))
    share = (sum(process.cpu_times()[:2]) - cpu_s) / (time.monotonic() - began)
    return cycles_s(daemon)[before:], share


def measure(card, page, name, folder, source, scenario):
    site = write_site(folder, source, step_s=1, deadline_s=30, stale_after_s=30)
    cycles, shares = {False: [], True: []}, {False: [], True: []}
    with (
        Mosquitto(folder) as broker,
        controller(folder, site, broker.url, "--http", "0") as daemon,
        Service(folder / "field.log", "simulate", site, "--scenario", scenario, "--broker", broker.url),
    ):
        url = daemon.wait_for("daemon.started")["page"]
        daemon.wait_for("plan.ready", 3)
        for watched in (False, True, True, False) * (ROUNDS // 2):
            times, share = spell(daemon, page, url, watched)
            cycles[watched] += times
            shares[watched].append(share)
    alone, watched = map(statistics.median, cycles.values())
    card.row(
        name,
        *(f"{1e3 * statistics.median(times):.0f} ({len(times)})" for times in cycles.values()),
        f"{watched / alone:.3f}",
        " and ".join(f"{100 * statistics.mean(each):.1f}" for each in shares.values()),
    )
    card.expect(watched < 1.1 * alone, f"{name}: a watched cycle is within 10 % of one that is not")


def main():
    card = Scorecard()
    columns = ("Unwatched, ms (cycles)", "Watched, ms (cycles)", "Ratio", "Daemon's CPU in each, %")
    card.table("The median cycle, from snapshot to answer", "Feeder", *columns)
    with chromium() as browser:
        page = browser.new_page()
        with tempfile.TemporaryDirectory() as name:
            measure(card, page, "123 nodes", Path(name), "ieee123", write_blackout(Path(name)))
        if (large := REFERENCE / "cases" / "ieee9500.toml").exists():
            with tempfile.TemporaryDirectory() as name:
                fault = {"at_s": 0, "kind": "fault", "element": "line.ln6048634-1"}
                measure(card, page, "9,500 nodes", Path(name), large, write_scenario(Path(name), [fault]))
    card.finish()


if __name__ == "__main__":
    main()
