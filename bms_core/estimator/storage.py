"""What the firmware can hold. The reference takes the same numbers, so SIL measures only rounding.

The firmware works per unit, so a 40 mAh cell, a 300 Ah cell and a 48 V block have the same ranges.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import Grid
from bms_core.estimator.states import State
from bms_core.support.numeric import Floats

LARGEST_ENTRY = 2**16 - 1
MAX_VALUE, MAX_WIDE = 7.9375, 63.0  # at which the two types of the C saturate
TIME_BASE_S = 2.0**21  # of the gauge
MAX_SIGMA = 2.5  # of any state, in its unit
MAX_NOISE = 31.0  # a measurement's variance, per unit
_MAX_RESISTANCE = 2.6  # so that three can be added
# By a column's name, or else its unit. Each is far beyond what a cell has.
_MAX_PER_UNIT = {"slope_v": 4.0, "model_error_v": 0.5, "hysteresis_v": 0.5, "voltage_noise_v": 2.0}
_MAX_PER_UNIT |= {"cv_s": 4.0, "ohm": _MAX_RESISTANCE, "v": 1.0, "a": 4.0}
_MAX_PER_UNIT |= dict.fromkeys(["r2_ohm", "r3_ohm"], 7.9)  # near empty, these stand for a collapse


def top_voltage_v(cell: Cell) -> float:
    return max(cell.limits.max_voltage_v, float(cell.ocv.grid().columns["voltage_v"].max()))


class Bases(NamedTuple):
    voltage_v: float  # twice the cell's highest
    current_a: float  # a quarter of the sensor's range

    def of_column(self, column: str) -> float:
        """What one unit of a table's column is."""
        by_unit = {"v": self.voltage_v, "a": self.current_a, "ohm": self.voltage_v / self.current_a}
        return TIME_BASE_S if column == "cv_s" else by_unit.get(column.rpartition("_")[2], 1.0)

    def of_state(self, state: State) -> float:
        """A sensor's offset is scaled to its own range, which keeps its small variance precise."""
        return {"V": self.voltage_v, "A": state.high}.get(state.unit, 1.0)

    def most(self, column: str) -> float:
        by_unit = _MAX_PER_UNIT.get(column.rpartition("_")[2], np.inf)
        return _MAX_PER_UNIT.get(column, by_unit) * self.of_column(column)

    def held(self, grid: Grid) -> Grid:
        return grid.holding(
            **{name: t.clip(-self.most(name), self.most(name)) for name, t in grid.columns.items()}
        )

    def capped(self, state: State) -> State:
        most = min(state.max_sigma, MAX_SIGMA * self.of_state(state))
        walk = min(state.walk_per_sqrt_h, most)
        return replace(state, max_sigma=most, sigma=min(state.sigma, most), walk_per_sqrt_h=walk)


def bases_of(cell: Cell, range_a: float, states: Iterable[State]) -> Bases:
    """A reading is within 4 units and its offset within 3, so their difference fits."""
    offsets_a = [state.high / 3 for state in states if state.unit == "A"]
    return Bases(2 * top_voltage_v(cell), max(range_a / 4, cell.capacity_ah / 2, *offsets_a))


def entries_of(table: Floats) -> tuple[Floats, float, float]:
    """Whole numbers of 16 bits, the value of 0, and the value of one count."""
    least, step = float(table.min()), float(np.ptp(table)) / LARGEST_ENTRY
    return np.rint((table - least) / (step or 1.0)), least, step


def sixteen_bits(grid: Grid) -> Grid:
    stored = {name: entries_of(table) for name, table in grid.columns.items()}
    return grid.holding(**{name: low + step * n for name, (n, low, step) in stored.items()})
