"""PyBaMM's equivalent-circuit tables: CSV files with a row for each point of a grid."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes
from bms_core.support.numeric import Floats

MAX_TABLE_MB = 20
MAX_AXIS_POINTS = 5000
SCALARS_FILE = "parameters.json"
CAPACITY, MIN_VOLTAGE, MAX_VOLTAGE = (
    "Cell capacity [A.h]",
    "Lower voltage cut-off [V]",
    "Upper voltage cut-off [V]",
)

_HEADING_LINES = 20
_HEADING = re.compile(r"#?\s*(\w+)\s*(?:[\[(](.*)[\])])?")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_QUANTITY = re.compile(r"ocv|r\d|c[1-9]")
# Each column's heading, by its name or first letter.
_HEADINGS = {
    "temperature": "Temperature [degC]",
    "current": "Current [A]",
    "soc": "SoC",
    "ocv": "OCV [V]",
    "r": "{} [Ohm]",
    "c": "{} [F]",
}


@dataclass(frozen=True, eq=False)
class PybammTable:
    """`ocv` over SOC; or `r0`, `r1`, `c1` and so on over temperature, current and SOC."""

    name: str
    axes: tuple[Floats, ...]
    values: Floats

    @property
    def currents_a(self) -> Floats:
        """The current axis, which every table but the OCV has."""
        _, currents_a, _ = self.axes
        return currents_a

    def at(self, *points: ArrayLike) -> Floats:
        """Interpolate onto another grid, holding the end values."""
        values = self.values
        for axis, wanted in zip(self.axes, points, strict=True):
            place = np.interp(np.array(wanted, float, ndmin=1), axis, np.arange(len(axis)))
            values, share = np.moveaxis(values, 0, -1), place % 1
            below, above = values[..., place.astype(int)], values[..., np.ceil(place).astype(int)]
            values = below + share * (above - below)
        return values

    def text(self) -> str:
        """PyBaMM reads by position: the last axis must change fastest."""
        columns = [*np.meshgrid(*self.axes, indexing="ij"), self.values]
        headings = map(_heading, _columns(self.name))
        return pl.DataFrame(dict(zip(headings, map(np.ravel, columns), strict=True))).write_csv()


def _columns(quantity: str) -> list[str]:
    return ["soc", quantity] if quantity == "ocv" else ["temperature", "current", "soc", quantity]


def _heading(name: str) -> str:
    return _HEADINGS.get(name) or _HEADINGS[name[0]].format(name.upper())


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(heading.strip().lower())
    name, unit = match.groups("") if match else (heading, "")
    return name, unit.replace("°", "deg").replace(" ", "").strip("-")


def read_table(path: Path) -> PybammTable | None:
    """None if the file holds some other table. Rows and columns may come in any order."""
    lines = decode(read_bytes(path, MAX_TABLE_MB)).split("\n")
    try:
        for start, delimiter, headings in _candidate_headings(lines):
            names = [_name_and_unit(heading)[0] for heading in headings]
            quantity = next(filter(_QUANTITY.fullmatch, names), None)
            if quantity and "soc" in names:
                places = [_place(path, headings, name) for name in _columns(quantity)]
                rows = _numbers(path, lines, start, delimiter, headings, places)
                return _gridded(path, quantity, np.array(list(rows)))
    except csv.Error as error:
        raise BmsError(f"{path}: not a CSV table: {error}") from None
    return None


def _candidate_headings(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_HEADING_LINES], 1):
        for delimiter in ",;\t|":
            yield number, delimiter, next(csv.reader([line], delimiter=delimiter), [])


def _place(path: Path, headings: list[str], name: str) -> int:
    """The index of a column. Its unit must be PyBaMM's, as PyBaMM itself converts none."""
    wanted = _heading(name)
    fitting = _name_and_unit(wanted), (name, "")
    places = [at for at, heading in enumerate(headings) if _name_and_unit(heading) in fitting]
    if len(places) != 1:
        raise BmsError(f"{path}: expected one column {wanted!r} among {', '.join(headings):.200}")
    return places[0]


def _numbers(
    path: Path, lines: list[str], start: int, delimiter: str, headings: list[str], places: list[int]
) -> Iterator[list[float]]:
    reader = csv.reader(lines[start:], delimiter=delimiter)
    decimal_comma = delimiter != "," and any(map(_DECIMAL_COMMA.search, lines[start:]))
    for row in reader:
        if not "".join(row).strip() or row[0].startswith("#") or row == headings:
            continue
        where = f"{path}: line {start + reader.line_num}"
        if len(row) <= max(places) or "".join(row[len(headings) :]).strip():
            raise BmsError(f"{where}: {len(row)} cells under {len(headings)} headings")
        yield [_number(row[at], decimal_comma, f"{where}: {headings[at]}") for at in places]


def _number(text: str, decimal_comma: bool, where: str) -> float:
    if decimal_comma and "." in text:
        raise BmsError(f"{where}: {text!r:.40} has a point, but other numbers have a comma")
    try:
        number = float((text.replace(",", ".") if decimal_comma else text).replace("\u2212", "-"))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e30:
        raise BmsError(f"{where}: expected a number, got {text!r:.40}")
    return number


def _gridded(path: Path, quantity: str, rows: Floats) -> PybammTable:
    if len(rows) < 2:
        raise BmsError(f"{path}: a table needs at least two rows")
    axes = tuple(np.unique(column) for column in rows.T[:-1])
    shape = tuple(map(len, axes))
    if max(shape) > MAX_AXIS_POINTS:
        raise BmsError(f"{path}: an axis has more than the limit of {MAX_AXIS_POINTS} points")
    if len(rows) != math.prod(shape) or len(np.unique(rows[:, :-1], axis=0)) != len(rows):
        raise BmsError(
            f"{path}: its {len(rows)} rows are not each point of a"
            f" {' x '.join(map(str, shape))} grid once"
        )
    named = dict(zip(_columns(quantity), axes, strict=False))
    soc, cell_c = named["soc"], named.get("temperature")
    if soc[0] < -0.5 or soc[-1] > 1.5:
        raise BmsError(f"{path}: SoC runs {soc[0]:g} to {soc[-1]:g}; expected a fraction")
    if cell_c is not None and (cell_c[0] < -100 or cell_c[-1] > 200):
        raise BmsError(f"{path}: temperature runs {cell_c[0]:g} to {cell_c[-1]:g}; expected °C")
    if rows[:, -1].min() < 0:
        raise BmsError(f"{path}: {_heading(quantity)} is negative: {rows[:, -1].min():g}")
    order = np.lexsort(rows[:, -2::-1].T)
    return PybammTable(quantity, axes, rows[order, -1].reshape(shape))
