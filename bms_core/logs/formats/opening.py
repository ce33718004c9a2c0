"""Telling a file's format by its content, and opening it as a table."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from bms_core.logs.formats.biologic import biologic_table
from bms_core.logs.formats.can_trace import TRACES_READ, can_table, trace_reader
from bms_core.logs.formats.extras import damage_explained
from bms_core.logs.formats.header import SEARCHED_ROWS, Rows
from bms_core.logs.formats.mdf import mdf_table
from bms_core.logs.formats.neware import neware_table
from bms_core.logs.formats.parquet import parquet_table
from bms_core.logs.formats.stream import Stream
from bms_core.logs.formats.text import split_by_each_separator, text_table
from bms_core.logs.formats.unread import unread_format
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import PLACE, Table, frame_table
from bms_core.support.errors import BmsError
from bms_core.support.files import decode

MATLAB = (b"MATLAB 5", b"MATLAB 7")
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HEAD_BYTES = 4096
_SMALL_BYTES, _SMALL_ROWS = 2_000_000, 100_000
_MDF = (b"MDF     ", b"UnFinMF ")


def open_table(path: Path, options: ReadOptions) -> Table:
    stream, source = Stream.open(path), str(path)
    head = stream.head(_HEAD_BYTES)
    is_matlab, is_workbook = head.startswith(MATLAB), head.startswith(_WORKBOOK)
    if options.struct and not is_matlab:
        raise BmsError(f"{path}: --struct is for a .mat, which this is not")
    if options.sheet and not is_workbook:
        raise BmsError(f"{path}: --sheet is for a workbook, which this is not")
    if is_matlab:
        from bms_core.logs.formats.matlab import matlab_table

        return matlab_table(source, stream.whole(), options)
    if is_workbook:
        return _archive_table(source, stream.whole(), options)
    if head.startswith(_MDF):
        return mdf_table(source, stream.whole(), options)
    if head.startswith(b"PAR1"):
        return parquet_table(source, stream.whole(), options)
    if head.startswith(b"NEWARE") and 0 in head[:256]:
        return neware_table(source, stream.whole(), ".nda", options)
    if head.startswith(b"BIO-LOGIC MODULAR FILE"):
        return biologic_table(source, stream.whole(), options)
    if reader := trace_reader(head):
        return can_table(stream, reader, options)
    try:
        return text_table(stream, options)
    except BmsError as error:
        if named := unread_format(head):
            raise BmsError(f"{source}: {named}") from None
        if options.dbc:
            raise BmsError(f"{error}. Nor is it a CAN trace that is read: {TRACES_READ}") from None
        raise


def _archive_table(source: str, data: bytes, options: ReadOptions) -> Table:
    from bms_core.logs.formats.workbook import check_archive, workbook_table

    names = []
    with suppress(zipfile.BadZipFile):  # the workbook's reader says what is wrong
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "data.ndc" not in names:
        return workbook_table(source, data, options)
    with damage_explained(source, ".ndax file"):
        check_archive(source, data)
    return neware_table(source, data, ".ndax", options)


def small_tables(source: Any, options: ReadOptions) -> Iterator[tuple[str, Rows]]:
    """Each way to read a short text, workbook or data frame as rows of text, with its name."""
    if not isinstance(source, str | os.PathLike):
        table = table_of_frame(source, options)
        for block in islice(table.blocks(range(len(table.headings))), 1):
            if block.height < _SMALL_ROWS:
                rows = (
                    ["" if cell is None else str(cell) for cell in row]
                    for row in block.drop(PLACE).iter_rows()
                )
                yield table.source, [table.headings, *rows]
        return
    path = Path(source)
    if not path.is_file() or path.stat().st_size > _SMALL_BYTES:  # a pipe can be read only once
        return
    data = Stream.open(path).whole()
    if data.startswith(_WORKBOOK):
        from bms_core.logs.formats.workbook import top_of_each_sheet

        with suppress(BmsError):  # it may yet be a log in another kind of archive
            sheets = top_of_each_sheet(str(path), data, options)
            yield from ((str(path), rows) for rows in sheets if len(rows) < SEARCHED_ROWS)
    elif not data.startswith((*MATLAB, *_MDF)):
        yield from ((str(path), rows) for rows in split_by_each_separator(decode(data)))


def table_of_frame(frame: Any, options: ReadOptions) -> Table:
    """From polars, pandas or a dictionary of columns. A pandas index with a name is a column."""
    source = "data frame"
    if hasattr(frame, "reset_index") and hasattr(frame, "items"):
        is_dated = frame.index.dtype.kind in "mM"
        frame = frame.rename_axis(frame.index.name or "timestamp") if is_dated else frame
        frame = frame.reset_index() if all(frame.index.names) else frame
        frame = {
            name: column.to_numpy(None if column.dtype.kind in "fiub" else str)
            if column.dtype.kind != "m"
            else column.to_numpy("timedelta64[us]")
            for name, column in frame.items()
        }
    if isinstance(frame, dict):
        try:
            frame = pl.DataFrame({str(name): cells for name, cells in frame.items()}, strict=False)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
            raise BmsError(f"{source}: its columns make no table: {error}") from error
    if not isinstance(frame, pl.DataFrame):
        raise BmsError(f"expected a path or a data frame, got {type(frame).__name__}")
    return frame_table(source, source, frame, options)
