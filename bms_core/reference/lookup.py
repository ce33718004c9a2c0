"""Table interpolation for compiled code: linear, and level beyond the ends."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import Grid
from bms_core.support.compiled import inlined
from bms_core.support.numeric import Floats


class Lookup(NamedTuple):
    soc: Floats
    temperature_c: Floats
    values: Floats  # [temperature, soc, column]


def lookup(grid: Grid) -> Lookup:
    values = np.stack(list(grid.columns.values()), axis=-1)
    return Lookup(np.array(grid.soc), np.array(grid.temperature_c), np.array(values, order="C"))


@inlined
def clip(value: float, low: float, high: float) -> float:
    """`low` for a NaN."""
    return (value if value < high else high) if value > low else low


@inlined
def _locate(axis: Floats, value: float) -> tuple[int, int, float]:
    last = len(axis) - 1
    if last == 0:
        return 0, 0, 0.0
    # Most axes are even, and then the first guess is right.
    low = int(clip((value - axis[0]) * (last / (axis[last] - axis[0])), 0.0, last - 1.0))
    while low > 0 and value < axis[low]:
        low -= 1
    while low < last - 1 and value >= axis[low + 1]:
        low += 1
    return low, low + 1, clip((value - axis[low]) / (axis[low + 1] - axis[low]), 0.0, 1.0)


@inlined
def look_up(table: Lookup, column: int, soc: float, temperature_c: float) -> float:
    if table.values.size == 1:
        return float(table.values[0, 0, 0])
    cold, warm, warmth = _locate(table.temperature_c, temperature_c)
    left, right, along = _locate(table.soc, soc)
    values = table.values
    lower = values[cold, left, column] * (1 - along) + values[cold, right, column] * along
    upper = values[warm, left, column] * (1 - along) + values[warm, right, column] * along
    return float(lower * (1 - warmth) + upper * warmth)


@inlined
def look_up_all(table: Lookup, soc: float, temperature_c: float, out: Floats) -> None:
    if table.values.size == len(out):
        for column in range(len(out)):
            out[column] = table.values[0, 0, column]
        return
    cold, warm, warmth = _locate(table.temperature_c, temperature_c)
    left, right, along = _locate(table.soc, soc)
    first, second = table.values[cold, left], table.values[cold, right]
    for column in range(len(out)):
        out[column] = first[column] * (1 - along) + second[column] * along
    if warmth > 0:
        first, second = table.values[warm, left], table.values[warm, right]
        for column in range(len(out)):
            upper = first[column] * (1 - along) + second[column] * along
            out[column] = out[column] * (1 - warmth) + upper * warmth
