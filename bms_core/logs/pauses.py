"""Pauses of a test, in which a cycler's test time stands still while the wall clock goes on."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bms_core.logs.clocks import choose_order, clock_changes_s
from bms_core.logs.log import Log
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.options import DateOrder
from bms_core.support.numeric import Floats

_ROUNDING_S = 2.0
_LASTING_ROWS = 3
_SAME_RATE = 0.1


def with_pauses(log: Log, clock_s: Floats, order: DateOrder | None) -> tuple[Log, list[Note]]:
    """Put the pauses back into the time. `clock_s` is [row, 2], as from `dates_s`."""
    clock_s, doubts = choose_order(clock_s, order)
    pause_s = _pauses_s(log.time_s, clock_s)
    (rows,) = np.nonzero(pause_s)
    if not rows.size:
        return log, []
    time_s = log.time_s + np.append(0, np.cumsum(pause_s[:-1]))
    count = "a pause" if len(rows) == 1 else f"{len(rows)} pauses"
    note = NoteKind.PAUSE.note(
        f"added {count} of {pause_s.sum():.0f} s in all that only the wall clock shows, first after"
        f" {time_s[rows[0]]:.10g} s; --time-column keeps to the test time"
    )
    return _switched_off(replace(log, time_s=time_s), pause_s), [note, *doubts]


def _pauses_s(time_s: Floats, clock_s: Floats) -> Floats:
    """The pause after each row. A clock that is set back takes no time off."""
    pause_s = np.zeros(len(time_s))
    (dated,) = np.nonzero(np.isfinite(clock_s))
    time_s, clock_s = time_s[dated], clock_s[dated]
    tick_s = np.diff(clock_s) - clock_changes_s(clock_s)
    lead_s = np.append(0, np.cumsum(tick_s - np.diff(time_s)))
    if not np.any(tick_s > 0):
        return pause_s
    # A clock may be as coarse as its usual step, as when a spreadsheet has cut the seconds off.
    least_s = _ROUNDING_S + np.quantile(tick_s[tick_s > 0], 0.5, method="lower")
    steady = np.abs(np.diff(lead_s)) <= least_s
    tested_s = np.diff(time_s)[steady].sum()
    if not abs(tick_s[steady].sum() - tested_s) < _SAME_RATE * tested_s:
        return pause_s
    # The lead must last, which that of a stray date does not.
    (rows,) = np.nonzero(~steady)
    around_s = sliding_window_view(np.pad(lead_s, _LASTING_ROWS - 1, "edge"), _LASTING_ROWS)
    rows = rows[around_s[rows + _LASTING_ROWS].min(axis=1) - around_s[rows].max(axis=1) > least_s]
    pause_s[dated[rows]] = (lead_s[rows + 1] - lead_s[rows]).round(3)
    return pause_s


def _switched_off(log: Log, pause_s: Floats) -> Log:
    """No current flows in a pause. Beside a load it takes rows to say so, as a sample holds."""
    flows = log.current_a != 0
    (rows,) = np.nonzero((pause_s > 0) & (flows | np.roll(flows, -1)))
    copies = np.ones(len(pause_s), np.int64)
    copies[rows] = 4  # the sample, the pause's start and end, and the sample again
    first = (np.cumsum(copies) - copies)[rows, None]
    log = log.at_rows(np.repeat(np.arange(len(copies)), copies))
    log.current_a[first + np.array([1, 2])] = 0
    ends = first + np.array([2, 3])
    log.time_s[ends] = np.minimum(log.time_s[ends] + pause_s[rows, None], log.time_s[first + 4])
    return log
