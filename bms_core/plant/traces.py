"""Reading one signal against time from a text table: a speed, a current or a power."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bms_core.logs.numbers import as_text, decimal_mark, to_numbers
from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes
from bms_core.support.numeric import Floats, Mask

MAX_TRACE_MB = 20
_HEADER_LINES = 50
_MAX_SPEED_M_PER_S = 150.0
_MAX_LEVEL = 1e8
_TIME = re.compile(r"time|sec|^t\b|^t_", re.IGNORECASE)
_TIME_UNITS_S = {"ms": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}


class _TraceUnit(NamedTuple):
    in_si: float
    pattern: str  # how a heading spells it


_SPEEDS = {
    "m/s": _TraceUnit(1.0, r"mps|\bm[/ ]s\b"),
    "km/h": _TraceUnit(1 / 3.6, r"km[/ p]?h|kph"),
    "mph": _TraceUnit(0.44704, r"mph"),
}
_LEVELS = {
    "A": _TraceUnit(1.0, r"\b(a|amps)$"),
    "mA": _TraceUnit(1e-3, r"\bma$"),
    "W": _TraceUnit(1.0, r"\b(w|watts)$"),
    "kW": _TraceUnit(1e3, r"\bkw$"),
}


class LoadTrace(NamedTuple):
    time_s: Floats
    values: Floats  # in m/s, A or W
    unit: str  # the file's


class _Table(NamedTuple):
    headings: list[str]
    lines: list[int]
    rows: list[list[str]]

    def column(self, at: int) -> pl.Series:
        return as_text(
            pl.Series([row[at] if at < len(row) else "" for row in self.rows], dtype=pl.String)
        )


def read_trace(path: Path, column: str | None, unit: str | None, *, speed: bool) -> LoadTrace:
    """A column may end before the others do, as where one file holds several cycles."""
    table, units = _read_table(path), _SPEEDS if speed else _LEVELS
    time_at = next(at for at, heading in enumerate(table.headings) if _TIME.search(heading))
    at = _choose(path, table.headings, time_at, column, units)
    unit = unit or _unit_of(table.headings[at], units)
    if unit is None or unit not in units:
        raise BmsError(f"{path}: give the unit of {table.headings[at]!r}: {', '.join(units)}")
    texts = {position: table.column(position) for position in (time_at, at)}
    filled = texts[at].is_not_null().arg_true()
    if len(filled) < 2:
        raise BmsError(f"{path}: {table.headings[at]!r} needs two samples or more")
    texts = {position: text[: filled[-1] + 1] for position, text in texts.items()}
    decimal = decimal_mark(texts.values())
    if decimal is None:
        raise BmsError(f"{path}: a number like 1,234 is ambiguous; save it with decimal points")

    def refuse(bad: Mask, position: int, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            found = f"{table.headings[position]} is {texts[position][row] or ''!r:.40}"
            raise BmsError(f"{path}: line {table.lines[row]}: {found}, {cause}")

    time, values = (to_numbers(text, decimal).to_numpy() for text in texts.values())
    refuse(~(np.abs(time) < 1e12), time_at, "which is not a usable number")
    refuse(~(np.abs(values) < _MAX_LEVEL), at, "which is not a usable number")
    refuse(np.append(False, np.diff(time) < 1e-6), time_at, "but time must rise")
    values = values * units[unit].in_si
    if speed:
        outside = (values < 0) | (values > _MAX_SPEED_M_PER_S)
        refuse(outside, at, f"outside 0 to {_MAX_SPEED_M_PER_S:g} m/s if its unit is {unit}")
    seconds = _TIME_UNITS_S.get(_words(table.headings[time_at]).split()[-1], 1.0)
    return LoadTrace(time * seconds, values, unit)


def _read_table(path: Path) -> _Table:
    lines = io.StringIO(decode(read_bytes(path, MAX_TRACE_MB))).readlines()
    try:
        for skipped, line in enumerate(lines[:_HEADER_LINES], 1):
            separator = max("\t;,|", key=line.count)
            headings = [
                heading.strip() for heading in next(csv.reader([line], delimiter=separator))
            ]
            if sum(map(bool, headings)) > 1 and any(map(_TIME.search, headings)):
                return _body(path, headings, lines[skipped:], skipped, separator)
    except csv.Error as error:
        raise BmsError(f"{path}: not a text table: {error}") from None
    raise BmsError(f"{path}: no line of headings, such as time_s,speed_km_h or time_s,power_w")


def _body(path: Path, headings: list[str], lines: list[str], skipped: int, mark: str) -> _Table:
    table, reader = _Table(headings, [], []), csv.reader(lines, delimiter=mark)
    for row in reader:
        if any(row[len(headings) :]):
            raise BmsError(
                f"{path}: line {skipped + reader.line_num}: {len(row)} cells under"
                f" {len(headings)} headings"
            )
        if "".join(row).strip():
            table.lines.append(skipped + reader.line_num)
            table.rows.append(row)
    return table


def _words(heading: str) -> str:
    return re.sub(r"[_()\[\]]", " ", heading).strip().lower()


def _unit_of(heading: str, units: dict[str, _TraceUnit]) -> str | None:
    words = _words(heading)
    return next((name for name, unit in units.items() if re.search(unit.pattern, words)), None)


def _choose(
    path: Path,
    headings: list[str],
    time_at: int,
    column: str | None,
    units: dict[str, _TraceUnit],
) -> int:
    others = [at for at, heading in enumerate(headings) if heading and at != time_at]
    if column is None:
        found = [at for at in others if _unit_of(headings[at], units)] or others
    else:
        found = [at for at in others if headings[at].casefold() == column.strip().casefold()]
    if len(found) != 1:
        cause = "choose a column" if column is None else f"no single column {column!r}"
        raise BmsError(f"{path}: {cause} among {', '.join(headings[at] for at in others):.400}")
    return found[0]
