"""Time in seconds that never runs backwards."""

import numpy as np

from bms_core.logs.clocks import DAY_S, are_intervals, choose_order, clock_changes_s, unit_of_dates
from bms_core.logs.columns import LogColumn, strange_unit
from bms_core.logs.headings import UNITS, Role, Unit
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.raw_samples import RawSamples, scaled
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints

_LONGEST_STRAY_ROWS = 2
_MOST_STRAYS = 0.02  # of the rows
_MOST_REPEATS = 0.45
_IF_STEPS = ". If it is the length of each step, add a column with its running sum"


class NoClockError(BmsError):
    """The time column cannot be used as it is, though another might."""


def read_time(samples: RawSamples, column: LogColumn, options: ReadOptions) -> tuple[Floats, bool]:
    """Also gives whether nothing has told its unit, so that seconds are only assumed."""
    time_s, is_bare = _seconds(samples, column, options)
    if np.any(time_s[1:] < time_s[:-1]):
        time_s = _forwards(samples, column, time_s, options)
    # From the second row, as the first step of a log may have no length.
    if len(time_s) > 2 and time_s[-1] == time_s[int(len(time_s) > 3)]:
        cause = f"the time under {column.label} never advances; see --time-column{_IF_STEPS}"
        raise NoClockError(str(samples.error(0, cause)))
    repeats = np.count_nonzero(time_s[1:] == time_s[:-1])
    if repeats > _MOST_REPEATS * len(time_s):
        samples.notes.append(
            NoteKind.COARSE_TIME.note(
                f"{column.label} is too coarse: {repeats:,} of {len(time_s):,} rows repeat the"
                " time of the row before, and only the last of each time holds"
            )
        )
    return time_s, is_bare


def _seconds(samples: RawSamples, column: LogColumn, options: ReadOptions) -> tuple[Floats, bool]:
    values: Floats = samples.values.pop(column.position)
    if samples.spelling == "date":
        values, warnings = choose_order(values, options.date_order)
        if np.isnan(values).any():
            cause = "this date does not fit the order of day and month; see --date-order"
            raise samples.error(np.argmax(np.isnan(values)), cause)
        samples.notes += [NoteKind.TIME.note(f"{column.label}, as dates"), *warnings]
        if len(values) > 2 and not np.any(values % DAY_S):
            raise samples.error(0, f"{column.label} has no time of day; see --time-column")
        if (moved_s := clock_changes_s(values)).any():
            values = values - np.append(0, np.cumsum(moved_s))
            where = samples.where(np.flatnonzero(moved_s)[0] + 1)
            text = f"a clock change for summer time at {where} is left out of the time"
            samples.notes.append(NoteKind.DOUBTFUL_DATES.note(text))
        return np.round(values - values.min(), 6), False
    if samples.spelling == "duration":
        samples.notes.append(NoteKind.TIME.note(f"{column.label}, as h:mm:ss"))
        midnights = (values[:-1] > 0.9 * DAY_S) & (values[1:] < 0.1 * DAY_S)
        if values.max() < DAY_S and midnights.any() and not samples.started_s:
            values[1:] += DAY_S * np.cumsum(midnights)
            samples.notes.append(
                NoteKind.BACKWARDS_TIME.note("took the time for a time of day that passes midnight")
            )
        return values, False
    if column.meaning.strange_unit:
        raise strange_unit(samples.table.source, column)
    unit = column.meaning.unit
    is_clock = column.meaning.role is Role.CLOCK
    by_clock = (
        None if options.time_unit or is_clock else _unit_by_clock(values, samples.first_clock_s)
    )
    how = ""
    if unit is None:
        unit = by_clock or unit_of_dates(values[0], column.heading)
        how = ", judged by the wall clock" if by_clock else ", judged by its size"
        if unit is None:
            return values, True
    elif by_clock and by_clock != unit:
        samples.notes.append(
            NoteKind.DOUBTFUL_UNIT.note(
                f"{column.label} is in {unit.name}, but by the wall clock it counts in"
                f" {by_clock.name}; --time-unit overrides"
            )
        )
    samples.notes.append(NoteKind.TIME.note(f"{column.label} in {unit.name}{how}"))
    return scaled(values, unit.scale), False


def _unit_by_clock(values: Floats, clock_s: Floats | None) -> Unit | None:
    if clock_s is None:
        return None
    clock_s = choose_order(clock_s, None)[0]
    values = values[: len(clock_s)]
    # Compare over many rows, as the clock may have whole seconds only. The median ignores pauses.
    lag = max(1, len(values) // 4)
    ticks, passed_s = values[lag:] - values[:-lag], clock_s[lag:] - clock_s[:-lag]
    usable = (ticks > 0) & (passed_s >= 2)
    if not usable.any():
        return None
    scale = np.median(passed_s[usable] / ticks[usable])
    return next((unit for unit in UNITS[Role.TIME] if 0.6 < scale / unit.scale < 1.6), None)


def _forwards(
    samples: RawSamples, column: LogColumn, time_s: Floats, options: ReadOptions
) -> Floats:
    latest_s = np.maximum.accumulate(time_s)
    (behind,) = np.nonzero(time_s < latest_s)
    first = samples.where(behind[0])
    if options.backwards == "sort":
        order = np.argsort(time_s, kind="stable")
        samples.reorder(order)
        samples.notes.append(
            NoteKind.BACKWARDS_TIME.note(f"sorted the rows, as time runs backwards at {first}")
        )
        return time_s[order]
    if options.backwards == "join":
        step_s = np.diff(time_s)
        usual_s = np.median(step_s[step_s > 0]) if np.any(step_s > 0) else 0.0
        time_s[1:] += np.cumsum(np.where(step_s < 0, usual_s - step_s, 0))
        samples.notes.append(
            NoteKind.BACKWARDS_TIME.note(
                f"joined {np.sum(step_s < 0) + 1} pieces where time starts again, first at {first}"
            )
        )
        return np.maximum.accumulate(time_s)
    row = _first_lasting(behind, len(time_s))
    if row is not None:
        raise NoClockError(
            f"{samples.table.source}: {samples.where(row)}: the time under {column.label} runs"
            f" backwards, from {latest_s[row]:.10g} to {time_s[row]:.10g} s; give --backwards join"
            " if it starts again there, or --backwards sort if the rows are out of order"
            + _IF_STEPS
            * are_intervals(time_s)
        )
    samples.notes.append(
        NoteKind.BACKWARDS_TIME.note(
            f"time runs backwards for a moment at {first} ({len(behind):,} in all);"
            " such a row takes the time of the row before"
        )
    )
    return latest_s


def _first_lasting(behind: Ints, rows: int) -> int | None:
    """The first row where time goes back to stay, or None if it only glitches now and then."""
    starts = np.flatnonzero(np.diff(behind, prepend=-1) > 1)
    lasting = np.diff(starts, append=len(behind)) > _LONGEST_STRAY_ROWS
    # A glitch is followed by a return to the old time, so one that ends the log is not trusted.
    lasting[-1] |= behind[-1] == rows - 1
    if lasting.any() or len(behind) > max(1, _MOST_STRAYS * rows):
        return int(behind[starts[np.argmax(lasting)]])
    return None
