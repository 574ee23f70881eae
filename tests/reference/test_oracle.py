"""The oracle, proved against brute force and against known figures, before it judges the planner."""

import pytest

from ssr.config.site import Limits
from tests.needs import ROOT
from tests.reference.audit import audit
from tests.reference.best import brute_force, oracle_plans
from tests.reference.circuit import Circuit
from tests.reference.feeders import small_feeder, tiny_feeder
from tests.reference.oracle import Oracle
from tests.reference.replay import Replay


@pytest.mark.parametrize("seed", range(6))
def test_the_oracle_agrees_with_brute_force(tmp_path, seed):
    case = tiny_feeder(tmp_path, seed, cold_load=seed % 3 == 1, storage=seed % 3 == 2)
    circuit = Circuit(case.site)
    *_, (plan, _, _) = oracle_plans(circuit, case.faults, case.start, 3)
    assert audit(circuit, plan, case.faults, case.start) == []
    assert plan["restored_kwh"] == pytest.approx(brute_force(circuit, case.faults, 3)["restored_kwh"])


def test_the_oracles_voltages_are_those_of_opendss():
    """With the whole of the 123-node feeder on its substation, the error is that of ignoring 3 % losses."""
    circuit = Circuit(ROOT / "config" / "cases" / "ieee123.toml")
    circuit.units, circuit.site = (
        {},
        circuit.site.model_copy(update={"limits": Limits(voltage_pu=(0.9, 1.1))}),
    )
    oracle = Oracle(Replay(circuit, [], "normal"), 1)
    assert oracle.solve().optimal
    for (bus, phase, _), u in oracle.u.items():
        if true := circuit.healthy.voltage_pu.get(f"{bus}.{phase}"):
            assert oracle.h.val(u) ** 0.5 == pytest.approx(true, abs=0.005)


def test_a_seed_always_gives_the_same_feeder(tmp_path):
    def written(seed):
        case = small_feeder(tmp_path, seed)
        return case, case.site.read_text(), case.site.with_suffix(".dss").read_text()

    assert written(1) == written(1) != written(2)
