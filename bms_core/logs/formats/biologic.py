"""BioLogic's .mpr files.

galvani splits the file into modules and knows the columns. The records are laid out here, as its
own reader gives up at a column that it does not know, and each release of EC-Lab adds some.
"""

import io
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl

from bms_core.logs.columns import missing_roles
from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.headings import meaning_of
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table, frame_table
from bms_core.support.errors import BmsError

_COLUMN_BYTES = 1, 2, 4, 8

Column = tuple[str, np.dtype[Any] | None]  # a heading, and its type if that is known


def biologic_table(source: str, data: bytes, options: ReadOptions) -> Table:
    library("galvani", "biologic", source, "BioLogic's .mpr")
    from galvani import BioLogic  # type: ignore[import-untyped]

    with damage_explained(source, ".mpr file"):
        modules = BioLogic.read_VMP_modules(io.BytesIO(data[len(BioLogic.MPR_MAGIC) :]))
        module = next((each for each in modules if each["shortname"] == b"VMP data  "), None)
        if module is None or not (rows := int.from_bytes(module["data"][:4], "little")):
            raise BmsError(f"{source}: the .mpr file holds no samples, or is damaged or cut short")
        identifiers, records = _split(source, module)
        columns = _columns(identifiers, BioLogic)
        width, surplus = divmod(len(records), rows)
        offsets = _offsets(columns, width)
        if surplus or not all(offsets):
            raise ValueError("its records do not fit its list of columns")
    found: dict[str, Any] = {}
    lost = []
    for (heading, kind), (offset, *others) in zip(columns, offsets, strict=True):
        if kind is not None and not others:
            values = np.ndarray(rows, kind, records, offset, (width,)).copy()
            found[f"{heading} 2" if heading in found else heading] = values
        elif meaning_of(heading):
            lost.append(heading)
    unknown = ", ".join(heading for heading, kind in columns if kind is None)
    cause = f"{', '.join(lost)} cannot be found among columns that are not known ({unknown})"
    advice = "export the file from EC-Lab as text"
    if lost and missing_roles(list(found), options):
        raise BmsError(f"{source}: {cause}; {advice}")
    table = frame_table(source, "BioLogic .mpr", pl.DataFrame(found), options)
    warning = NoteKind.DOUBTFUL_CHANNELS.note(f"{cause}; to have them, {advice}")
    return replace(table, notes=(warning,)) if lost else table


def _split(source: str, module: dict[str, Any]) -> tuple[list[int], bytes]:
    """The data module's column identifiers, and its records."""
    data, version = module["data"], int(module["version"])
    if version == 0:  # from EC-Lab 11.50, the count of columns has two bytes
        start, kind, header = (5, "u1", 100) if data[5] else (6, "<u2", 1007)
    elif version in (2, 3):
        start, kind, header = 5, "<u2", 403 + version
    else:
        raise BmsError(
            f"{source}: version {version} of .mpr data is not read; export it from EC-Lab as text"
        )
    return np.frombuffer(data, kind, data[4], start).tolist(), data[header:]


def _columns(identifiers: list[int], known: Any) -> list[Column]:
    columns: list[Column] = []
    flags: Column = "flags", np.dtype("u1")  # they all share one byte
    for identifier in identifiers:
        if identifier in known.VMPdata_colID_flag_map:
            columns += [flags] * (flags not in columns)
        elif identifier in known.VMPdata_colID_dtype_map:
            heading, kind = known.VMPdata_colID_dtype_map[identifier]
            columns.append((heading, np.dtype(kind)))
        else:
            columns.append((f"id {identifier}", None))
    return columns


def _offsets(columns: list[Column], width: int) -> list[set[int]]:
    """Where each column can start in a record, whatever the sizes of the unknown ones."""

    def longer(lengths: set[int], column: Column) -> set[int]:
        sizes = _COLUMN_BYTES if column[1] is None else [column[1].itemsize]
        return {length + size for length in lengths for size in sizes}

    before = list(accumulate(columns, longer, initial={0}))[:-1]
    onwards = list(accumulate(reversed(columns), longer, initial={0}))[:0:-1]
    return [
        starts & {width - length for length in lengths}
        for starts, lengths in zip(before, onwards, strict=True)
    ]
