"""Open a saved memory of any released format, for the feeder as it is now."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from ssr.config.errors import InputError
from ssr.controller.state.persistent import MEMORY_VERSION, SCHEMA, Memory
from ssr.controller.state.topology import Grid

_BY_DEVICE = (
    *(
        "abnormal",
        "by_others",
        "accepted",
        "entered",
        "explained",
        "running",
        "started",
        "set_points",
        "lost",
    ),
    *(
        "back_at",
        "moved_at",
        "opened_at",
        "opened_under",
        "lit",
        "spent",
        "inhibits",
        "intents",
        "closings",
        "loaded_at",
        "soc",
    ),
    *("given_up", "unit_trips"),
)
_BY_ELEMENT = ("released", "supply", "demand")


def recall(saved: Mapping[str, Any], grid: Grid) -> Memory:
    """Faults, tags and holds are kept whole. Of the rest, what an edited site no longer has is dropped."""
    version = saved.get("version")
    if isinstance(version, int) and version > MEMORY_VERSION:
        raise InputError(
            f"the saved state has format {version}, from a newer ssr; this one reads up to {MEMORY_VERSION}"
        )
    try:
        memory = SCHEMA.validate_python(_from_version_1(saved, grid) if version == 1 else saved)
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, found['loc']))}: {found['msg']}" for found in error.errors())
        raise InputError(*(f"the saved state is damaged at {problem}" for problem in problems)) from None
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"the saved state is damaged: {error!r}") from None
    kept = {name: _only(getattr(memory, name), grid.kinds) for name in _BY_DEVICE}
    kept |= {name: _only(getattr(memory, name), grid.feeder.block_of) for name in _BY_ELEMENT}
    if memory.layout not in ("", grid.layout):
        # Who fed whom no longer holds, so an indicator that was awaited can settle nothing.
        kept["flows"] = ()
        kept["openings"] = tuple(
            replace(opening, indications=None, awaited={}, held=opening.held or bool(opening.awaited))
            for opening in memory.openings
        )
    return replace(memory, **kept)


def _only(kept: Any, known: Mapping[str, object]) -> Any:
    if isinstance(kept, frozenset):
        return kept.intersection(known)
    return {name: value for name, value in kept.items() if name in known}


def _from_version_1(old: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """It kept sections by the names of their blocks, and holds apart from trips."""
    faults, tags = old.get("faults", {}), old.get("tags", ())
    reported = {name: fault for name, fault in faults.items() if fault["how"] == "reported"}
    zones = defaultdict(list)
    for name, fault in faults.items():
        if name not in reported:
            zones[fault.get("zone"), fault["how"], fault["ts"]].append(name)

    def buses(names: list[str], faulted_at: float | None = None) -> frozenset[str]:
        known = [name for name in names if name in grid.feeder.block_of]
        blocks = grid.blocks(known)
        if faulted_at is not None and old.get("stepped_at", 0) >= faulted_at:
            blocks = grid.reach(blocks, _never_opened(old, grid))
        return grid.buses(blocks) | set(names).difference(known)

    def opening(key: str, device: str, ts: float, dark: list[str], **rest: Any) -> dict[str, Any]:
        return {
            "id": key,
            "device": device,
            "ts": ts,
            "recorded": ts,
            "evidence": {},
            "dark": buses(dark),
        } | rest

    openings = [
        opening(f"hold {device}", device, hold["ts"], hold["blocks"], cause="unknown", held=True)
        for device, hold in old.get("holds", {}).items()
    ]
    for key, trip in old.get("trips", {}).items():
        record = opening(key, trip["head"], trip["ts"], list(trip["leaves"]), cause="fault", held=False)
        if (
            grid.kinds.keys() >= trip["enters"].keys()
            and grid.feeder.block_of.keys() >= trip["leaves"].keys()
        ):
            tree = grid.named_tree(trip["enters"], trip["leaves"])
            record["indications"] = {**trip, "silent": trip["waiting"]}
            record["awaited"] = {switch: grid.buses(tree.below(switch)) for switch in trip["waiting"]}
        else:
            record["held"] = bool(trip["waiting"])
        openings.append(record)
    return {
        **old,
        "version": 2,
        "settled_at": max([0.0, *old.get("moved_at", {}).values()]) if old.get("surveyed") else None,
        "accepted": _accepted(old, grid),
        "openings": openings,
        "supply": {
            key: {"noticed": each.get("dark", 0.0), **each} for key, each in old.get("supply", {}).items()
        },
        "reported": {
            name: {"ts": fault["ts"], "heard": fault["ts"], "buses": buses([name], fault["ts"])}
            for name, fault in reported.items()
        },
        "zones": [{"how": how, "ts": ts, "buses": buses(names, ts)} for (_, how, ts), names in zones.items()],
        "tags": {name: {"buses": buses([name])} for name in tags},
        "fault_reports": {
            name: {"ts": ts, "raised": name in reported, "repeats": True}
            for name, ts in old.get("fault_reports", {}).items()
        },
        "tag_reports": {
            name: {"ts": ts, "raised": name in tags} for name, ts in old.get("tag_reports", {}).items()
        },
    }


def _accepted(old: Mapping[str, Any], grid: Grid) -> set[str]:
    """With no outage or return standing, a switch out of place and not alarmed had been accepted."""
    if old.get("outage") or old.get("return_due"):
        return set()
    unsettled = {*old.get("by_others", ()), *old.get("holds", ())}
    return set(grid.feeder.switches).intersection(old.get("abnormal", ())) - unsettled


def _never_opened(old: Mapping[str, Any], grid: Grid) -> frozenset[str]:
    """A step begins by opening each switch around a fault. One that it passed over may be new to the site."""
    if old.get("intents"):
        return frozenset()
    tried = {*old.get("abnormal", ()), *old.get("given_up", ()), *old.get("tags", ())}
    live = grid.reach(grid.feeder.substations.values(), grid.normally_closed - set(old.get("abnormal", ())))
    return frozenset(name for name in grid.normally_closed - tried if live.isdisjoint(grid.ends(name)))
