"""The stretches in which nothing was logged, and what the battery did in them."""

import numpy as np

from bms_core.logs.log import Log
from bms_core.logs.notes import Note, NoteKind
from bms_core.support.numeric import Floats, Ints

_SHORTEST_GAP_S = 10.0
_ALWAYS_A_GAP_S = 3600.5
_TIMES_ITS_NEIGHBOURS = 10
_SHORTEST_BREAK_S = 120.0
_TIMES_THE_USUAL = 5
_NEIGHBOURS = 5
_SAME_CURRENT = 0.02
_SAME_CHARGE = 0.2
_LEAST_LOAD = 0.1  # of the log's largest current; a smaller one may be standby, or an offset
_LEAST_DRIFT_PER_H = 3e-4  # of the voltage after the first hour of a load, even on a plateau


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
    return np.union1d(rows[stands_out | (step_s[rows] > _ALWAYS_A_GAP_S)], find_breaks(time_s))


def find_breaks(time_s: Floats) -> Ints:
    """The gaps that are too long for a few lost samples: the logger was off."""
    step_s = np.diff(time_s)
    (rows,) = np.nonzero(step_s > _SHORTEST_BREAK_S)
    around_s = step_s[
        (rows[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) % max(len(step_s), 1)
    ]
    # The median, since a vehicle may wake for a single sample.
    beside_s = around_s[:, [_NEIGHBOURS - 1, _NEIGHBOURS + 1]].max(axis=1)
    usual_s = np.minimum(np.median(around_s, axis=1), beside_s)
    return np.compress(step_s[rows] > np.minimum(_TIMES_THE_USUAL * usual_s, _ALWAYS_A_GAP_S), rows)


def find_sleeps(log: Log) -> Ints:
    """The rows that a sleep follows: a break, unless the load is seen to have gone on."""
    rows = find_breaks(log.time_s)
    if log.gaps:
        return rows[: len(rows) * (log.gaps == "sleep")]
    before_a, after_a = log.current_a[rows], log.current_a[rows + 1]
    if log.drawn_ah is not None:
        counted_a = 3600 * (log.drawn_ah[rows + 1] - log.drawn_ah[rows]) / np.diff(log.time_s)[rows]
        # A taper that is logged on each change of the current lies between its two samples.
        until_a = np.where(after_a * before_a > 0, after_a, before_a)
        nearest_a = counted_a.clip(np.minimum(before_a, until_a), np.maximum(before_a, until_a))
        return np.compress(np.abs(counted_a - nearest_a) >= _SAME_CHARGE * np.abs(nearest_a), rows)
    steady = np.abs(after_a - before_a) < _SAME_CURRENT * np.abs(before_a)
    steady &= np.abs(before_a) >= _LEAST_LOAD * max(log.current_a.max(), -log.current_a.min())
    before_v, after_v = (np.median(log.voltage_v[at], axis=1) for at in (rows, rows + 1))
    least_v = _LEAST_DRIFT_PER_H * before_v * (np.diff(log.time_s)[rows] / 3600 - 1).clip(0)
    return np.compress(~(steady & (np.sign(before_a) * (before_v - after_v) >= least_v)), rows)


def gap_notes(log: Log) -> tuple[Note, ...]:
    time_s, rows, sleeps = log.time_s, find_gaps(log.time_s), len(find_sleeps(log))
    if not rows.size:
        return ()
    row = rows[np.argmax(time_s[rows + 1] - time_s[rows])]
    count = "a gap in time" if len(rows) == 1 else f"{len(rows)} gaps in time, the longest"
    what = "the last sample holds across a gap"
    if sleeps:
        what = f"{sleeps} taken as sleep, with no current (--gaps hold overrides)"
    length_s = time_s[row + 1] - time_s[row]
    return (NoteKind.GAP.note(f"{count} of {length_s:.0f} s after {time_s[row]:.10g} s; {what}"),)
