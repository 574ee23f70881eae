"""Lines of no impedance, or next to none, as many models draw their switches."""

import numpy as np

from ssr.adapters.opendss.script import Engine

_JUMPER_OHMS = 1e-4
_MOST_SIEMENS = 1e7
"""A shorter jumper is lengthened to this, which drops 0.1 mV at 1 kA."""


def mend_ideal_lines(engine: Engine) -> list[str]:
    """Give a resistance to each line whose impedance cannot be inverted. Returns a note on each."""
    notes = []
    for number in range(1, engine.Lines.Count() + 1):
        engine.Lines.Idx(number)
        notes.append(_mend_ideal(engine))
    return list(filter(None, notes))


def limit_admittance(engine: Engine) -> str | None:
    """Keep the active line from drowning the others in rounding. Returns a note, if that shows."""
    if (siemens := max(map(abs, engine.CktElement.YPrim()))) <= 2 * _MOST_SIEMENS:
        return None
    if not (note := _mend_ideal(engine)):
        engine.Lines.Length(engine.Lines.Length() * siemens / _MOST_SIEMENS)
    return note


def _mend_ideal(engine: Engine) -> str | None:
    line = engine.Lines
    phases, length = line.Phases(), line.Length()
    ohms = (np.array(line.RMatrix()) + 1j * np.array(line.XMatrix())).reshape(phases, -1) * length
    if length and (not np.isfinite(ohms).all() or np.linalg.matrix_rank(ohms, rtol=1e-9) == phases):
        return None
    name, ohms = f"line.{line.Name().lower()}", np.nan_to_num(ohms) + _JUMPER_OHMS * np.eye(phases)
    matrices = {"r": ohms.real, "x": ohms.imag, "c": np.array(line.CMatrix()).reshape(phases, -1) * length}
    written = (
        f"{key}matrix=[{'|'.join(' '.join(map(str, row[: n + 1])) for n, row in enumerate(matrix))}]"
        for key, matrix in matrices.items()
    )
    engine.Text.Command(f'edit "{name}" {" ".join(written).replace("nan", "0")} units=none length=1')
    return (
        f"{name}: has no impedance, which OpenDSS cannot solve; it is given {_JUMPER_OHMS * 1e3:g} milliohm"
    )
