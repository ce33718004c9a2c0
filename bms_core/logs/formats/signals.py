"""Signals that each have their own times, as on a bus, made into one table."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from bms_core.logs.notes import Note
from bms_core.logs.table import Table, check_size, numbered
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

Signal = tuple[Floats, Floats]  # times in seconds, and values
_STALE_INTERVALS = 10


def signal_table(
    source: str,
    kind: str,
    headings: Sequence[str],
    load: Callable[[Sequence[int]], list[Signal]],
    notes: tuple[Note, ...] = (),
) -> Table:
    """A row for each sample of the fastest signal that is read. `load` takes their numbers."""

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        positions = [position for position in wanted if position]
        signals = [_in_order(*signal) for signal in load([position - 1 for position in positions])]
        time_s = max((times for times, _ in signals), key=len)
        if not time_s.size:
            raise BmsError(f"{source}: its signals hold no samples")
        check_size(source, len(time_s), len(wanted))
        held = (pl.Series(_at(time_s, *signal)) for signal in signals)
        columns = dict(zip(positions, held, strict=True))
        return numbered({0: pl.Series((time_s - time_s[0]).round(9))} | columns, 1)

    return Table(source, kind, ["total time [s]", *headings], blocks, notes=notes)


def _in_order(time_s: Floats, values: Floats) -> Signal:
    order = np.argsort(time_s, kind="stable")
    return time_s[order], values[order]


def _usual_s(time_s: Floats) -> float:
    return float(np.median(np.diff(time_s))) if len(time_s) > 1 else np.inf


def _at(rows_s: Floats, time_s: Floats, values: Floats) -> Floats:
    """The latest value, with those sent just after the row; NaN once the signal has stopped."""
    if not time_s.size:
        return np.full(len(rows_s), np.nan)
    latest = (np.searchsorted(time_s, rows_s + 0.45 * _usual_s(rows_s), "right") - 1).clip(0)
    stale = np.abs(rows_s - time_s[latest]) > _STALE_INTERVALS * max(_usual_s(time_s), 0.1)
    return np.where(stale, np.nan, values[latest])
