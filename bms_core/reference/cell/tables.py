"""Tables over SOC and temperature: linear between breakpoints, and level beyond the ends."""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.discrete import Grids
from bms_core.support.compiled import part
from bms_core.support.numeric import Floats

Tables = Floats  # [grid, temperature, soc, column], padded, as one array compiles fastest
PerPair = tuple[float, float, float]  # zero for an RC pair that the cell lacks
OCV, INVERSE_OCV, IMPEDANCE, HYSTERESIS, ERROR, NOISE, START, GAUGE, RATINGS = range(9)
_SOC_AXIS, _TEMPERATURE_AXIS, _SOCS, _TEMPERATURES = -4, -3, -2, -1  # the last two are counts


class Noise(NamedTuple):
    """The tuning at one temperature. The walk is per root hour, and white noise is for 1 s."""

    soc_noise: float
    rc_noise_v: float
    voltage_noise_v: float
    error_noise_gain: float
    error_state_gain: float
    resistance_sigma: float


def tables_of(grids: Grids) -> Tables:
    def per_pair(*patterns: str) -> list[str]:
        return [pattern.format(pair) for pattern in patterns for pair in (1, 2, 3)]

    ohmic = ["r0_ohm", "r0_charge_extra_ohm", "r_kinetic_ohm"]
    wanted = [
        (grids.ocv, ["ocv_v", "slope_v"]),
        (grids.inverse_ocv, ["soc"]),
        (grids.impedance, [*ohmic, *per_pair("r{}_ohm", "rc{}_rate_per_s")]),
        (grids.hysteresis, ["hysteresis_v"]),
        (grids.error, ["model_error_v"]),
        (grids.noise, list(Noise._fields)),
        (grids.start, per_pair("rc{}_start_ohm", "rc{}_start_v")),
        (grids.gauge, ["empty_soc", "cv_soc", "cv_s"]),
        (grids.current_limits, ["most_discharge_a", "most_charge_a"]),
    ]
    sizes = [(len(grid.temperature_c), len(grid.soc), len(names) + 4) for grid, names in wanted]
    tables = np.zeros((len(wanted), *np.max(sizes, axis=0)))
    for table, (grid, names), (temperatures, socs, _) in zip(tables, wanted, sizes, strict=True):
        for column, name in enumerate(names):
            table[:temperatures, :socs, column] = grid.columns.get(name, 0.0)
        table[0, :socs, _SOC_AXIS] = grid.soc
        table[:temperatures, 0, _TEMPERATURE_AXIS] = grid.temperature_c
        table[0, 0, _SOCS:] = socs, temperatures
    return tables


class Segment(NamedTuple):
    lower: int
    upper: int
    along: float  # from 0 to 1


class Place(NamedTuple):
    grid: int
    soc: Segment
    temperature: Segment


@part
def find_segment(axis: Floats, count: int, value: float) -> Segment:
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if value < axis[middle] else (middle, high)
    along = (value - axis[low]) / (axis[high] - axis[low]) if high else 0.0
    return Segment(low, high, min(max(along, 0.0), 1.0))


@part
def table_locate(tables: Tables, grid: int, soc: float, temperature_c: float) -> Place:
    socs, temperatures = int(tables[grid, 0, 0, _SOCS]), int(tables[grid, 0, 0, _TEMPERATURES])
    return Place(
        grid,
        find_segment(tables[grid, 0, :, _SOC_AXIS], socs, soc),
        find_segment(tables[grid, :, 0, _TEMPERATURE_AXIS], temperatures, temperature_c),
    )


@part
def table_read(tables: Tables, place: Place, column: int) -> float:
    grid, (left, right, along), (cold, warm, warmth) = place
    lower = (
        tables[grid, cold, left, column] * (1 - along) + tables[grid, cold, right, column] * along
    )
    upper = (
        tables[grid, warm, left, column] * (1 - along) + tables[grid, warm, right, column] * along
    )
    return float(lower + (upper - lower) * warmth)


@part
def read_three(tables: Tables, place: Place, first: int) -> PerPair:
    return (
        table_read(tables, place, first),
        table_read(tables, place, first + 1),
        table_read(tables, place, first + 2),
    )


@part
def look_up(tables: Tables, grid: int, column: int, soc: float, temperature_c: float) -> float:
    return table_read(tables, table_locate(tables, grid, soc, temperature_c), column)
