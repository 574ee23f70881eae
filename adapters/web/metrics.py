"""The daemon's Prometheus metrics. What the controller's view holds is read when scraped."""

from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ssr.adapters.web.loading import Loading
from ssr.config.site import Mode
from ssr.controller.operator.status import View
from ssr.formulation.plan import Status, Timing

_RESULTS = ("sent", "confirmed", "timed_out", "withheld", "unsent")
_CYCLE_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30)


def _labelled(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    metric = family(name, text, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


@dataclass(frozen=True)
class _Scrape:
    view: View
    healthy: bool
    dropped: Mapping[str, int]
    loadings: Sequence[Loading]

    def collect(self) -> Iterator[Metric]:
        view, gauge, counter = self.view, GaugeMetricFamily, CounterMetricFamily
        modes = {mode: mode == view.mode for mode in get_args(Mode)}
        alarms = Tally(alarm.kind for alarm in view.alarms)
        results = dict.fromkeys(_RESULTS, 0) | dict(view.commands)
        yield _labelled(gauge, "ssr_site_info", "The site's name", "site", {view.site: 1})
        yield gauge("ssr_healthy", "1 while /healthz reports no problem", self.healthy)
        yield _labelled(gauge, "ssr_mode", "1 for the mode in force", "mode", modes)
        yield gauge("ssr_load_served_watts", "Load with supply, at nominal power", view.served_kw * 1000)
        yield gauge("ssr_load_total_watts", "All load, at nominal power", view.total_kw * 1000)
        unserved: dict[str, float] = defaultdict(float)
        for group in view.unserved:
            unserved[group.kind] += group.kw * 1000
        yield _labelled(gauge, "ssr_load_unserved_watts", "Dark load, by reason", "reason", unserved)
        yield from self._flows()
        yield gauge("ssr_stale_devices", "Devices that are stale, bad or never heard", len(view.unknown))
        yield gauge("ssr_faults", "Faults on record", len(view.faults))
        yield _labelled(gauge, "ssr_alarms", "Standing alarms, by kind", "kind", alarms)
        yield _labelled(counter, "ssr_commands", "Commands, by result", "result", results)
        yield _labelled(counter, "ssr_messages_dropped", "Messages dropped", "reason", self.dropped)

    def _flows(self) -> Iterator[Metric]:
        amps = {each.device: each.amps for each in self.loadings if each.amps is not None}
        watts = {each.device: each.kw * 1000 for each in self.loadings if each.kw is not None}
        shares = {each.device: each.share for each in self.loadings if each.share is not None}
        for name, text, values in (
            ("ssr_flow_amperes", "Measured current on the heaviest phase", amps),
            ("ssr_flow_watts", "Measured power", watts),
            ("ssr_loading_ratio", "Measured current over the emergency rating", shares),
        ):
            yield _labelled(GaugeMetricFamily, name, text, "device", values)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._seconds = Histogram(
            "ssr_cycle_seconds",
            "Wall time of a planning cycle, by stage",
            ["stage"],
            buckets=_CYCLE_BUCKETS_S,
            registry=registry,
        )
        self._outcomes = Counter("ssr_solves", "Planning cycles, by outcome", ["outcome"], registry=registry)
        self._dropped: Tally[str] = Tally()
        # A series that appears only with its first event hides that event from rate().
        for outcome in (*get_args(Status), "killed"):
            self._outcomes.labels(outcome)
        for stage in ("build", "solve", "check", "total"):
            self._seconds.labels(stage)

    def cycle(self, outcome: str, timing: Timing | None, total_s: float) -> None:
        """Count one planning cycle. A worker that was killed leaves no timing of its stages."""
        self._outcomes.labels(outcome).inc()
        self._seconds.labels("total").observe(total_s)
        if timing is not None:
            self._seconds.labels("build").observe(timing.build_s)
            self._seconds.labels("solve").observe(timing.solve_s)
            self._seconds.labels("check").observe(timing.check_s)

    def dropped(self, reason: str, count: int = 1) -> None:
        """Count messages that never reached the core, which counts its own."""
        self._dropped[reason] += count

    def exposition(self, view: View, problems: Sequence[str], loadings: Sequence[Loading]) -> bytes:
        scrape = _Scrape(view, not problems, self._dropped + Tally(view.dropped), loadings)
        return generate_latest(scrape) + generate_latest(self._registry)
