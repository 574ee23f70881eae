"""Measured flows against the model's, to find a transducer that is reversed or wrongly scaled.

The model holds some past year's peak, so a difference from it proves little. The bands are wide, and the
sharper tests need no model: a device's current against its own power, and a zone's inflow against outflow.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from statistics import fmean, median

from ssr.adapters.mqtt.devices import phase_nodes
from ssr.controller.state.topology import Grid, Tree
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.powerflow.gauges import healthy_flows
from ssr.formulation.state.snapshot import Flow

MODEL_BAND = (0.1, 3.0)
"""From a mild night to a record peak, as shares of the model's flow."""
PEER_BAND = 4.0
"""How far one device's share may be from that of most devices."""
OWN_BAND = 1.4
"""Between current and apparent power. It allows for voltage and unbalance, but not for a stray √3."""
INFLOW_ERROR = 0.15
"""Readings are not all taken at one instant."""
VOLTAGE_BAND_PU = (0.8, 1.2)
LEAST_AMPS = 2.0
"""Below this a reading is mostly the instrument's error."""
MASKING_SHARE = 0.1
"""Generation of this share of the load could cancel or reverse the flow on a mild day."""


@dataclass(frozen=True)
class Comparison:
    device: str
    measured: dict[str, float]
    model: dict[str, float]
    """The mean `amps` of its phases, and total `kw` and `kvar`."""
    problem: str | None


@dataclass(frozen=True)
class _Gauge:
    """One device's readings, and what lies beyond it."""

    measured: Flow
    model: Flow
    """Empty if switching has changed what it feeds."""
    phases: int
    kv: float
    """Line to neutral."""
    downstream: int
    """1 if its line is drawn away from the substation, and −1 if towards it."""
    onward: tuple[str, ...]
    """The next devices downstream that measure power."""
    generation_kw: float
    load_kw: float

    @property
    def masked(self) -> bool:
        return self.generation_kw > MASKING_SHARE * self.load_kw

    @property
    def least_kw(self) -> float:
        return LEAST_AMPS * self.kv * self.phases

    @property
    def downstream_kw(self) -> float:
        return self.downstream * sum(self.measured.kw)

    def sizes_kva(self) -> tuple[float, float]:
        """Measured, and in the model. Real power is preferred, since capacitors swell the current."""
        if self.measured.kw:
            return abs(sum(self.measured.kw)), abs(sum(self.model.kw))
        per_amp = self.kv * self.phases
        return _mean(self.measured.amps) * per_amp, _mean(self.model.amps) * per_amp

    @property
    def share(self) -> float | None:
        """Of the model's flow, if that is a fair yardstick."""
        measured, model = self.sizes_kva()
        fair = (self.measured.kw or self.measured.amps) and model > self.least_kw and not self.masked
        return measured / model if fair else None


def compare(feeder: Feeder, measured: Mapping[str, Flow], states: Mapping[str, object]) -> list[Comparison]:
    """`states` has whether each device is closed, live or running, for those that have said."""
    gauges = dict(_gauges(feeder, measured, states))
    shares = [gauge.share for gauge in gauges.values() if gauge.share]
    usual = median(shares) if len(shares) >= 3 else None
    problems = {
        name: _voltage(gauge) or _against_itself(gauge) or _reversed(gauge) or _against_model(gauge, usual)
        for name, gauge in gauges.items()
    }
    for name, gauge in gauges.items():
        if not any(problems[each] for each in (name, *gauge.onward)):
            problems |= _against_neighbours(name, gauges, usual or 1.0)
    return [
        Comparison(name, _totals(gauge.measured), _totals(gauge.model), problems[name])
        for name, gauge in sorted(gauges.items())
    ]


def _gauges(
    feeder: Feeder, measured: Mapping[str, Flow], states: Mapping[str, object]
) -> Iterator[tuple[str, _Gauge]]:
    network = feeder.network
    made_kw = [sum(max(-network.shunts[at].kva.real, 0.0) for at in each.shunts) for each in feeder.blocks]
    for name, unit in feeder.units.items():
        made_kw[unit.block] += unit.spec.p_kw[1] if states.get(name, True) else 0.0
    closed = {name for name, switch in feeder.switches.items() if states.get(name, switch.normally_closed)}
    grid = Grid(feeder)
    tree = grid.tree({name: at for name, at in feeder.substations.items() if states.get(name, True)}, closed)

    def beyond(feed: str, within: Tree) -> set[int]:
        return within.below(feed) if feed in within.enters else set()

    def onward(feed: str) -> Iterator[str]:
        waiting = list(tree.leaves[tree.enters[feed]])
        for switch in waiting:
            if switch in measured and measured[switch].kw:
                yield switch
            else:
                waiting += tree.leaves[tree.enters[switch]]

    model = healthy_flows(feeder)
    for name, flow in measured.items():
        blocks, switch = beyond(name, tree), feeder.switches.get(name)
        # What is closed and not fed from the grid may be in an island or a loop, which the model lacks.
        if not blocks and (switch is None or name in closed):
            continue
        nodes = phase_nodes(feeder, name)
        gauge = _Gauge(
            measured=_on_its_phases(flow, network.node_phase[nodes].tolist()),
            model=model.get(name, Flow()) if blocks == beyond(name, grid.normal) else Flow(),
            phases=len(nodes),
            kv=float(network.node_base_v[nodes].mean()) / 1e3,
            downstream=-1 if switch and tree.enters.get(name) == switch.blocks[0] else 1,
            onward=tuple(onward(name)) if blocks else (),
            generation_kw=sum(made_kw[block] for block in blocks),
            load_kw=sum(feeder.blocks[block].load_kw for block in blocks),
        )
        yield name, gauge


def _on_its_phases(flow: Flow, phases: Collection[int]) -> Flow:
    """A device on a lateral may report all three phases, with 0 for those that it lacks."""

    def own(figures: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(figures[phase - 1] for phase in sorted(phases)) if len(figures) == 3 else figures

    return Flow(own(flow.amps), own(flow.kw), own(flow.kvar), flow.voltage_pu)


def _voltage(gauge: _Gauge) -> str | None:
    voltage_pu = gauge.measured.voltage_pu
    if voltage_pu is None or VOLTAGE_BAND_PU[0] <= voltage_pu <= VOLTAGE_BAND_PU[1]:
        return None
    return f"misscaled: its voltage reads {voltage_pu:.3g} pu"


def _against_itself(gauge: _Gauge) -> str | None:
    flow = gauge.measured
    if not (flow.amps and flow.kw):
        return None
    if len(flow.amps) == len(flow.kw) == len(flow.kvar) > 1:
        pairs = list(zip(flow.amps, map(math.hypot, flow.kw, flow.kvar), strict=True))
    else:
        pairs = [(_mean(flow.amps), math.hypot(sum(flow.kw), sum(flow.kvar)) / gauge.phases)]
    # One figure may be the most loaded phase's.
    mean = _mean(gauge.model.amps)
    unbalance = max(gauge.model.amps) / mean if len(flow.amps) == 1 and mean else 1.0
    for amps, kva in pairs:
        drawn = kva / gauge.kv
        too_few, too_many = drawn > OWN_BAND * amps, bool(flow.kvar) and amps > OWN_BAND * unbalance * drawn
        if (too_few or too_many) and abs(amps - drawn) > LEAST_AMPS:
            return f"misscaled: it reads {amps:.4g} A, but its power would draw {drawn:.4g} A"
    return None


def _reversed(gauge: _Gauge) -> str | None:
    """Only generation can send power towards the substation."""
    phases = [gauge.downstream * kw for kw in gauge.measured.kw]
    if not (phases and gauge.load_kw):
        return None
    # Delta loads and capacitors can turn a lightly loaded phase round, so only the larger flows are judged.
    least_kw = max(gauge.least_kw, sum(map(abs, phases)) / 4) / len(phases)
    if min(*phases, sum(phases)) > -gauge.generation_kw - least_kw:
        return None
    return "reversed: its power flows towards the substation" + " on some phases" * (max(phases) > least_kw)


def _against_model(gauge: _Gauge, usual: float | None) -> str | None:
    measured, model = gauge.sizes_kva()
    if (share := gauge.share) is None:
        most = max(model, gauge.load_kw, gauge.generation_kw, gauge.least_kw)
        return (
            "misscaled, or another device's: the model has far less flow here"
            if measured > MODEL_BAND[1] * most
            else None
        )
    if not MODEL_BAND[0] <= share <= MODEL_BAND[1]:
        return f"misscaled: it reads {share:.3g} times the model's flow"
    if usual and not usual / PEER_BAND <= share <= usual * PEER_BAND:
        return f"misscaled: it reads {share:.3g} times the model's flow, where most read {usual:.2g} times"
    return None


def _against_neighbours(name: str, gauges: Mapping[str, _Gauge], usual: float) -> dict[str, str]:
    """More cannot leave a zone than enters it. The device that is least like the others is blamed."""
    gauge = gauges[name]
    if not (gauge.measured.kw and gauge.onward):
        return {}
    entering, leaving = gauge.downstream_kw, sum(gauges[each].downstream_kw for each in gauge.onward)
    if leaving - entering <= INFLOW_ERROR * abs(entering) + gauge.generation_kw + gauge.least_kw:
        return {}
    oddness = {each: (gauges[each].share or usual) / usual for each in gauge.onward}
    oddness[name] = usual / (gauge.share or usual)
    text = f"misscaled: {entering:.0f} kW enters at {name}, but {leaving:.0f} kW goes on through"
    return {max(oddness, key=lambda each: oddness[each]): f"{text} {', '.join(gauge.onward)}"}


def _mean(phases: tuple[float, ...]) -> float:
    return fmean(phases) if phases else 0.0


def _totals(flow: Flow) -> dict[str, float]:
    figures = {"amps": _mean(flow.amps), "kw": sum(flow.kw), "kvar": sum(flow.kvar)}
    return {name: round(figure, 1) for name, figure in figures.items() if getattr(flow, name)}
