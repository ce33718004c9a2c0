"""Which of a table's columns of time is its clock, judged by what they hold."""

from contextlib import suppress
from dataclasses import replace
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

    @property
    def flaws(self) -> set[NoteKind]:
        kinds = {note.kind for note in self.samples.notes}
        return kinds & {NoteKind.COARSE_TIME, NoteKind.BACKWARDS_TIME}


def timed_samples(table: Table, column_map: ColumnMap, options: ReadOptions) -> Timed:
    """By the time with the best heading, unless it is flawed and another is sound.

    A heading does not tell: "elapsed" may count from the start, or from the row before.
    """

    def by(times: list[LogColumn]) -> Timed:
        chosen = replace(column_map, columns=column_map.columns | {Role.TIME: times})
        samples = read_samples(table, chosen, options)
        return Timed(chosen, samples, *read_time(samples, chosen.time, options))

    def instead(best: Timed | None) -> Timed | None:
        label = column_map.time.label
        for column in times[1:]:
            with suppress(BmsError):
                if not (other := by([column])).flaws:
                    text = f"{label} is left out, as it does not advance from row to row"
                    other.samples.notes.append(NoteKind.TIME.note(text))
                    return other
        # Some exports have only the time within each step, and the wall clock.
        has_clock = times and column_map.columns[Role.CLOCK] and not options.time_column
        if has_clock and (best is None or NoteKind.COARSE_TIME in best.flaws):
            with suppress(BmsError):
                if not (other := by([])).flaws or best is None:
                    text = f"{label} runs backwards or stands still, so the wall clock is used"
                    other.samples.notes.append(NoteKind.BACKWARDS_TIME.note(text))
                    return other
        return None

    times = column_map.columns[Role.TIME]
    try:
        best = by(times[:1])
    except NoClockError as error:
        if other := instead(None):
            return other
        raise BmsError(str(error)) from None
    return (instead(best) or best) if best.flaws else best
