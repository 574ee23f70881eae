"""The daemon's cycle with the live page open in Chromium and /metrics scraped each second, and without.

The daemon is in advisory mode with an outage standing. A tag on a switch that the plan does not use is put on
and taken off, and each change makes it plan again. Spells with and without watchers take turns, so that
whatever else the machine is doing falls on both alike.
"""

import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import cycle
from pathlib import Path

import psutil

from tests.adapters.web.fixtures import chromium, fetch
from tests.benchmarks.closed_loop import cycles_s, write_scenario
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Listener, Mosquitto
from tests.needs import REFERENCE
from tests.processes import Service, controller, write_blackout, write_site

SPELLS, SPELL_S = (False, True, True, False) * 2, 6


@contextmanager
def watchers(page, url):
    def scrape():
        while not done.wait(1):
            if fetch(url, "/metrics")[0] != 200:
                raise RuntimeError("/metrics did not answer")

    done = threading.Event()
    page.goto(url)
    page.wait_for_selector(".tile")
    with ThreadPoolExecutor() as pool:
        scraping = pool.submit(scrape)
        try:
            yield
        finally:
            done.set()
    scraping.result()
    page.goto("about:blank")


def spell(daemon, provoke):
    """Its cycles, and the share of a core that the daemon itself used."""
    process = psutil.Process(daemon.process.pid)
    before, cpu_s, began = len(cycles_s(daemon)), sum(process.cpu_times()[:2]), time.monotonic()
    while time.monotonic() < began + SPELL_S:
        ready = len(daemon.records("plan.ready"))
        provoke()
        daemon.wait_for("plan.ready", ready + 1)
    share = (sum(process.cpu_times()[:2]) - cpu_s) / (time.monotonic() - began)
    return cycles_s(daemon)[before:], share


def measure(card, page, name, site, scenario, topic):
    folder, tags = site.parent, cycle((True, False))
    cycles, shares = {False: [], True: []}, {False: [], True: []}
    with (
        Mosquitto(folder) as broker,
        Listener(broker.settings, "none") as room,
        controller(folder, site, broker.url, "--http", "0") as daemon,
        Service(folder / "field.log", "simulate", site, "--scenario", scenario, "--broker", broker.url),
    ):
        url = daemon.wait_for("daemon.started")["page"]
        daemon.wait_for("plan.ready")
        for watched in SPELLS:
            with watchers(page, url) if watched else nullcontext():
                times, share = spell(
                    daemon, lambda: room.publish(topic, {"ts": time.time(), "tagged": next(tags)})
                )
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
    card, timing = Scorecard(), {"step_s": 10, "deadline_s": 30, "settle_s": 1}
    columns = ("Unwatched, ms (cycles)", "Watched, ms (cycles)", "Ratio", "Daemon's CPU in each, %")
    card.table("The median cycle, from snapshot to answer", "Feeder", *columns)
    with chromium() as browser:
        page = browser.new_page()
        with tempfile.TemporaryDirectory() as name:
            site, scenario = write_site(Path(name), **timing), write_blackout(Path(name))
            measure(card, page, "123 nodes", site, scenario, "ssr/ieee123/oms/line.sw1")
        if (large := REFERENCE / "cases" / "ieee9500.toml").exists():
            with tempfile.TemporaryDirectory() as name:
                fault = {"at_s": 0, "kind": "fault", "element": "line.ln6048634-1"}
                site, scenario = write_site(Path(name), large, **timing), write_scenario(Path(name), [fault])
                measure(card, page, "9,500 nodes", site, scenario, "ssr/ieee9500/oms/line.hvmv115b1_sw")
    card.finish()


if __name__ == "__main__":
    main()
