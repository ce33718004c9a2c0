"""What every file format gives the reader: headings, and blocks of cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from bms_core.logs.notes import Note
from bms_core.logs.options import ReadOptions
from bms_core.support.errors import BmsError

MAX_FILE_MB = 4000
MAX_IN_MEMORY_MB = 1000  # for formats that cannot be read a block at a time
MAX_ROWS = 50_000_000
MAX_VALUES = 400_000_000
BLOCK_ROWS = 1 << 18

PLACE = "place"  # a block's column of line or row numbers
FLAW = "flaw"  # an optional column: why a row's cells cannot be matched to the headings


@dataclass(frozen=True)
class Table:
    source: str
    kind: str
    headings: Sequence[str]
    blocks: Callable[[Sequence[int]], Iterator[pl.DataFrame]]  # columns are named by index
    place: str = "row"  # what messages call a row: "row" or "line"
    notes: tuple[Note, ...] = ()
    may_pause: bool = True  # its time may be a test's, which can stand still
    is_chosen: bool = False  # the format has itself applied the option `where`

    def error(self, place: int, cause: str) -> BmsError:
        return BmsError(f"{self.source}: {self.place} {place}: {cause}")


def check_size(source: str, rows: int, columns: int) -> None:
    limit = min(MAX_ROWS, MAX_VALUES // max(1, columns))
    if rows > limit:
        raise BmsError(f"{source}: more than the limit of {limit:,} rows of {columns} columns")


def too_large(source: str, limit_mb: int, *, unpacked: bool = False) -> BmsError:
    size = "unpacks to more" if unpacked else "larger"
    return BmsError(f"{source}: {size} than the limit of {limit_mb} MB")


def numbered(columns: dict[int, pl.Series], first_place: int) -> Iterator[pl.DataFrame]:
    """Cut whole columns into blocks."""
    frame = pl.DataFrame({str(index): column for index, column in columns.items()})
    return frame.with_row_index(PLACE, first_place).iter_slices(BLOCK_ROWS)


def frame_table(source: str, kind: str, frame: pl.DataFrame, options: ReadOptions) -> Table:
    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        return numbered({position: frame.to_series(position) for position in wanted}, 1)

    return Table(source, kind, options.renamed(frame.columns), blocks)
