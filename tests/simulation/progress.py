"""Once the trouble has stopped: is there load that could be restored and is not? A search of the truth."""

SPARE = 1.25
"""A unit is expected to take a load only if it has this much room for it."""


def left_dark(rig, unaided):
    """`unaided` allows for a fault's zone being as wide as the indicator points leave it."""
    truth, model = rig.truth, rig.truth.model
    fixed = {*truth.tags, *truth.local, *truth.hot_lines, *model.manual, *model.fuses, *model.dead_break}
    faulted = _sections(truth, truth.faults)
    if unaided:
        faulted = _zones(rig, faulted)
    barred = faulted | _sections(truth, truth.tags)
    barred = barred.union(*(clearance.sections for clearance in truth.clearances.values()))
    barred |= {model.section_of[name] for name in model.substations if name not in truth.live_substations}
    barred = _joined(truth, barred - truth.islands.keys(), fixed & truth.closed)
    for start, source in _starts(rig, faulted, fixed):
        for sections in _paths(truth, start, barred, fixed):
            dark = [
                n for n, load in model.loads.items() if load.section in sections and n not in truth.served
            ]
            forced = [n for n in dark if n not in model.breakers or (n in fixed and n in truth.closed)]
            for name in dark:
                free = name not in fixed and name not in truth.faults
                if (name in forced or free) and _has_room(rig, source, {name, *forced}):
                    yield f"{name} could be restored from {source}"
                    return


def _starts(rig, faulted, fixed):
    """Each section that could give more, with its source. What a relay guards is left to the cases."""
    truth = rig.truth
    full = {*truth.hot_lines, *truth.open_poles, *truth.clearances, *truth.model.pickups_a}
    for section, island in truth.islands.items():
        source = island.sources[0]
        if (
            section not in faulted
            and source not in fixed
            and full.isdisjoint([source, *island.path_to(section)])
        ):
            yield section, source
    for name, unit in truth.units.items():
        idle = unit.available and not unit.mode and not truth.is_live(name) and name not in fixed
        if idle and unit.spec.black_start:
            yield truth.section_of(name), name


def _sections(truth, names):
    model = truth.model
    return {
        model.section_of[name]
        for name in names
        if name not in model.machines and (name not in model.breakers or name in truth.closed)
    }


def _zones(rig, faulted):
    truth, model = rig.truth, rig.truth.model
    blind = model.normally_closed - rig.field.indicating
    return _joined(truth, faulted, blind - (set(model.fuses) - truth.closed))


def _neighbours(truth, section):
    for name, link in truth.model.links.items():
        if section in link.ends:
            yield name, sum(link.ends) - section


def _joined(truth, sections, links):
    """With all that these links tie to them."""
    found = list(sections)
    for section in found:
        for name, other in _neighbours(truth, section):
            if name in links and other not in found:
                found.append(other)
    return set(found)


def _paths(truth, start, barred, fixed):
    """For each section that a source can reach over dead ones: all that would come alive on the way."""
    tied = fixed & truth.closed
    no_more = {
        end for name in (*truth.hot_lines, *truth.model.pickups_a) for end in truth.model.links[name].ends
    }
    barred = barred | _joined(truth, no_more - truth.islands.keys(), tied)
    queue, seen = (
        [(start, {start} | _joined(truth, {start}, tied).difference(truth.islands))],
        {start, *barred},
    )
    for section, sections in queue if start not in barred else ():
        yield sections
        for name, other in _neighbours(truth, section):
            usable = (name not in fixed or name in tied) and name not in truth.model.pickups_a
            if usable and other not in seen and other not in truth.islands:
                seen.add(other)
                queue.append((other, sections | _joined(truth, {other}, tied)))


def _has_room(rig, source, loads):
    unit, site = rig.truth.units.get(source), rig.feeder.site
    if unit is None:
        return True
    spec, scale = unit.spec, max(1.0, *rig.field.load_scale.values())
    cold = site.cold_load.factor if site.cold_load else 1
    kw = SPARE * scale * cold * sum(rig.truth.model.loads[name].kw for name in loads)
    most = spec.p_kw[1]
    if spec.energy_kwh:
        most = min(most, (unit.soc - spec.min_soc) * spec.energy_kwh * 60 / site.islands.sustain_min / SPARE)
    return kw <= min(most - unit.kva.real, spec.max_load_step * spec.p_kw[1])
