"""Table interpolation for compiled code: linear, and level beyond the ends."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import Grid
from bms_core.compiled import inlined
from bms_core.numeric import Floats

_Place = tuple[int, int, float]


class Lookup(NamedTuple):
    soc: Floats
    temperature_c: Floats
    values: Floats  # [temperature, soc, column]


def lookup(grid: Grid) -> Lookup:
    values = np.stack(list(grid.columns.values()), axis=-1)
    return Lookup(np.array(grid.soc), np.array(grid.temperature_c), np.array(values, order="C"))


@inlined
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
def _locate(axis: Floats, value: float) -> _Place:
    low, high = 0, len(axis) - 1
    if high == 0:
        return 0, 0, 0.0
    while high - low > 1:
        middle = (low + high) >> 1
        if value < axis[np.uint64(middle)]:
            high = middle
        else:
            low = middle
    left, right = axis[np.uint64(low)], axis[np.uint64(high)]
    return low, high, clip((value - left) / (right - left), 0.0, 1.0)


@inlined
def _blend(values: Floats, row: _Place, place: _Place, column: int) -> float:
    # Unsigned indices spare Numba its test for negative ones.
    cold, warm, warmth = np.uint64(row[0]), np.uint64(row[1]), row[2]
    left, right, along = np.uint64(place[0]), np.uint64(place[1]), place[2]
    at = np.uint64(column)
    value: float = values[cold, left, at] * (1 - along) + values[cold, right, at] * along
    if warmth > 0:
        upper = values[warm, left, at] * (1 - along) + values[warm, right, at] * along
        value = value * (1 - warmth) + upper * warmth
    return value


@inlined
def look_up(table: Lookup, column: int, soc: float, temperature_c: float) -> float:
    row, place = _locate(table.temperature_c, temperature_c), _locate(table.soc, soc)
    return _blend(table.values, row, place, column)


@inlined
def look_up_all(table: Lookup, soc: float, temperature_c: float, out: Floats) -> None:
    row, place = _locate(table.temperature_c, temperature_c), _locate(table.soc, soc)
    for column in range(len(out)):
        out[column] = _blend(table.values, row, place, column)
