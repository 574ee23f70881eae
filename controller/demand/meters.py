"""What the meters say: which loads are dark, and what each draws. A reading costs a fixed few operations."""

from collections.abc import Iterator

from ssr.controller.events import Meter
from ssr.controller.state.context import State

MOST_METERS = 250_000
"""In all. Beyond it new meters are dropped, so that made-up names cannot fill the memory."""
MOST_PER_LOAD = 2_000
SAMPLES = 3
"""Their median is unmoved by one wild reading."""
AGREEMENT = 0.25
LIKELY = (0.5, 1.5)
MOST_DEMAND = 10.0
"""As a multiple of nominal."""
LONGEST_PERIOD_S = 3600.0
RETIRED_S = 86_400.0


class _Meter:
    __slots__ = ("before_kw", "period_s", "powered", "read_at", "samples", "ts")

    def __init__(self) -> None:
        self.ts = self.read_at = self.period_s = 0.0
        self.powered = False
        self.samples: tuple[float, ...] = ()
        self.before_kw: float | None = None
        """Its figure before its supply was last broken."""

    def settled_kw(self, expected_kw: float) -> float | None:
        """A reading needs another to agree with it, or else what was expected."""
        expected_kw = expected_kw if self.before_kw is None else self.before_kw
        ordered = sorted(self.samples)
        if len(ordered) == SAMPLES:
            return ordered[1]
        if len(ordered) == 2 and ordered[1] - ordered[0] <= AGREEMENT * ordered[1]:
            return self.samples[-1]
        return next(
            (kw for kw in self.samples if LIKELY[0] * expected_kw < kw < LIKELY[1] * expected_kw), None
        )


class Load:
    __slots__ = ("cold", "kw", "lit", "meters", "served_since", "ts")

    def __init__(self, kw: float) -> None:
        self.kw = kw
        self.meters: dict[str, _Meter] = {}
        self.lit = 0
        """How many of its meters have supply."""
        self.ts = 0.0
        self.served_since: float | None = None
        """By the switches."""
        self.cold = 1.0
        """The cold-load factor now, which is taken out of each reading."""


class Meters:
    def __init__(self, state: State) -> None:
        self._state = state
        self._estimating = state.feeder.site.demand.telemetry
        self._stale_after = state.control.stale_after
        self.loads = {name: Load(kw) for name, kw in state.grid.load_kw.items()}
        self.count = 0

    def take(self, reading: Meter, now: float) -> None:
        load, ts = self.loads.get(reading.load), reading.ts
        if load is None or reading.quality != "good" or ts > now + self._stale_after:
            self._state.dropped["unknown_element" if load is None else "meter_doubtful"] += 1
            return
        meter = load.meters.get(reading.meter)
        if meter is None:
            if self.count >= MOST_METERS or len(load.meters) >= MOST_PER_LOAD:
                self._state.dropped["too_many_meters"] += 1
                return
            meter = load.meters[reading.meter] = _Meter()
            self.count += 1
        elif ts < meter.ts:
            self._state.dropped["late"] += 1
            return
        load.lit += reading.powered - meter.powered
        meter.ts, meter.powered, load.ts = ts, reading.powered, ts
        # A dark meter's zero is no demand, and a repeated message is not a second witness.
        usable = self._estimating and reading.powered and load.served_since is not None and ts > meter.read_at
        if usable and reading.kw is not None:
            meter.samples = (*meter.samples[1 - SAMPLES :], max(reading.kw, 0.0) / load.cold)
            meter.period_s, meter.read_at = ts - meter.read_at, ts

    def demand(self, name: str) -> float | None:
        """From fresh readings, as a multiple of nominal. A silent meter keeps its last figure."""
        load, now = self.loads[name], self._state.now
        kw, fresh, share_kw = 0.0, False, load.kw / max(len(load.meters), 1)
        for meter in load.meters.values():
            if (settled := meter.settled_kw(share_kw)) is not None and meter.read_at > now - RETIRED_S:
                kw += settled
                fresh |= now - meter.read_at <= max(
                    self._stale_after, 3 * min(meter.period_s, LONGEST_PERIOD_S)
                )
            elif meter.before_kw is not None and meter.read_at > now - RETIRED_S:
                kw += meter.before_kw
            elif settled is None and meter.samples:
                kw += min(*meter.samples, share_kw)
        return min(kw / load.kw, MOST_DEMAND) if fresh and load.kw > 0 else None

    def start_afresh(self, name: str) -> None:
        """It will come back on another supply, at another voltage, so old and new readings must not mix."""
        load = self.loads[name]
        for meter in load.meters.values():
            if (settled := meter.settled_kw(load.kw / len(load.meters))) is not None:
                meter.before_kw = settled
            meter.samples = ()

    def dark_though_served(self) -> Iterator[str]:
        """Only a last gasp since the load was switched in counts, once SCADA has had time to explain it."""
        by = self._state.now - max(self._state.control.settle, 1.0)
        for name, load in self.loads.items():
            if (
                load.meters
                and not load.lit
                and load.served_since is not None
                and load.served_since < load.ts < by
            ):
                yield name

    def lit_though_dead(self) -> Iterator[str]:
        state = self._state
        dead_since, block_of = state.builder.dead_since, state.feeder.block_of
        for name, load in self.loads.items():
            if load.lit and (since := dead_since.get(block_of[name])) is not None:
                recent = load.ts > state.now - self._stale_after
                if recent and load.ts > since + state.control.command_timeout:
                    yield name
