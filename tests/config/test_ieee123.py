"""The bundled case against EPRI's model of the same feeder."""

import numpy as np
import pytest

from ssr.adapters.opendss.compiling import new_engine
from ssr.config.loading import CASES, load_site
from tests.needs import reference


@pytest.fixture(scope="module")
def solve():
    """By OpenDSS's own Compile, with none of our reader."""
    dss = new_engine()

    def solved(model, commands):
        for command in ("clear", f'compile "{model}"', *commands, "set tolerance=1e-7", "solve"):
            dss.Text.Command(command)
        assert dss.Solution.Converged()
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        loads = {load.Name(): (load.kW(), load.kvar(), load.Model(), load.IsDelta()) for load in dss.Loads}
        ratings = {line.Name(): line.EmergAmps() for line in dss.Lines}
        return dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)), loads, ratings

    return solved


@pytest.mark.parametrize(
    "commands",
    [
        (),
        ("open line.sw5 1", "close line.sw7 1"),
        ("open line.l93 1", "close line.sw8 1", "open line.l58 1", "close line.tie56_61 1"),
    ],
)
def test_it_solves_to_the_same_voltages(commands, solve):
    volts, loads, ratings = solve(reference("cases/ieee123.dss"), commands)
    ours, our_loads, our_ratings = solve(CASES / "ieee123.dss", commands)
    assert ours == pytest.approx(volts, rel=1e-5)
    assert (our_loads, our_ratings) == (loads, ratings)


def test_the_site_is_the_studys():
    ours, theirs = load_site("ieee123"), load_site(reference("cases/ieee123.toml"))
    assert set(ours.feeder.switches) == set(theirs.feeder.switches)
    assert ours.feeder.switchable_loads == theirs.feeder.switchable_loads
    assert (ours.generator, ours.limits, ours.control) == (theirs.generator, theirs.limits, theirs.control)
