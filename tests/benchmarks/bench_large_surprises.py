"""The 9500-node feeder in closed loop, where the model is not the feeder.

`derated` runs `ssr run` against `ssr simulate` on Mosquitto, with lines rated below their healthy current.
`heavy` runs in virtual time, with a true load of 1.3 times the model's. With neither word, both run.
"""

import random
import re
import sys
import tempfile
from pathlib import Path

from ssr.adapters.simulator.field import Field
from ssr.config import field_events as events
from ssr.config.loading import load_site
from tests.benchmarks.closed_loop import write_scenario
from tests.benchmarks.scorecard import Scorecard
from tests.broker import Listener, Mosquitto
from tests.needs import REFERENCE
from tests.processes import Service, controller, write_site
from tests.reference.trials import KNOWN_TRANSFERS
from tests.simulation.rig import Rig

SOURCE = REFERENCE / "cases" / "ieee9500.toml"
FAULT = "line.ln5563942-5"
LATERALS = 5
"""That are derated on the faulted feeder, and as many again elsewhere."""


def derated_model(folder):
    """The laterals stay live, and have one phase, so that no transfer can run through them."""
    site = load_site(SOURCE)
    with Field(site) as field:
        truth = field.truth
        field.advance(0)
        grid = truth.islands[truth.section_of(FAULT)]
        feeder = next(name for name in grid.path_to(truth.section_of(FAULT)) if "hvmv" not in name)
        lines = [name for name in truth.model.section_of if name.startswith("line.ln")]
        by_phase = {name: field.amps(name) for name in lines}
        healthy = {name: amps[0] for name, amps in by_phase.items() if len(amps) == 1 and amps[0] > 3}
        field.inject(events.Fault(element=FAULT, recloses=0), 1)
        live = {
            name: feeder in grid.path_to(truth.section_of(name)) for name in healthy if truth.is_live(name)
        }
    rng = random.Random(0)
    chosen = [
        name for own in (True, False) for name in rng.sample([n for n in live if live[n] == own], LATERALS)
    ]
    edits = (
        f"edit {name} normamps={0.8 * healthy[name]:.2f} emergamps={0.8 * healthy[name]:.2f}"
        for name in chosen
    )
    (folder / "derated.dss").write_text("\n".join([f'redirect "{site.feeder.model.resolve()}"', *edits, ""]))
    (folder / "derated.toml").write_text(re.sub(r'model = ".*"', 'model = "derated.dss"', SOURCE.read_text()))
    return folder / "derated.toml"


def derated(card, folder):
    control = {"step_s": 2, "deadline_s": 20, "stale_after_s": 30, "command_timeout_s": 10}
    site = write_site(folder, derated_model(folder), **control)
    scenario = write_scenario(folder, [{"at_s": 10, "kind": "fault", "element": FAULT, "recloses": 0}])
    with (
        Mosquitto(folder) as broker,
        Listener(broker.settings, "ssr/+/status") as heard,
        controller(folder, site, broker.url, "--mode", "automatic") as daemon,
    ):
        daemon.wait_for("worker.started")
        with Service(
            folder / "field.log", "simulate", site, "--scenario", scenario, "--broker", broker.url
        ) as field:
            daemon.wait_until(lambda: [r for r in daemon.records("plan.ready") if not r["actions"]], 300)
            daemon.wait_until(lambda: heard.json("ssr/")[-1]["activity"] == "watching")
            field.terminate()
    served = field.records("field.served")
    after_lockout, *later = (one["served_kw"] for one in served if one["served_kw"] < one["total_kw"])
    caused = [record for record in field.records("field.violation") if record["commanded"]]
    final_kw, lowest_kw = (after_lockout, *later)[-1], min([after_lockout, *later])
    card.row("Derated lines", f"`{FAULT}`", f"{after_lockout:.0f}", f"{final_kw:.0f}", len(caused))
    card.expect(lowest_kw >= after_lockout, "derated: no healthy customer is cut off")
    card.expect(final_kw >= KNOWN_TRANSFERS[FAULT] - 1, f"derated: {KNOWN_TRANSFERS[FAULT]} kW is served")
    card.expect(not caused, "derated: no command breaks a limit")


def heavy(card, folder):
    for fault in KNOWN_TRANSFERS:
        telemetry = {"flows": ["*"], "positions": ["*"], "ami": False}
        with Rig(load_site(SOURCE), telemetry=telemetry, event=[events.LoadChange(scale=1.3)]) as rig:
            rig.run(3)
            rig.inject(events.Fault(element=fault, recloses=0))
            after_lockout = rig.truth.served_kw
            rig.settle(12, 2)
            caused = [f"{one.kind} at {one.element}: {one.text}" for one in rig.field.caused]
            card.row(
                "1.3 times the load",
                f"`{fault}`",
                f"{after_lockout:.0f}",
                f"{rig.truth.served_kw:.0f}",
                len(caused),
            )
            card.holds(f"heavy, {fault}", [*caused, *rig.referee.breaches])


def main(chosen):
    if not SOURCE.exists():
        sys.exit(f"needs {SOURCE}: set SSR_REFERENCE_DIR")
    card = Scorecard()
    card.table(
        "Surprises on 9,500 nodes", "Field", "Fault", "kW after the lockout", "kW served", "Limits broken"
    )
    for run in (derated, heavy):
        if run.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder:
                run(card, Path(folder))
    card.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
