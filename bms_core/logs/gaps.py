"""Finding the stretches in which nothing was logged."""

import numpy as np

from bms_core.logs.notes import Note, NoteKind
from bms_core.support.numeric import Floats, Ints

_SHORTEST_GAP_S = 10.0
_ALWAYS_A_GAP_S = 3600.5
_TIMES_ITS_NEIGHBOURS = 10


def find_gaps(time_s: Floats) -> Ints:
    """The rows that a gap follows. Cyclers change their rate, so a gap is judged locally."""
    step_s = np.diff(time_s)
    (rows,) = np.nonzero(step_s > _SHORTEST_GAP_S)
    around_s = np.zeros(len(rows))
    # Two intervals each way: where a test step changes, the nearest is often 0 s long.
    for offset in (-2, -1, 1, 2):
        inside = (rows + offset >= 0) & (rows + offset < len(step_s))
        around_s[inside] = np.maximum(around_s[inside], step_s[rows[inside] + offset])
    stands_out = (step_s[rows] > _TIMES_ITS_NEIGHBOURS * around_s) & (around_s > 0)
    return rows[stands_out | (step_s[rows] > _ALWAYS_A_GAP_S)]


def gap_notes(time_s: Floats) -> tuple[Note, ...]:
    rows = find_gaps(time_s)
    if not rows.size:
        return ()
    row = rows[np.argmax(time_s[rows + 1] - time_s[rows])]
    count = "a gap in time" if len(rows) == 1 else f"{len(rows)} gaps in time, the longest"
    return (
        NoteKind.GAP.note(
            f"{count} of {time_s[row + 1] - time_s[row]:.0f} s after {time_s[row]:.10g} s;"
            " the last sample holds across a gap"
        ),
    )
