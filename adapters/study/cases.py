"""Which faults a study plans, and what it learns from each."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

from ssr.config.errors import InputError
from ssr.formulation.feeder.feeder import Feeder

MAX_CASES = 100_000


@dataclass(frozen=True, slots=True)
class Case:
    faults: tuple[str, ...]
    """Blocks, by name. Wherever in a block a fault lies, the same switches isolate it."""
    substation: bool = True
    load_scale: float = 1.0


@dataclass(frozen=True, slots=True)
class Outcome:
    """Power is nominal. It holds no timing, so that it is the same on any machine."""

    status: str
    interrupted_kw: float = 0.0
    """Without supply once protection has acted."""
    faulted_kw: float = 0.0
    """In the faulted blocks: no switching can serve it."""
    stranded_kw: float = 0.0
    """Healthy, and still without supply at the end of the plan."""
    limit: str = ""
    reason: str = ""
    steps: int = 0
    actions: int = 0
    horizon: int = 0
    """The shortest that did as well as any tried."""
    ties: str = ""
    """The normally open switches that the plan leaves closed."""
    transferred_kw: float = 0.0
    """Load that had supply, and is interrupted to move it to another feeder."""
    crew_kw: float = 0.0
    crew_actions: str = ""
    """The further load that hand switching would restore, and that switching."""
    relay: str = ""
    relay_margin: float | None = None
    """The least ratio of fault current to pickup in any block that the plan feeds anew, and whose it is."""
    notes: tuple[str, ...] = ()

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    @property
    def unserved_kw(self) -> float:
        return self.faulted_kw + self.stranded_kw


Row = tuple[Case, Outcome]


def failure(reason: str) -> Outcome:
    return Outcome("failed", reason=reason)


def choose_cases(
    feeder: Feeder, *, faults: int, count: int | None, seed: int, substation: bool, load_scale: float = 1.0
) -> list[Case]:
    """Every set of that many blocks, or a seeded sample. A larger sample starts with the smaller one."""
    names = sorted(block.name for block in feeder.blocks)
    if faults > len(names):
        raise InputError(f"--faults {faults}: {feeder.site.name} has only {len(names)} blocks")
    possible = math.comb(len(names), faults)
    wanted = min(count or possible, possible)
    if wanted > MAX_CASES:
        raise InputError(f"that makes {wanted:,} cases, and the limit is {MAX_CASES:,}: give fewer --cases")
    if wanted == possible:
        return [Case(chosen, substation, load_scale) for chosen in combinations(names, faults)]
    draw, sample = random.Random(seed), dict[Case, None]()
    while len(sample) < wanted:
        sample[Case(tuple(sorted(draw.sample(names, faults))), substation, load_scale)] = None
    return list(sample)


def ranked(rows: Iterable[Row]) -> list[Row]:
    """Worst first. A case that failed comes before all, since nothing says that it is not the worst."""
    return sorted(rows, key=lambda row: (not row[1].failed, -round(row[1].unserved_kw, 3), row[0].faults))
