"""One step of every cell. It shares no code with the filters that it is there to test."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.support.compiled import inlined, kernel
from bms_core.support.numeric import Floats

# A cell's state. The columns before RECORDED are the truth that a run reports.
SOC, VOLTAGE_V, CORE_C, SURFACE_C, CAPACITY_AH, RESISTANCE_SCALE = range(6)
RECORDED = 6
HYSTERESIS, SOC_LAG, CYCLES, YEARS, RC_V = range(6, 11)
STATE_COLUMNS = RC_V + 3

# The columns of the table; each RC pair has two, from PAIRS on.
OCV, HYSTERESIS_V, ENTROPIC, R0, R0_CHARGE, R_KINETIC, PAIRS = range(7)

_ZERO_C_K = 273.15
_YEAR_S = 365.25 * 86400
_LEAST_CAPACITY = 0.05  # of the starting one, so that a worn-out cell still has a SOC

_Point = tuple[int, float]


class Module(NamedTuple):
    """Everything about the cells that no step changes."""

    dt_s: float
    soc_axis: Floats
    temperature_axis_c: Floats
    table: Floats  # [temperature, soc, column]
    rc_pairs: int
    rated_ah: float
    charge_efficiency: float
    kinetic_current_a: float
    hysteresis_per_soc: float
    soc_lag_per_a: float
    soc_lag_decay: float
    thermal: Floats  # core and surface above ambient, from [core, surface, heat]
    ageing: tuple[float, float, float, float]  # capacity and resistance: by cycles, then by years
    doublings_per_c: float
    capacity_ah: Floats  # [cell], before ageing
    resistance_scale: Floats  # [cell], before ageing
    ambient_offset_c: Floats  # [cell]


@inlined
def _point(axis: Floats, value: float) -> _Point:
    """The segment that holds a value, and how far along it is. Axes are close to even."""
    last = len(axis) - 2
    if not value > axis[0]:
        return 0, 0.0
    if value >= axis[last + 1]:
        return last, 1.0
    at = min(int((value - axis[0]) / (axis[last + 1] - axis[0]) * (last + 1)), last)
    while value < axis[at]:
        at -= 1
    while value > axis[at + 1]:
        at += 1
    return at, (value - axis[at]) / (axis[at + 1] - axis[at])


@inlined
def _read(table: Floats, warmth: _Point, charge: _Point, column: int) -> float:
    (row, up), (at, along) = warmth, charge
    cold = table[row, at, column] * (1 - along) + table[row, at + 1, column] * along
    warm = table[row + 1, at, column] * (1 - along) + table[row + 1, at + 1, column] * along
    value: float = cold + up * (warm - cold)
    return value


@inlined
def _age(module: Module, cell: int, old: Floats, new: Floats, current_a: float) -> None:
    pace = 1.0
    if module.doublings_per_c:
        pace = np.exp2(min((old[CORE_C] - ROOM_TEMPERATURE_C) * module.doublings_per_c, 50.0))
    new[CYCLES] = old[CYCLES] + pace * abs(current_a) * module.dt_s / (7200 * module.rated_ah)
    new[YEARS] = old[YEARS] + pace * module.dt_s / _YEAR_S
    cycles, root_years = new[CYCLES], np.sqrt(new[YEARS])
    lost = module.ageing[0] * cycles + module.ageing[2] * root_years
    risen = module.ageing[1] * cycles + module.ageing[3] * root_years
    new[CAPACITY_AH] = module.capacity_ah[cell] * max(1 - lost, _LEAST_CAPACITY)
    new[RESISTANCE_SCALE] = module.resistance_scale[cell] * (1 + risen)


@inlined
def _conduct(module: Module, old: Floats, new: Floats, current_a: float, mean_c: float) -> float:
    """Move the electrical states, and return the heat in watts."""
    table, scale = module.table, new[RESISTANCE_SCALE]
    drawn = current_a * module.dt_s / (3600 * new[CAPACITY_AH])
    new[SOC] = old[SOC] - drawn * (1.0 if current_a > 0 else module.charge_efficiency)
    warmth, charge = _point(module.temperature_axis_c, mean_c), _point(module.soc_axis, new[SOC])

    ohm = _read(table, warmth, charge, R0 if current_a > 0 else R0_CHARGE)
    saturation = np.sqrt(1 + (current_a / module.kinetic_current_a) ** 2)
    drop_v = scale * current_a * (ohm + _read(table, warmth, charge, R_KINETIC) / saturation)
    for pair in range(module.rc_pairs):
        settled_v = scale * current_a * _read(table, warmth, charge, PAIRS + 2 * pair)
        kept = np.exp(-module.dt_s / _read(table, warmth, charge, PAIRS + 2 * pair + 1))
        new[RC_V + pair] = settled_v + kept * (old[RC_V + pair] - settled_v)
        drop_v += new[RC_V + pair]
    if module.hysteresis_per_soc:
        side = -1.0 if current_a > 0 else 1.0
        kept = np.exp(-module.hysteresis_per_soc * abs(drawn))
        new[HYSTERESIS] = side + kept * (old[HYSTERESIS] - side)
        drop_v -= new[HYSTERESIS] * _read(table, warmth, charge, HYSTERESIS_V)
    ocv_v = _read(table, warmth, charge, OCV)
    if module.soc_lag_per_a:
        gap = module.soc_lag_per_a * current_a - old[SOC_LAG]
        new[SOC_LAG] = old[SOC_LAG] + module.soc_lag_decay * gap
        surface = _point(module.soc_axis, new[SOC] - new[SOC_LAG])
        drop_v += ocv_v - _read(table, warmth, surface, OCV)

    new[VOLTAGE_V] = ocv_v - drop_v
    entropic_v = (mean_c + _ZERO_C_K) * _read(table, warmth, charge, ENTROPIC)
    heat_w: float = current_a * (drop_v - entropic_v)
    return heat_w


@kernel
def advance(
    module: Module, state: Floats, after: Floats, current_a: float, bleed_a: Floats, air_c: float
) -> None:
    """Write to `after` where a step takes `state`. Each is [cell, column]."""
    for cell in range(len(state)):
        old, new, cell_a = state[cell], after[cell], current_a + bleed_a[cell]
        _age(module, cell, old, new, cell_a)
        heat_w = _conduct(module, old, new, cell_a, (old[CORE_C] + old[SURFACE_C]) / 2)
        ambient_c = air_c + module.ambient_offset_c[cell]
        core_k, surface_k = old[CORE_C] - ambient_c, old[SURFACE_C] - ambient_c
        for node in range(2):
            by = module.thermal[node]
            new[CORE_C + node] = ambient_c + by[0] * core_k + by[1] * surface_k + by[2] * heat_w
