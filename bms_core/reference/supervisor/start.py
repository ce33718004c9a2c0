"""Where a filter starts, and whether it must start again after a time unseen."""

import math

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.reference.filter.matrices import copy
from bms_core.reference.cell.model import SOC, CellType, Interval, model_over, start_state
from bms_core.reference.cell.tables import read
from bms_core.support.compiled import inlined, part
from bms_core.support.numeric import Floats


@inlined
def instant(current_a: float, temperature_c: float) -> Interval:
    """An interval in which no time passes."""
    return Interval(current_a, temperature_c, 0.0, 0.0, False, 0.0, 0.0)


@part
def soc_from_voltage(
    cell: CellType, now: Interval, voltage_v: float, x: Floats, trial: Floats, unused: Floats
) -> float:
    """Take the load and the temperature off the voltage, and invert the OCV; then once more.

    The first pass reads the resistances at mid SOC, as near empty they would be far too large.
    """
    soc = 0.5
    copy(x, trial)
    for _ in range(2):
        start_state(cell, now, voltage_v, soc, trial, unused)
        residual_v = voltage_v - model_over(cell, now, trial).h(trial)
        rest_v = read(cell.tables.ocv, soc, ROOM_TEMPERATURE_C) + residual_v
        soc = read(cell.tables.inverse_ocv, rest_v, ROOM_TEMPERATURE_C)
    return soc


@part
def changed_while_unseen(
    cell: CellType,
    now: Interval,
    voltage_v: float,
    least_margin_v: float,
    x: Floats,
    soc_variance: float,
    trial: Floats,
) -> bool:
    """Whether no SOC within three sigma explains the voltage: the cell was charged or swapped."""
    for i in range(len(x)):
        trial[i] = x[i] if cell.states[i].known_on_waking else 0.0
    model = model_over(cell, now, trial)
    resistance_error = 1 + 3 * cell.life.resistance_sigma_per_v * model.model_error_v
    margin_v = least_margin_v + resistance_error * abs(model.overpotential_v(trial))
    margin_v += model.hysteresis_v + model.model_error_v
    trial[SOC] = x[SOC] - 3 * math.sqrt(soc_variance)
    lowest_v = model.h(trial) - margin_v
    trial[SOC] = x[SOC] + 3 * math.sqrt(soc_variance)
    return voltage_v < lowest_v or voltage_v > model.h(trial) + margin_v
