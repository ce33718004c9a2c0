"""Excel workbooks."""

import io
import logging
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import fastexcel
import numpy as np
import polars as pl

from bms_core.logs.clocks import spelling_of, times_of
from bms_core.logs.columns import map_columns
from bms_core.logs.formats.header import SEARCHED_ROWS, Header, Rows, find_header, no_header
from bms_core.logs.formats.side_sheets import SideSheets, find_side_sheets
from bms_core.logs.formats.stream import check_packing
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.numbers import to_numbers
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import MAX_IN_MEMORY_MB, Table, numbered, too_large
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_MAX_SHEET_CELLS = 50_000_000

# Without a handler, its remark on every empty column would reach the terminal.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


def workbook_table(source: str, data: bytes, options: ReadOptions) -> Table:
    with _opened(source, data) as book:
        return _table(source, book, options)


def top_of_each_sheet(source: str, data: bytes, options: ReadOptions) -> list[Rows]:
    with _opened(source, data) as book:
        return [_top_rows(book, name) for name in book.sheet_names if options.sheet in (None, name)]


@contextmanager
def _opened(source: str, data: bytes) -> Iterator[fastexcel.ExcelReader]:
    try:
        if data.startswith(b"PK"):
            check_archive(source, data)
        yield fastexcel.read_excel(data)
    except (BmsError, MemoryError):
        raise
    except Exception as error:  # damage shows as any kind of error
        raise _unreadable(source, error) from error


def _unreadable(source: str, error: Exception) -> BmsError:
    cause = str(error).partition("\n")[0]
    return BmsError(f"{source}: not a readable workbook ({cause}); if it is an archive, unpack it")


def check_archive(source: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_IN_MEMORY_MB * 10**6:
            raise too_large(source, MAX_IN_MEMORY_MB, unpacked=True)
        check_packing(source, len(data), size)
        # A sheet is loaded dense, so one stray cell far from the rest would exhaust memory.
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', member.read(4096))
            if corner:
                columns = sum((code - 64) * 26**n for n, code in enumerate(corner[1][::-1]))
                if columns * int(corner[2]) > _MAX_SHEET_CELLS:
                    raise BmsError(
                        f"{source}: a sheet spans more than the limit of {_MAX_SHEET_CELLS:,} cells"
                    )


def _top_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    sheet = book.load_sheet(
        name, header_row=None, skip_rows=0, n_rows=SEARCHED_ROWS, dtypes="string"
    )
    return [[cell or "" for cell in row] for row in sheet.to_polars().iter_rows()]


def _first_times_s(source: str, rows: Rows, header: Header, options: ReadOptions) -> Floats:
    """Of a sheet's top rows."""
    position = map_columns(source, header.headings, options).time.position
    cells = pl.Series([row[position] for row in rows[header.first_row :]], dtype=pl.String)
    times = times_of(cells, spelling_of(cells, "point"), "point")
    times = np.fmin(*times.T) if times.ndim > 1 else times
    return times[np.isfinite(times)]


def _is_named_after(name: str, first: str) -> bool:
    """Cyclers spill into `record_1` after `record`, or `Channel_3_2` after `Channel_3_1`."""
    stem = re.sub(r"(?<=\d)_1$", "", first)
    return re.fullmatch(rf"({re.escape(first)}|{re.escape(stem)})[_ ]+\(?\d+\)?", name) is not None


def _continuations(
    source: str,
    first: str,
    sheets: dict[str, Rows],
    headers: dict[str, Header],
    options: ReadOptions,
) -> dict[str, int]:
    """The sheets that go on from the first, whatever their names, each with its first row."""
    own, names = headers[first], list(sheets)
    chosen, before_s = {first: own.first_row}, _first_times_s(source, sheets[first], own, options)
    for name in names[names.index(first) + 1 :]:
        rows, header, named = sheets[name], headers.get(name), _is_named_after(name, first)
        if not header and named and rows and len(rows[0]) == len(own.headings):
            header = Header(own.headings, 0)
        if not header or header.headings != own.headings or header.first_row >= len(rows):
            continue
        times_s = _first_times_s(source, rows, header, options)
        timed = before_s.size and times_s.size and np.all(np.diff(before_s) >= 0)
        if times_s[0] >= before_s[-1] if timed else named:
            chosen[name], before_s = header.first_row, times_s
    return chosen


def _table(source: str, book: fastexcel.ExcelReader, options: ReadOptions) -> Table:
    if options.sheet is not None and options.sheet not in book.sheet_names:
        raise BmsError(
            f"{source}: no sheet {options.sheet!r}; it has {', '.join(book.sheet_names)}"
        )
    headers: dict[str, Header] = {}
    sheets: dict[str, Rows] = {}
    for name in book.sheet_names if options.sheet is None else [options.sheet]:
        sheets[name] = _top_rows(book, name)
        if header := find_header(source, sheets[name], options):
            headers[name] = header
    if not headers:
        raise no_header(source, [row for rows in sheets.values() for row in rows], options)
    # A sheet of statistics has the same signals as the samples, in fewer rows.
    first = next((name for name in headers if not re.match("(?i)stat", name)), next(iter(headers)))
    headings = headers[first].headings
    chosen = _continuations(source, first, sheets, headers, options)

    side = find_side_sheets(headings, {n: rows for n, rows in sheets.items() if n not in headers})

    def blocks(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        first_place = headers[first].first_row + 1
        for name, first_row in chosen.items():
            frame = _cells(source, book, name, first_row)
            columns = frame.get_columns()
            if side:
                sensors = _side_columns(source, book, side, columns[side.own_key])
                columns = columns[: len(headings)] + sensors
            yield from numbered({n: columns[n] for n in wanted}, first_place)
            first_place += frame.height

    notes: tuple[Note, ...] = ()
    if others := [name for name in headers if name not in chosen]:
        choices = ", ".join(others)
        notes = (NoteKind.PART.note(f"read sheet {first}; --sheet chooses among {choices}"),)
    kind = f"workbook, sheet {' then '.join(chosen)}"
    if side:
        kind += f", with the temperatures of {' then '.join(side.first_rows)}"
    sensors = side.sensors.values() if side else ()
    return Table(source, kind, [*headings, *sensors], blocks, notes=notes)


def _cells(source: str, book: fastexcel.ExcelReader, name: str, first_row: int) -> pl.DataFrame:
    try:
        sheet = book.load_sheet(name, header_row=None, skip_rows=first_row, schema_sample_rows=None)
        return sheet.to_polars()
    except fastexcel.FastExcelError as error:
        raise _unreadable(source, error) from error


def _side_columns(
    source: str, book: fastexcel.ExcelReader, side: SideSheets, records: pl.Series
) -> list[pl.Series]:
    """Each sensor's readings at these records."""
    frames = (_cells(source, book, *sheet) for sheet in side.first_rows.items())
    cells = pl.concat(frames, how="vertical_relaxed")
    key = to_numbers(cells.to_series(side.key), "point").alias("key")
    readings = cells.select(pl.nth(list(side.sensors)), key).unique("key")
    wanted = to_numbers(records, "point").to_frame("key")
    return wanted.join(readings, "key", "left", maintain_order="left").drop("key").get_columns()
