"""Whether the voltages can be those of one battery's cells."""

import numpy as np

from bms_core.logs.notes import Note, NoteKind
from bms_core.support.numeric import Floats, Mask

_SAMPLED_ROWS = 10_000
_DEAD, _TOO_HIGH = 0.1, 1.7  # of the typical cell's voltage
_ALIKE = 0.3
_MOST_BATTERIES = 16
_APART = 0.01  # of the voltage


def _cells(chosen: Mask) -> str:
    numbers = [str(number) for number in np.flatnonzero(chosen) + 1]
    listed = ", ".join(numbers[:12]) + ", ..." * (len(numbers) > 12)
    return f"cell {listed} reads" if len(numbers) == 1 else f"cells {listed} read"


def without_balancing_marks(voltage_v: Floats) -> list[Note]:
    """In place. Some loggers negate a cell's voltage while it is being balanced."""
    rows, cells = np.nonzero(voltage_v < 0)
    if voltage_v.shape[1] == 1 or not rows.size:
        return []
    usual_v = np.median(np.abs(voltage_v[:: 1 + len(voltage_v) // _SAMPLED_ROWS]))
    marked = np.abs(voltage_v[rows, cells] + usual_v) < _ALIKE * usual_v
    if not marked.any():
        return []
    voltage_v[rows[marked], cells[marked]] *= -1
    which = _cells(np.isin(np.arange(voltage_v.shape[1]), cells[marked]))
    text = f"{which} minus a cell's voltage, as some loggers mark balancing; the sign is dropped"
    return [NoteKind.DOUBTFUL_CHANNELS.note(text)]


def channel_warnings(voltage_v: Floats) -> list[Note]:
    each_v = np.median(voltage_v[:: 1 + len(voltage_v) // _SAMPLED_ROWS], axis=0)
    live_v = np.abs(each_v[np.abs(each_v) > _DEAD * np.abs(each_v).max()])
    usual_v = np.quantile(live_v, 0.5, method="lower") if live_v.size else 0.0
    dead = np.abs(each_v) <= _DEAD * usual_v
    findings = {
        "about 0 V: an unused channel, or a dead sensor": dead,
        "below 0 V: are the leads reversed?": (each_v < 0) & ~dead,
        f"far more than the others' {usual_v:.3g} V: is that a sum of cells?": (
            each_v > _TOO_HIGH * usual_v
        ),
    }
    return [
        NoteKind.DOUBTFUL_CHANNELS.note(f"{_cells(found)} {what} (--voltage-columns chooses)")
        for what, found in findings.items()
        if found.any()
    ]


def interleaving_warnings(voltage_v: Floats) -> list[Note]:
    """Rows of several batteries in turn differ far more from the next row than from their own."""
    first_v = voltage_v[:_SAMPLED_ROWS, 0]
    if len(first_v) < 12:
        return []
    next_v = np.median(np.abs(np.diff(first_v)))
    if next_v > _APART * np.abs(first_v).mean():
        for count in range(2, min(_MOST_BATTERIES, len(first_v) // 4) + 1):
            if np.median(np.abs(first_v[count:] - first_v[:-count])) < 0.1 * next_v:
                text = (
                    f"the voltage repeats every {count} rows, as if {count} batteries were"
                    " interleaved; if so, choose one with --where COLUMN=VALUE"
                )
                return [NoteKind.DOUBTFUL_CHANNELS.note(text)]
    return []
