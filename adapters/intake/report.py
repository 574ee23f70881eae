"""What `ssr check` says about a feeder, as JSON and as text."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ssr.adapters.intake.advice import ties, unrated_lines, useless_ties, warnings
from ssr.adapters.phrases import printable
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.powerflow.accuracy import linear_error
from ssr.formulation.powerflow.limits import broken_when_healthy
from ssr.formulation.powerflow.protection import Reach, healthy_reach
from ssr.formulation.state.operating_point import PowerFlow

REPORT_VERSION = 1
_SHOWN, _LINES_SHOWN = 5, 40
_REACH = (
    "{relay}: reach {reach:.2f} ({fault_a:,.0f} A for a {fault} fault at {bus}, pickup {pickup_a:,.0f} A); "
    "load {load_a:,.0f} A of {phase_pickup_a:,.0f} A"
)


def survey(feeder: Feeder, flow: PowerFlow, more_warnings: Iterable[str] = ()) -> dict[str, Any]:
    network, accuracy = feeder.network, linear_error(feeder, flow)
    reaches = healthy_reach(feeder)
    kinds = Counter(shunt.kind for shunt in network.shunts)
    return {
        "version": REPORT_VERSION,
        "ok": True,
        "site": feeder.site.name,
        "buses": len(network.buses),
        "nodes": len(network.node_bus),
        "loads": kinds["load"],
        "load_kw": round(sum(block.load_kw for block in feeder.blocks), 3),
        "capacitors": kinds["capacitor"],
        "regulators": len(network.regulators),
        "uncontrolled_generators": kinds["solar"] + kinds["generation"],
        "blocks": len(feeder.blocks),
        "switches": len(feeder.switches),
        "ties": ties(feeder),
        "unusable_ties": list(useless_ties(feeder)),
        "manual_switches": sum(switch.manual for switch in feeder.switches.values()),
        "unrated_lines": len(unrated_lines(feeder)),
        "substations": list(feeder.substations),
        "generators": list(feeder.units),
        "max_voltage_error_pu": accuracy.healthy_pu,
        "transfer": accuracy.transfer,
        "transfer_voltage_error_pu": accuracy.transfer_pu,
        "broken_when_healthy": [
            {"kind": broken.kind, "element": broken.element, "value": broken.value, "limit": broken.limit}
            for broken in broken_when_healthy(feeder)
        ],
        "relays": [reach.to_json() for reach in reaches],
        "approximated": list(network.notes),
        "warnings": [*warnings(feeder), *_protection_warnings(reaches), *more_warnings],
        "gateway": [],
        "forecast": None,
    }


def _protection_warnings(reaches: Iterable[Reach]) -> Iterator[str]:
    for reach in reaches:
        if reach.short:
            yield (
                f"{reach.relay}: falls short on the healthy feeder: a {reach.fault} fault at {reach.bus} "
                f"draws {reach.ratio:.2f} times its pickup, and limits.relay_reach is {reach.needed:g}; "
                "a plan may not make that worse"
            )
        if reach.load_a > reach.phase_pickup_a:
            yield (
                f"{reach.relay}: the healthy load of {reach.load_a:,.0f} A is over its pickup of "
                f"{reach.phase_pickup_a:,.0f} A; are the pickups in primary amperes?"
            )


def report_lines(report: dict[str, Any]) -> Iterator[str]:
    rows = {
        "Size": f"{report['buses']:,} buses, {report['nodes']:,} nodes",
        "Load": f"{report['load_kw']:,.0f} kW in {_count(report['loads'], 'load')}",
        "Equipment": ", ".join(
            _count(report[key], key[:-1].replace("_", " "))
            for key in ("regulators", "capacitors", "uncontrolled_generators")
        ),
        "Blocks": f"{report['blocks']:,}",
        "Switches": f"{report['switches']:,}"
        + f", {report['manual_switches']:,} of them manual" * bool(report["manual_switches"]),
        "Ties": _some(report["ties"]),
        "Substations": _some(report["substations"]),
        "Generators": _some(report["generators"]),
        "Linear flow": _accuracy(report),
    }
    if forecast := report["forecast"]:
        form = "{points:,} points from {first} to {last}" + " each day" * forecast["daily"]
        rows["Forecast"] = (form + ", peak {peak_share:.3g} of rating; times are in {zone}").format_map(
            forecast
        )
    yield f"{report['site']} is valid"
    yield from (f"  {label:<12} {text}" for label, text in rows.items())
    yield from _section("Already broken when healthy (no customer is cut off for these)", _broken(report))
    yield from _section("Protection, weakest first", map(_REACH.format_map, report["relays"]))
    yield from _section("Approximated or left out", _grouped(report["approximated"]))
    yield from _section("Warnings", _grouped(report["warnings"]))
    yield from _section("Gateway", report["gateway"])


def _accuracy(report: dict[str, Any]) -> str:
    text = f"within {report['max_voltage_error_pu']:.2g} pu of OpenDSS when healthy"
    if report["transfer"]:
        text += f", {report['transfer_voltage_error_pu']:.2g} pu after a change ({report['transfer']})"
    return text


def _broken(report: dict[str, Any]) -> Iterator[str]:
    kinds = defaultdict(list)
    for broken in report["broken_when_healthy"]:
        kinds[broken["kind"]].append(broken)
    for kind, found in kinds.items():
        figure = "{value:.0f} A against {limit:.0f}" if kind == "rating" else "{value:.3f} pu"
        yield f"{kind}: " + _some(
            [f"{broken['element']} ({figure.format_map(broken)})" for broken in found], 3
        )


def _grouped(notes: Iterable[str]) -> Iterator[str]:
    """One line for all the elements of which the same is said."""
    elements = defaultdict(list)
    for note in notes:
        element, _, text = note.partition(": ")
        elements[text].append(element)
    for text, names in elements.items():
        yield from ([f"{_some(names, 3)}: {text}"] if text else names)


def _section(heading: str, lines: Iterable[str]) -> Iterator[str]:
    if body := [f"  {printable(line)}" for line in lines]:
        yield from ("", heading, *body[:_LINES_SHOWN])
    if len(body) > _LINES_SHOWN:
        yield f"  and {len(body) - _LINES_SHOWN:,} more: --json gives them all"


def _some(names: Sequence[str], shown: int = _SHOWN) -> str:
    if len(names) > shown + 1:
        return f"{', '.join(names[:shown])} and {len(names) - shown:,} more"
    return ", ".join(names) or "none"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
