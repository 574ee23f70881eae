"""Once the trouble has stopped: is there load that could be restored and is not? A search of the truth."""

from ssr.config import field_events as events

SPARE = 1.25
"""A unit is expected to take a load only if it has this much room for it."""


def left_dark(rig, trouble):
    """Whatever the controller keeps dead must be explained by the truth, or by one of its alarms."""
    truth, model, view = rig.truth, rig.truth.model, rig.view
    fixed = {*truth.tags, *truth.local, *rig.active("given_up"), *rig.active("hold")}
    faulted = _sections(rig, view.faults)
    barred = faulted | _sections(rig, (*view.holds, *truth.tags))
    barred |= {model.section_of[name] for name in model.substations if name not in truth.live_substations}
    barred = _joined(rig, barred - truth.islands.keys(), fixed)
    scale = max([1.0, *(what.scale for what in trouble.befallen if isinstance(what, events.LoadChange))])
    starts = [(at, island.sources[0]) for at, island in truth.islands.items() if at not in faulted]
    for name, unit in truth.units.items():
        idle = unit.available and not unit.mode and not truth.is_live(name) and name not in fixed
        if idle and unit.spec.black_start:
            starts.append((model.section_of[name], name))
    for start, source in (pair for pair in starts if pair[1] not in fixed):
        for sections in _paths(rig, start, barred, fixed):
            dark = [
                n for n, load in model.loads.items() if load.section in sections and n not in truth.served
            ]
            forced = [n for n in dark if n not in model.breakers or (n in fixed and n in truth.closed)]
            for name in dark:
                if (name in forced or name not in fixed) and _has_room(rig, source, {name, *forced}, scale):
                    yield f"{name} could be restored from {source}"
                    return


def unfounded(rig, trouble):
    """With sound indicators and links, no block is called faulted that never had a fault."""
    # A loss of supply just after a closing, or a breaker that stays locked out, passes for a second fault.
    sound = not any(isinstance(what, events.Comms | events.Supply | str) for what in trouble.befallen)
    sound &= not any(log.event == "command.tripped" for _, log in rig.logs)
    faults = [what for what in trouble.befallen if isinstance(what, events.Fault)]
    if sound and len(faults) == 1:
        section_of = rig.truth.model.section_of
        for name in rig.view.faults:
            if section_of[name] != section_of[faults[0].element]:
                yield f"{name} is taken to be faulted, but the fault is at {faults[0].element}"


def _sections(rig, names):
    model = rig.truth.model
    return {
        model.section_of[name]
        for name in names
        if name not in model.machines and (name not in model.breakers or name in rig.truth.closed)
    }


def _neighbours(rig, section):
    for name, switch in rig.truth.model.switches.items():
        if section in switch.ends:
            yield name, sum(switch.ends) - section


def _joined(rig, sections, fixed):
    """With all that a switch which cannot be opened ties to them."""
    found = list(sections)
    for section in found:
        for name, other in _neighbours(rig, section):
            if name in fixed and name in rig.truth.closed and other not in found:
                found.append(other)
    return set(found)


def _paths(rig, start, barred, fixed):
    """For each section that a source can reach over dead ones: all that would come alive on the way."""
    queue, seen = [(start, _joined(rig, {start}, fixed))], {start, *barred}
    for section, sections in queue if start not in barred else ():
        yield sections
        for name, other in _neighbours(rig, section):
            usable = name not in fixed or name in rig.truth.closed
            if usable and other not in seen and other not in rig.truth.islands:
                seen.add(other)
                queue.append((other, sections | _joined(rig, {other}, fixed)))


def _has_room(rig, source, loads, scale):
    unit, site = rig.truth.units.get(source), rig.feeder.site
    if unit is None:
        return True
    spec = unit.spec
    kw = (
        SPARE
        * scale
        * (site.cold_load.factor if site.cold_load else 1)
        * sum(rig.truth.model.loads[n].kw for n in loads)
    )
    most = spec.p_kw[1]
    if spec.energy_kwh:
        most = min(most, (unit.soc - spec.min_soc) * spec.energy_kwh * 60 / site.islands.sustain_min / SPARE)
    return kw <= min(most - unit.kva.real, spec.max_load_step * spec.p_kw[1])
