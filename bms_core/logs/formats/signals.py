"""Signals that each have their own times, as on a bus, made into one table."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bms_core.logs.columns import ColumnMap, map_columns
from bms_core.logs.headings import Role
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table, check_size, numbered
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_STALE_INTERVALS = 10
_LISTED = 4


class Signal(NamedTuple):
    time_s: Floats
    values: Floats  # NaN where the sender says that it has none
    notes: tuple[Note, ...] = ()


def signal_table(
    source: str,
    kind: str,
    names: Sequence[str],
    load: Callable[[Sequence[int]], list[Signal]],
    options: ReadOptions,
) -> Table:
    """A row for each sample of the fastest signal that is read. `load` takes their numbers."""
    headings, loaded = ["total time [s]", *names], dict[int, Signal]()

    def signals_at(wanted: Sequence[int]) -> dict[int, Signal]:
        if new := [position for position in wanted if position and position not in loaded]:
            loaded.update(zip(new, map(_in_order, load([n - 1 for n in new])), strict=True))
        return {position: loaded[position] for position in wanted if position}

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        signals = signals_at(wanted)
        time_s = max((signal.time_s for signal in signals.values()), key=len)
        check_size(source, len(time_s), len(wanted))
        columns = {position: pl.Series(_at(time_s, each)) for position, each in signals.items()}
        return numbered({0: pl.Series((time_s - time_s[0]).round(9))} | columns, 1)

    # A signal that never has a value, such as an unused cell's, makes way for the next best.
    never: dict[int, str] = {}
    read = signals_at(_positions(map_columns(source, headings, options)))
    while empty := [position for position, each in read.items() if np.isnan(each.values).all()]:
        refusal = BmsError(
            f"{source}: a value is never available for {_listed([names[n - 1] for n in empty])}"
        )
        if never.keys() & empty:  # it was given by its number
            raise refusal
        for position in empty:
            never[position], headings[position] = headings[position], ""
        try:
            column_map = map_columns(source, headings, options)
        except BmsError:
            raise refusal from None
        read = signals_at(_positions(column_map))
    notes = [note for signal in read.values() for note in signal.notes]
    if never:
        text = f"left out {_listed(list(never.values()))}: a value is never available"
        notes.append(NoteKind.DOUBTFUL_CHANNELS.note(text))
    notes += _not_available({headings[position]: each for position, each in read.items()})
    return Table(source, kind, headings, blocks, notes=tuple(dict.fromkeys(notes)), may_pause=False)


def _not_available(signals: dict[str, Signal]) -> list[Note]:
    counts = {name: np.count_nonzero(np.isnan(each.values)) for name, each in signals.items()}
    if not (total := sum(counts.values())):
        return []
    listed = _listed([f"{count:,} of {name!r}" for name, count in counts.items() if count])
    values = "1 value is" if total == 1 else f"{total:,} values are"
    text = f"{values} marked as not available ({listed}); the value before holds"
    return [NoteKind.EMPTY_VALUES.note(text)]


def _positions(column_map: ColumnMap) -> list[int]:
    """Of the measurements that are read. The table has its own time."""
    roles = (role for role in Role if role not in (Role.TIME, Role.CLOCK, Role.STATE))
    return sorted({column.position for role in roles for column in column_map.columns[role]})


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + f" and {more} more" * (more > 0)


def _in_order(signal: Signal) -> Signal:
    order = np.argsort(signal.time_s, kind="stable")
    return signal._replace(time_s=signal.time_s[order], values=signal.values[order])


def _usual_s(time_s: Floats) -> float:
    return float(np.median(np.diff(time_s))) if len(time_s) > 1 else np.inf


def _at(rows_s: Floats, signal: Signal) -> Floats:
    """The latest value, with those sent just after the row; NaN once the signal has stopped."""
    time_s = signal.time_s
    if not time_s.size:
        return np.full(len(rows_s), np.nan)
    values = pl.Series(signal.values).fill_nan(None).forward_fill().backward_fill().to_numpy()
    latest = (np.searchsorted(time_s, rows_s + 0.45 * _usual_s(rows_s), "right") - 1).clip(0)
    stale = np.abs(rows_s - time_s[latest]) > _STALE_INTERVALS * max(_usual_s(time_s), 0.1)
    return np.where(stale, np.nan, values[latest])
