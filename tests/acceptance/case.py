"""A case as data: a name, a sequence in the field, and the outcome expected. `README.md` gives the format."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from ssr.config.site import Site

HERE = Path(__file__).parent
SITE = {
    "version": 1,
    "name": "three",
    "feeder": {"switches": ["line.[abc][1-4]", "line.t??"]},
    "control": {"step_s": 4, "horizon": 2, "settle_s": 3, "return_after_s": 20},
}
FIELD = {"telemetry": {"ami": False}, "protection": {"reclose_s": 0.5}}
RELAY_POINTS = ["trip_cause", "fault_direction", "hot_line", "closed_by_phase", "load_shed"]
ADDITIONS = {
    "second-substation": {
        "model": [
            "New Vsource.second bus1=far basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200",
            "New Line.tfc bus1=far bus2=c4 linecode=trunk length=0.5",
            "Open Line.tfc 1",
        ]
    },
    "black-start-unit": {
        "site": {
            "generator": [
                {"name": "gen", "bus": "a3", "black_start": True, "p_kw": [0, 4000], "q_kvar": [-2000, 2000]}
            ]
        }
    },
    "shared-island": {
        "site": {
            "generator": [
                {
                    "name": "gen",
                    "bus": "a3",
                    "black_start": True,
                    "p_kw": [0, 1400],
                    "q_kvar": [-2000, 2000],
                },
                {"name": "helper", "bus": "a4", "p_kw": [0, 2000], "q_kvar": [-500, 500]},
            ]
        }
    },
    # Feeder b alone can take feeder a's load: it carries 49 A, and has room for 38 A more.
    "one-weak-tie": {
        "model": [
            "Edit Line.b1 normamps=87 emergamps=87",
            "Edit Line.tac normamps=1 emergamps=1",
            "Edit Line.tbc normamps=1 emergamps=1",
        ]
    },
    # Feeder b is full and c is not, and a4 has no tie but to b: tab is moved up to b2.
    "make-room": {
        "model": ["Edit Line.b1 normamps=55 emergamps=55", "Edit Line.tab bus2=b2", "Open Line.tab 1"]
    },
}
"""What several cases add to the network."""


def merged(base, *others):
    result = dict(base)
    for key, value in (item for other in others for item in other.items()):
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both else value
    return result


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    """Its file's name."""
    steps: list
    expect: dict
    relays: str = "either"
    """Whether the relays report their further points: "with", "without", or "either" to run it both ways."""
    add: list = field(default_factory=list)
    model: list = field(default_factory=list)
    site: dict = field(default_factory=dict)
    scenario: dict = field(default_factory=dict)
    mode: str = "automatic"

    @property
    def variants(self):
        return {"with": [True], "without": [False], "either": [False, True]}[self.relays]

    def site_table(self, folder, *changes):
        """Writes the model into the folder."""
        added = [ADDITIONS[name] for name in self.add]
        lines = [line for one in added for line in one.get("model", ())] + self.model
        text = "\n".join([(HERE / "three-feeders.dss").read_text(), *lines])
        (folder / "three.dss").write_text(f"{text}\nSet VoltageBases=[12.47]\nCalcVoltageBases\n")
        table = merged(SITE, *(one.get("site", {}) for one in added), self.site, *changes)
        return merged(table, {"feeder": {"model": str(folder / "three.dss")}})

    def load_site(self, folder, *changes):
        return Site.model_validate(self.site_table(folder, *changes))

    def scenario_table(self, relays):
        return merged(FIELD, {"telemetry": {"relay_points": RELAY_POINTS if relays else []}}, self.scenario)


def load_cases():
    cases = [
        Case(group=path.stem, **table)
        for path in sorted((HERE / "cases").glob("*.toml"))
        for table in tomllib.loads(path.read_text())["case"]
    ]
    assert len({case.name for case in cases}) == len(cases), "two cases have one name"
    return cases
