"""A state far from its limits is judged on a preview of its regulators, and one that they can mend passes."""

import dataclasses

import pytest

from tests.formulation.pair import REGULATOR, TRANSFER, Pair


def transfer(tmp_path, edits):
    """The check of a transfer, and its voltages when OpenDSS is left to settle it."""
    pair = Pair(tmp_path, REGULATOR + edits)
    solve, points = pair.flow.solve, []
    estimate = pair.estimate(moved=TRANSFER[:2], controls={"transformer.reg": 0})
    pair.flow.solve = lambda point: points.append(point) or solve(point)
    checked = pair.check(estimate, TRANSFER)
    plain = solve(dataclasses.replace(points[1], watch=None))
    return checked, pair.circuit.voltage_pu(plain.v)[checked.state.live[pair.circuit.probe_block]]


@pytest.mark.parametrize("edits", ["", "regcontrol.reg.maxtapchange=1"])
def test_a_sag_that_the_regulator_makes_up_is_solved_in_full(tmp_path, edits):
    checked, plain_pu = transfer(tmp_path, f"line.b2.length=14\nregcontrol.reg.r=12 ctprim=150\n{edits}")
    assert not checked.solved.hunting and checked.solved.taps[0] > 8
    assert not [v for v in checked.worse if v.kind == "undervoltage"] and plain_pu.min() > 0.95


def test_a_sag_that_it_cannot_is_rejected_at_the_true_limit_from_the_preview(tmp_path):
    checked, plain_pu = transfer(tmp_path, "line.tie.length=30")
    lowest = min(checked.worse, key=lambda v: v.value)
    assert checked.solved.hunting and (lowest.kind, lowest.limit) == ("undervoltage", 0.95)
    assert lowest.value == pytest.approx(plain_pu.min(), abs=0.01)
