"""What a model says about its switches, its controls and the generation that a site could command."""

from collections.abc import Iterator

from ssr.adapters.opendss.compiling import GENERATION, each, open_conductors
from ssr.adapters.opendss.nodes import bus_of
from ssr.adapters.opendss.script import Engine
from ssr.adapters.opendss.shunts import DISPATCHERS
from ssr.formulation.feeder.inventory import Inventory, Machine

_ACTS_ON = {
    "swtcontrol": "switchedobj",
    "recloser": "switchedobj",
    "relay": "switchedobj",
    "fuse": "switchedobj",
    "regcontrol": "transformer",
    "capcontrol": "capacitor",
}
_POSITIVE_SEQUENCE = 1
_SWITCH_STATES = {1: "open", 2: "closed"}


def take_inventory(engine: Engine, notes: list[str]) -> Inventory:
    controls = {}
    for kind, key in _ACTS_ON.items():
        for name in each(engine, kind):
            target = engine.Properties.Value(key).lower()
            controls[name.lower()] = target if key == "switchedobj" else f"{key}.{target}"
    machines = {
        name.lower(): _machine(engine, kind)
        for kind in (*GENERATION, "vsource")
        for name in each(engine, kind)
    }
    _note_abnormal(engine, controls, notes)
    notes += _left_out(engine)
    return Inventory(_marked_switches(engine, controls, notes), controls, machines)


def _marked_switches(engine: Engine, controls: dict[str, str], notes: list[str]) -> tuple[str, ...]:
    fused = {target for name, target in controls.items() if name.startswith("fuse.")}
    operated = {
        target: name
        for name, target in controls.items()
        if name.startswith(("swtcontrol.", "recloser.", "relay."))
    }
    notes += [
        f"{name}: acts on {target}, but only a line can be a remote switch"
        for target, name in operated.items()
        if not target.startswith("line.")
    ]
    marked = []
    for line in engine.Lines:
        name, opened = f"line.{line.Name().lower()}", open_conductors(engine)
        if any(opened) and not all(opened):
            continue
        if name in operated or (name not in fused and (line.IsSwitch() or all(opened))):
            marked.append(name)
    return tuple(marked)


def _note_abnormal(engine: Engine, controls: dict[str, str], notes: list[str]) -> None:
    for name in each(engine, "swtcontrol"):
        normal, target = _SWITCH_STATES.get(engine.SwtControls.NormalState()), controls[name.lower()]
        if engine.SwtControls.IsLocked():
            notes.append(f"{target}: is locked in the model, which does not stop a command to it")
        engine.Circuit.SetActiveElement(target)
        present = "open" if all(open_conductors(engine)) else "closed"
        if normal not in (None, present):
            notes.append(
                f"{target}: {name} calls it normally {normal}, but the model leaves it {present}; "
                f"{present} is taken as normal"
            )


def _left_out(engine: Engine) -> Iterator[str]:
    if engine.Settings.CktModel() == _POSITIVE_SEQUENCE:
        yield "the model is of the positive sequence, so every power, a generator's too, is that of one phase"
    for kind in ("load", "capacitor", "transformer", "autotrans", "reactor", *GENERATION, "vsource"):
        for name in each(engine, kind):
            if not engine.CktElement.Enabled():
                yield f"{name.lower()}: is off in the model"
    for kinds, treatment in (
        (DISPATCHERS, "does not act; what it controls stays at its healthy output"),
        (
            ("upfc", "vsconverter", "gicline", "gicsource"),
            "is left out of the linear flow; only the check has it",
        ),
        (("autotrans",), "stays at its healthy tap"),
    ):
        for kind in kinds:
            yield from (
                f"{name.lower()}: {treatment}" for name in each(engine, kind) if engine.CktElement.Enabled()
            )


def _machine(engine: Engine, kind: str) -> Machine:
    element, value = engine.CktElement, engine.Properties.Value
    connection, phases = element.BusNames()[0], element.NumPhases()
    delta = kind != "vsource" and value("conn").lower().startswith(("d", "ll"))
    count = min(phases + 1, 3) if delta else phases
    # As in OpenDSS, a suffix that is no number leaves its conductor on the usual node.
    suffixes = enumerate(connection.split(".")[1:], start=1)
    numbers = [int(text) if text.isascii() and text.isdecimal() else usual for usual, text in suffixes]
    numbers += range(len(numbers) + 1, count + 1)
    rating = {"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated"}.get(kind)
    return Machine(
        bus=bus_of(connection),
        phases=tuple(sorted({number for number in numbers[: max(count, 2)] if 1 <= number <= 3})),
        enabled=element.Enabled(),
        kw=float(value(rating)) if rating else 0.0,
        kva=float(value("kva")) if rating else 0.0,
        kwh=float(value("kwhrated")) if kind == "storage" else 0.0,
    )
