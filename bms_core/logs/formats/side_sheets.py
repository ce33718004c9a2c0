"""Temperatures that a workbook keeps on sheets of their own, by the number of the record."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bms_core.logs.formats.header import Rows, with_units
from bms_core.logs.headings import Role, meaning_of

_RECORD = re.compile(r"(?i)data[_ ]?point|record (index|id|number)|数据序号")
_HEADING_ROWS = 5


class SideSheets(NamedTuple):
    first_rows: dict[str, int]  # by sheet; a long test spills into several
    own_key: int  # the position of the record's number among the samples
    key: int  # and on these sheets
    sensors: dict[int, str]  # headings by position


def _sensors(headings: Sequence[str]) -> dict[int, str]:
    meanings = enumerate(map(meaning_of, headings))
    return {n: headings[n] for n, known in meanings if known and known.role is Role.TEMPERATURE}


def find_side_sheets(headings: Sequence[str], others: dict[str, Rows]) -> SideSheets | None:
    """Among the sheets that hold no samples, for samples that have no temperature."""
    key = next(filter(_RECORD.fullmatch, headings), None)
    if key is None or _sensors(headings):
        return None
    headers = {
        name: with_units(rows, index)
        for name, rows in others.items()
        for index, row in enumerate(rows[:_HEADING_ROWS])
        if key in row and _sensors(row)
    }
    if not headers:
        return None
    first = next(iter(headers.values())).headings
    first_rows = {name: own.first_row for name, own in headers.items() if own.headings == first}
    position = next(n for n, heading in enumerate(first) if heading.startswith(key))
    return SideSheets(first_rows, headings.index(key), position, _sensors(first))
