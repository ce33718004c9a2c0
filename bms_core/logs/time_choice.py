"""Which of a table's columns of time is its clock, judged by what they hold."""

from dataclasses import replace
from enum import IntEnum, auto
from typing import NamedTuple

from bms_core.logs.columns import ColumnMap, LogColumn
from bms_core.logs.headings import Role
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.raw_samples import RawSamples, read_samples
from bms_core.logs.table import Table
from bms_core.logs.timeline import NoClockError, read_time
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats


class Timed(NamedTuple):
    column_map: ColumnMap  # whose time is the chosen one
    samples: RawSamples
    time_s: Floats
    is_bare: bool  # nothing has told its unit


class _Flaw(IntEnum):
    NONE = auto()
    MENDED = auto()
    COARSE = auto()
    NO_CLOCK = auto()


def _flaw(timed: Timed | None) -> _Flaw:
    if timed is None:
        return _Flaw.NO_CLOCK
    kinds = {note.kind for note in timed.samples.notes}
    if NoteKind.COARSE_TIME in kinds:
        return _Flaw.COARSE
    return _Flaw.MENDED if NoteKind.BACKWARDS_TIME in kinds else _Flaw.NONE


def timed_samples(table: Table, column_map: ColumnMap, options: ReadOptions) -> Timed:
    """By the time with the best heading, unless it is flawed and another is less so.

    A heading does not tell: "elapsed" may count from the start, or from the row before.
    """

    def by(times: list[LogColumn]) -> Timed:
        chosen = replace(column_map, columns=column_map.columns | {Role.TIME: times})
        samples = read_samples(table, chosen, options)
        return Timed(chosen, samples, *read_time(samples, chosen.time, options))

    times, label = column_map.columns[Role.TIME], column_map.time.label
    best, causes = None, []
    try:
        best = by(times[:1])
    except NoClockError as error:
        causes.append(str(error))
    # Each with its note. Some exports have only the time within each step, and the wall clock.
    left_out = NoteKind.TIME.note(f"{label} is left out, as it does not advance from row to row")
    # Beside another time, a bare T is a temperature.
    others = [([column], left_out) for column in times[1:] if column.heading != "T"]
    if times and column_map.columns[Role.CLOCK] and not options.time_column:
        text = f"{label} runs backwards or stands still, so the wall clock is used"
        others.append(([], NoteKind.BACKWARDS_TIME.note(text)))
    why = []
    for columns, note in others:
        # The test time is worth more than the wall clock, even if it had to be mended.
        if _flaw(best) <= (_Flaw.NONE if columns else _Flaw.MENDED):
            continue
        try:
            flaw = _flaw(other := by(columns))
            if flaw < _flaw(best) and not (columns and flaw is _Flaw.COARSE):
                best, why = other, [note]
        except NoClockError:
            pass
        except BmsError as error:
            causes.append(str(error))
    if best is None:
        raise BmsError("\n".join(dict.fromkeys(causes)))
    best.samples.notes += why
    return best
