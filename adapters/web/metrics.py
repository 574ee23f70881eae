"""The daemon's Prometheus metrics."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

from formulation.plan import Timing

_CYCLE_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._seconds = Histogram(
            "ssr_cycle_seconds",
            "Wall time of a planning cycle, by stage",
            ["stage"],
            buckets=_CYCLE_BUCKETS_S,
            registry=registry,
        )
        self._outcomes = Counter("ssr_solves", "Planning cycles, by outcome", ["outcome"], registry=registry)
        self._commands = Counter("ssr_commands", "Commands, by result", ["result"], registry=registry)
        self._dropped = Counter(
            "ssr_messages_dropped", "Messages dropped, by reason", ["reason"], registry=registry
        )

    def cycle(self, outcome: str, timing: Timing | None, total_s: float) -> None:
        """Count one planning cycle. A worker that was killed leaves no timing of its stages."""
        self._outcomes.labels(outcome).inc()
        self._seconds.labels("total").observe(total_s)
        if timing is not None:
            self._seconds.labels("build").observe(timing.build_s)
            self._seconds.labels("solve").observe(timing.solve_s)
            self._seconds.labels("check").observe(timing.check_s)

    def command(self, result: str) -> None:
        self._commands.labels(result).inc()

    def dropped(self, reason: str, count: int = 1) -> None:
        self._dropped.labels(reason).inc(count)
