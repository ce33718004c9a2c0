"""State of power: the largest current that every cell can hold for a horizon."""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import MIN_HEADROOM_V, POWER_REFINEMENTS
from bms_core.estimator.states import Role
from bms_core.reference.matrices import clip
from bms_core.reference.model import SOC, CellType, Interval, entry, model_over
from bms_core.reference.supervisor.sensors import Readings
from bms_core.reference.supervisor.step import History
from bms_core.reference.tables import read
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats

_RELAXATION, _RESISTANCE_ERROR = int(Role.RELAXATION), int(Role.RESISTANCE_ERROR)
_VOLTAGE_ERROR, _SENSOR_BIAS = int(Role.VOLTAGE_ERROR), int(Role.SENSOR_BIAS)


class Search(NamedTuple):
    """For one limit: one direction and one horizon."""

    sign: float  # 1 for discharge, -1 for charge
    horizon_s: float
    limit_v: float
    limit_a: float
    limit_soc: float
    margin_sigmas: float
    range_v: float
    now: Floats  # room for two state vectors
    end: Floats


def searches(model: DiscreteModel, horizon_s: float) -> tuple[Search, Search]:
    limits, options, guards = model.cell.limits, model.config.power, model.guards
    range_a = guards.current_range_ua / 1e6
    now, end = np.zeros((2, len(model.states)))
    discharge = Search(
        sign=1.0,
        horizon_s=horizon_s,
        limit_v=limits.min_voltage_v,
        limit_a=min(limits.max_discharge_a, range_a),
        limit_soc=options.min_soc,
        margin_sigmas=options.margin_sigmas,
        range_v=guards.voltage_range_uv / 1e6,
        now=now,
        end=end,
    )
    return discharge, discharge._replace(
        sign=-1.0,
        limit_v=limits.max_voltage_v,
        limit_a=min(limits.max_charge_a, range_a),
        limit_soc=options.max_soc,
    )


def power_outputs(
    model: DiscreteModel, cell: CellType, cells: History, readings: Readings, request_a: Floats
) -> Outputs:
    horizons_s = model.config.power.horizons_s
    limit_a, power_w = np.empty((2, 2, len(horizons_s), len(request_a)))
    estimates = cells.x, np.minimum(cells.sigma[:, :, SOC], 1.0), readings.temperature_c
    for slot, horizon_s in enumerate(horizons_s):
        for side, search in enumerate(searches(model, horizon_s)):
            _find_limits(cell, search, *estimates, limit_a[side, slot], power_w[side, slot])
    (discharge_a, charge_a), (discharge_w, charge_w) = limit_a.mT, power_w.mT
    return {
        "discharge_limit_a": discharge_a,
        "charge_limit_a": charge_a,
        "discharge_power_w": discharge_w,
        "charge_power_w": charge_w,
        "allowed_current_a": np.clip(request_a[:, None], -charge_a, discharge_a),
    }


@part
def end_voltage_v(
    cell: CellType, search: Search, x: Floats, soc: float, size_a: float, temperature_c: float
) -> float:
    """h(f(x)) for a current that is held over the horizon, taking each state the cautious way."""
    now, end = search.now, search.end
    for i in range(len(x)):
        # The question is of the true current and voltage, and the margin covers the model's error.
        role = cell.states[i].role
        now[i] = 0.0 if role in (_SENSOR_BIAS, _VOLTAGE_ERROR) else x[i]
    now[SOC] = soc
    horizon = Interval(search.sign * size_a, temperature_c, search.horizon_s, 0.0, False)
    model = model_over(cell, horizon, now)
    model.f(now, end)
    for i in range(len(x)):
        role = cell.states[i].role
        if role == _RELAXATION:  # one that would recover is at its worst now
            end[i] = search.sign * max(search.sign * end[i], search.sign * now[i])
        elif role == _RESISTANCE_ERROR:  # a guess from the last minutes: heeded only as a warning
            end[i] = max(now[i], 0.0)
    return model.h(end)


@part
def _try_current(
    cell: CellType,
    search: Search,
    x: Floats,
    soc_sigma: Floats,
    temperature_c: Floats,
    size_a: float,
) -> tuple[float, float]:
    """The least headroom of any cell before its voltage limit, and the string's voltage."""
    headroom_v, string_v = cell.settings.limit_v, 0.0
    for n in range(len(x)):
        soc = x[n, SOC] - search.sign * search.margin_sigmas * soc_sigma[n]
        voltage_v = end_voltage_v(cell, search, x[n], soc, size_a, temperature_c[n])
        voltage_v = clip(voltage_v, 0.0, search.range_v)
        margin_v = search.margin_sigmas * read(cell.tables.error, x[n, SOC], temperature_c[n])
        headroom_v = min(headroom_v, search.sign * (voltage_v - search.limit_v) - margin_v)
        string_v += voltage_v
    return max(headroom_v, -cell.settings.limit_v), string_v


@part
def _most_by_soc_a(cell: CellType, search: Search, x: Floats, soc_sigma: Floats) -> float:
    """The current that takes the first cell to its SOC limit, if the current limit allows it."""
    most_a = search.limit_a
    for n in range(len(x)):
        room = search.sign * (x[n, SOC] - search.limit_soc) - search.margin_sigmas * soc_sigma[n]
        capacity_ah = cell.settings.capacity_ah / (1 + entry(x[n], cell.at.capacity))
        most_a = clip(room * capacity_ah * 3600 / search.horizon_s, 0.0, most_a)
    return most_a


@kernel
def _find_limits(
    cell: CellType,
    search: Search,
    x: Floats,
    soc_sigma: Floats,
    temperature_c: Floats,
    limit_a: Floats,
    power_w: Floats,
) -> None:
    """Regula falsi with Anderson and Bjorck's weights, for a fixed number of rounds."""
    for k in range(len(x)):
        cells = x[k], soc_sigma[k], temperature_c[k]
        safe_a, unsafe_a = 0.0, _most_by_soc_a(cell, search, x[k], soc_sigma[k])
        spare_v = max(_try_current(cell, search, *cells, safe_a)[0], 0.0)
        short_v = max(-_try_current(cell, search, *cells, unsafe_a)[0], 0.0)
        size_a = string_v = 0.0
        for _ in range(POWER_REFINEMENTS + 1):
            size_a = safe_a + (unsafe_a - safe_a) * spare_v / max(spare_v + short_v, MIN_HEADROOM_V)
            headroom_v, string_v = _try_current(cell, search, *cells, size_a)
            if headroom_v > 0:
                short_v *= max(1 - headroom_v / max(spare_v, MIN_HEADROOM_V), 0.25)
                safe_a, spare_v = size_a, headroom_v
            else:
                spare_v *= max(1 + headroom_v / max(short_v, MIN_HEADROOM_V), 0.25)
                unsafe_a, short_v = size_a, -headroom_v
        limit_a[k], power_w[k] = size_a, size_a * string_v
