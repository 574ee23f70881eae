"""One transfer on a seeded grid-fed network whose true load is not the model's."""

import random
from dataclasses import dataclass

from ssr.config import field_events as events
from ssr.config.site import Site
from tests.simulation.rig import Rig

KV = 12.47
STEP_S = 10
LINE = "r1=0.1 x1=0.2 r0=0.3 x0=0.6 c1=0 c0=0 length=0.4 units=km"
ZONE_SPREAD, PHASE_SPREAD = 0.3, 0.15
TELEMETRY = {
    "truth": {},
    "every switch": {"flows": ["*"]},
    "amps alone": {"flows": ["line.*"], "flow_points": ["amps"]},
    "head alone": {"flows": ["line.?0"]},
    "no flows": {},
}


@dataclass
class Transfer:
    restored_kw: float
    """True load that the fault made dark, and that has supply at the end."""
    worst_loading: float
    """The most current in any line at any time, as a share of its rating."""
    breaches: list


class Network:
    """Three feeders of four to six sections, with single-phase loads. Ratings leave only some room."""

    def __init__(self, seed, folder, solar):
        rng = random.Random(seed)
        self.seed, self._path, self._solar = seed, folder / "measured.dss", solar
        self._change = events.LoadChange(
            scale=rng.uniform(0.5, 1.5), zone_spread=ZONE_SPREAD, phase_spread=PHASE_SPREAD
        )
        self._sun = rng.uniform(0.6, 1.0)
        feeders = {name: [f"{name}{number}" for number in range(rng.randint(4, 6))] for name in "abc"}
        self.fault = f"bus.{rng.choice(feeders['a'][:2])}"
        self._model = [f"new circuit.measured bus1=sub basekv={KV} pu=1.03 mvasc3=300 mvasc1=300"]
        for buses in feeders.values():
            for parent, bus in zip(["sub", *buses], buses, strict=False):
                self._add_section(rng, parent, bus)
        for other, end in (("b", feeders["a"][-1]), ("c", rng.choice(feeders["a"][2:]))):
            self._model += [
                f"new line.tie{other} bus1={end} bus2={feeders[other][-1]} {LINE}",
                f"open line.tie{other} 1",
            ]
        self.ratings = {}
        self.ratings = self._rate(rng)

    def transfer(self, knows, margin):
        with self._rig(TELEMETRY[knows], margin) as rig:
            truth, loadings = rig.truth, [0.0]
            rig.run(4)
            scale = rig.field.load_scale
            rig.told_demand = scale if knows == "truth" else {}
            rig.inject(events.Fault(element=self.fault, recloses=0))
            dark = truth.model.loads.keys() - set(truth.served)
            rig.after_turn = lambda: loadings.extend(
                max(rig.field.amps(n)) / amps for n, amps in self.ratings.items()
            )
            rig.settle(15, 3)
            restored_kw = sum(
                truth.model.loads[name].kw * scale[name] for name in dark.intersection(truth.served)
            )
            return Transfer(restored_kw, max(loadings), rig.referee.breaches)

    def _add_section(self, rng, parent, bus):
        self._model.append(f"new line.{bus} bus1={parent} bus2={bus} {LINE}")
        for phase in (1, 2, 3):
            kw, place = rng.randrange(40, 160), f"{bus}_{phase} phases=1 bus1={bus}.{phase} kv=7.2"
            self._model.append(f"new load.{place} kw={kw} kvar={kw * rng.uniform(0.2, 0.4):.0f}")
            if self._solar:
                peak_kw = kw * self._change.scale / 3 / self._sun * rng.uniform(0.5, 1.5)
                self._model.append(f"new pvsystem.{place} pmpp={peak_kw:.1f} kva={1.1 * peak_kw:.1f}")

    def _rate(self, rng):
        """Each feeder's conductor, from the true current at its head."""
        with self._rig({}, 0) as rig:
            rig.run(0.1)
            heads = {
                name: max(rig.field.amps(f"line.{name}0")) * (1.5 if self._solar else 1) for name in "abc"
            }
            amps = {name: round(head * rng.uniform(1.1, 1.8), 1) for name, head in heads.items()}
            return {line: amps.get(line[5], 400) for line in rig.truth.model.switches}

    def _rig(self, telemetry, margin):
        rated = [f"edit {line} normamps={amps} emergamps={amps}" for line, amps in self.ratings.items()]
        opened = [line for line in self._model if line.startswith("open")]
        self._path.write_text(
            "\n".join([*self._model, *rated, *opened, f"set voltagebases=[{KV}]", "calcvoltagebases\n"])
        )
        site = {
            "version": 1,
            "name": "measured",
            "feeder": {"model": self._path, "switches": ["line.*"]},
            "control": {"step_s": STEP_S, "horizon": 2},
            "limits": {"load_margin": margin},
        }
        sun = {"solar": {"profile": [[0, self._sun], [3600, self._sun]]}} if self._solar else {}
        site = Site.model_validate(site | ({"solar": {}} if self._solar else {}))
        return Rig(site, seed=self.seed, telemetry={"ami": False, **telemetry}, event=[self._change], **sun)
