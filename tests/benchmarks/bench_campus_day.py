"""The campus microgrid through a day without the grid, at its own step of a minute."""

from tests.adapters.simulator.day import FLOOR, ROOF_KW, SUN_H, run_day
from tests.benchmarks.scorecard import Scorecard


def main():
    books, card = run_day(60), Scorecard()
    card.table("24 hours as an island", "Energy", "kWh")
    for name, kwh in (
        ("Engine, by its tank", books.engine),
        ("Canopy", books.canopy),
        ("Roof, by the sun's profile", ROOF_KW * SUN_H),
        ("Battery, net", books.discharged - books.charged),
        ("Made", books.made),
        ("Load, by its hours of supply", books.load),
        ("Cold load, by its curve", books.cold_load),
        ("Used", books.used),
        ("Difference: losses", books.made - books.used),
    ):
        card.row(name, f"{kwh:,.0f}")
    print(f"\nCritical loads: {books.critical_outages} outage, of {books.critical_dark_s:.0f} s")
    print(
        f"Battery: lowest {books.lowest_soc:.1%}, last {books.last_soc:.1%}, by hand {books.soc_by_hand:.1%}"
    )
    print(f"Limits broken: {len(books.violations)}")
    card.expect(not books.violations, "no limit is broken")
    card.expect(books.critical_outages == 1, "the critical loads are kept once they are back")
    card.expect(books.lowest_soc >= FLOOR, "the battery stays above its floor")
    card.expect(0 < books.made - books.used < 0.005 * books.used, "the energy balances within 0.5 %")
    card.expect(books.back_to_normal, "the campus returns to the grid")
    card.finish()


if __name__ == "__main__":
    main()
