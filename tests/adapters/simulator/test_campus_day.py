import pytest

from tests.adapters.simulator.day import CANOPY_KW, FLOOR, SUN_H, run_day

STEP_S = 1800
"""For speed. The benchmark `campus_day` runs the same day at the site's own minute."""


@pytest.mark.slow
def test_the_campus_lasts_a_day_without_the_grid():
    books = run_day(STEP_S)
    assert books.violations == ()
    assert books.critical_outages == 1 and books.critical_dark_s < STEP_S
    assert FLOOR <= books.lowest_soc < FLOOR + 0.1
    assert books.last_soc == pytest.approx(books.soc_by_hand, abs=1e-6)
    assert 0.9 * CANOPY_KW * SUN_H < books.canopy <= CANOPY_KW * SUN_H
    # The books leave out the cables' losses, a few parts in a thousand.
    assert 0 < books.made - books.used < 0.005 * books.used
    assert books.back_to_normal
