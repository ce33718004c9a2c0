"""One step of every cell. It shares no code with the filters that it is there to test."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats

# A cell's state. The columns before RECORDED are the truth that a run reports.
SOC, VOLTAGE_V, CORE_C, SURFACE_C, CAPACITY_AH, RESISTANCE_SCALE = range(6)
RECORDED = 6
HYSTERESIS, SOC_LAG, CYCLES, YEARS, RC_V = range(6, 11)
STATE_COLUMNS = RC_V + 3

# The columns of the table; each RC pair has two, from PAIRS on.
OCV, HYSTERESIS_V, ENTROPIC, R0, R0_CHARGE, R_KINETIC, PAIRS = range(7)

# The columns of `Module.thermal`.
_FROM_CORE, _FROM_SURFACE, _FROM_HEAT = range(3)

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
    hysteresis_gap_limit: float
    soc_lag_per_a: float
    soc_lag_decay: float
    thermal: Floats  # [2, 3]: the next core and surface above ambient, from both and the heat
    capacity_loss_per_cycle: float
    capacity_loss_per_sqrt_year: float
    resistance_rise_per_cycle: float
    resistance_rise_per_sqrt_year: float
    doublings_per_c: float
    capacity_ah: Floats  # [cell], before ageing
    resistance_scale: Floats  # [cell], before ageing
    ambient_offset_c: Floats  # [cell]


@part
def _point(axis: Floats, value: float) -> _Point:
    """The segment that holds a value, and how far along it is."""
    last = len(axis) - 2
    if not value > axis[0]:
        return 0, 0.0
    if value >= axis[last + 1]:
        return last, 1.0
    # Axes are nearly even, so this first guess is at most a few segments off.
    at = min(int((value - axis[0]) / (axis[last + 1] - axis[0]) * (last + 1)), last)
    while value < axis[at]:
        at -= 1
    while value > axis[at + 1]:
        at += 1
    return at, (value - axis[at]) / (axis[at + 1] - axis[at])


@part
def _lookup(table: Floats, at_temperature: _Point, at_soc: _Point, column: int) -> float:
    """Bilinear interpolation."""
    (row, up), (at, along) = at_temperature, at_soc
    cold = table[row, at, column] * (1 - along) + table[row, at + 1, column] * along
    warm = table[row + 1, at, column] * (1 - along) + table[row + 1, at + 1, column] * along
    value: float = cold + up * (warm - cold)
    return value


@part
def _age(module: Module, cell: int, old: Floats, new: Floats, current_a: float) -> None:
    acceleration = 1.0
    if module.doublings_per_c:
        doublings = (old[CORE_C] - ROOM_TEMPERATURE_C) * module.doublings_per_c
        acceleration = np.exp2(min(doublings, 50.0))
    ampere_s_per_cycle = 7200 * module.rated_ah
    new[CYCLES] = old[CYCLES] + acceleration * abs(current_a) * module.dt_s / ampere_s_per_cycle
    new[YEARS] = old[YEARS] + acceleration * module.dt_s / _YEAR_S
    cycles, root_years = new[CYCLES], np.sqrt(new[YEARS])
    lost = module.capacity_loss_per_cycle * cycles + module.capacity_loss_per_sqrt_year * root_years
    risen = module.resistance_rise_per_cycle * cycles
    risen += module.resistance_rise_per_sqrt_year * root_years
    new[CAPACITY_AH] = module.capacity_ah[cell] * max(1 - lost, _LEAST_CAPACITY)
    new[RESISTANCE_SCALE] = module.resistance_scale[cell] * (1 + risen)


@part
def _hysteresis_left(module: Module, left: float, soc_moved: float) -> float:
    """The distance from the branch ahead. Its pace depends on itself, so the step is cut up."""
    swept = module.hysteresis_per_soc * soc_moved
    parts = 1 + int(min(10 * swept, 200))
    for _ in range(parts):
        left *= np.exp(-swept / parts / np.hypot(1, left / module.hysteresis_gap_limit))
    return left


@part
def _conduct(module: Module, old: Floats, new: Floats, current_a: float, mean_c: float) -> float:
    """Advance the electrical states, and return the heat in watts."""
    table, scale = module.table, new[RESISTANCE_SCALE]
    drawn = current_a * module.dt_s / (3600 * new[CAPACITY_AH])
    new[SOC] = old[SOC] - drawn * (1.0 if current_a > 0 else module.charge_efficiency)
    at_temperature = _point(module.temperature_axis_c, mean_c)
    at_soc = _point(module.soc_axis, new[SOC])

    ohm = _lookup(table, at_temperature, at_soc, R0 if current_a > 0 else R0_CHARGE)
    saturation = np.sqrt(1 + (current_a / module.kinetic_current_a) ** 2)
    kinetic_ohm = _lookup(table, at_temperature, at_soc, R_KINETIC) / saturation
    overpotential_v = scale * current_a * (ohm + kinetic_ohm)
    for pair in range(module.rc_pairs):
        settled_v = scale * current_a * _lookup(table, at_temperature, at_soc, PAIRS + 2 * pair)
        decay = np.exp(-module.dt_s / _lookup(table, at_temperature, at_soc, PAIRS + 2 * pair + 1))
        new[RC_V + pair] = settled_v + decay * (old[RC_V + pair] - settled_v)
        overpotential_v += new[RC_V + pair]
    if module.hysteresis_per_soc:
        side = -1.0 if current_a > 0 else 1.0
        left = _hysteresis_left(module, 1 - side * old[HYSTERESIS], abs(drawn))
        new[HYSTERESIS] = side * (1 - left)
        overpotential_v -= new[HYSTERESIS] * _lookup(table, at_temperature, at_soc, HYSTERESIS_V)
    ocv_v = _lookup(table, at_temperature, at_soc, OCV)
    if module.soc_lag_per_a:
        gap = module.soc_lag_per_a * current_a - old[SOC_LAG]
        new[SOC_LAG] = old[SOC_LAG] + module.soc_lag_decay * gap
        surface = _point(module.soc_axis, new[SOC] - new[SOC_LAG])
        overpotential_v += ocv_v - _lookup(table, at_temperature, surface, OCV)

    new[VOLTAGE_V] = ocv_v - overpotential_v
    entropic_v = (mean_c + _ZERO_C_K) * _lookup(table, at_temperature, at_soc, ENTROPIC)
    heat_w: float = current_a * (overpotential_v - entropic_v)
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
            gains = module.thermal[node]
            new[CORE_C + node] = (
                ambient_c
                + gains[_FROM_CORE] * core_k
                + gains[_FROM_SURFACE] * surface_k
                + gains[_FROM_HEAT] * heat_w
            )
