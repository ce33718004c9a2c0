"""State of power: the largest current that every cell can hold for a horizon.

Every margin only takes from the headroom, at any current, and the search is by halving. So more
margin, or more uncertainty, can never raise a limit.
"""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    BLIND_SHARE,
    BORROWED_COLDER_MDEGC,
    LOAD_MARGIN_PER_ERROR,
    LOAD_MARGIN_PER_SIGMA,
    MAX_LOAD_MARGIN,
    MAX_MARGIN_SOC,
    MIN_HEADROOM_V,
    MIN_TEMPERATURE_MDEGC,
    MISSING_UV,
    POWER_HALVINGS,
)
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.states import Role, mean_ocv_v
from bms_core.estimator.status import SENSOR_FAULTS, Status
from bms_core.reference.filter.matrices import clip
from bms_core.reference.cell.model import SOC, CellType, Interval, model_at, next_soc
from bms_core.reference.supervisor.history import History
from bms_core.reference.supervisor.sensors import Readings
from bms_core.reference.cell.tables import read
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats

_RELAXATION, _RESISTANCE_ERROR = int(Role.RELAXATION), int(Role.RESISTANCE_ERROR)
_VOLTAGE_ERROR, _SENSOR_BIAS = int(Role.VOLTAGE_ERROR), int(Role.SENSOR_BIAS)


class Search(NamedTuple):
    """For one limit: one direction and one horizon."""

    sign: float  # 1 for discharge, -1 for charge
    horizon_s: float
    limit_v: float
    top_a: float
    range_v: float
    now: Floats  # room for two state vectors
    end: Floats


class Cells(NamedTuple):
    """By [step, cell]."""

    x: Floats
    fitted: Floats
    temperature_c: Floats
    margin_soc: Floats
    margin_v: Floats
    margin_share: Floats  # of the overpotential


class _Caps(NamedTuple):
    """By [step]."""

    most_a: Floats
    share: Floats  # that is kept of the limit
    due: Floats  # 1 if the limit is sought anew


def searches(model: DiscreteModel, horizon_s: float) -> tuple[Search, Search]:
    limits, most_a = model.cell.limits, model.current_limits.columns
    now, end = np.zeros((2, len(model.states)))
    room = model.guards.voltage_range_uv / 1e6, now, end
    return (
        Search(1.0, horizon_s, limits.min_voltage_v, most_a["most_discharge_a"].max(), *room),
        Search(-1.0, horizon_s, limits.max_voltage_v, most_a["most_charge_a"].max(), *room),
    )


class PowerLimits:
    """Each limit is sought on its turn. What caps it is looked at in every step."""

    def __init__(self, model: DiscreteModel, cell: CellType) -> None:
        self._model, self._cell, self._steps, self._all_due = model, cell, 0, True
        self._kept = np.zeros((len(model.config.power.horizons_s), 2, 2))

    def note_restored(self) -> None:
        self._all_due = True

    def run(self, history: History, readings: Readings, inputs: Inputs) -> Outputs:
        model, cells = self._model, _with_margins(self._model, history, readings)
        horizons_s, (round_steps, turns) = model.config.power.horizons_s, model.config.power_turns
        limit_a, power_w = np.empty((2, 2, len(horizons_s), len(inputs.request_a)))
        faulty = readings.status & SENSOR_FAULTS != 0
        share = np.where((faulty & (cells.fitted > 0)).any(axis=1), BLIND_SHARE, 1.0)
        turn, all_due = (self._steps + np.arange(len(share))) % round_steps, readings.sleep_s > 0
        all_due[0] |= self._all_due
        self._steps, self._all_due = self._steps + len(share), False
        for slot, horizon_s in enumerate(horizons_s):
            for side, search in enumerate(searches(model, horizon_s)):
                due = (all_due | (turn == turns[2 * slot + side])).astype(float)
                caps = _Caps(_most_a(model, search, cells, inputs), share, due)
                found = self._kept[slot, side], limit_a[side, slot], power_w[side, slot]
                _find_limits(self._cell, search, cells, caps, *found)
        (discharge_a, charge_a), (discharge_w, charge_w) = limit_a.mT, power_w.mT
        return {
            "discharge_limit_a": discharge_a,
            "charge_limit_a": charge_a,
            "discharge_power_w": discharge_w,
            "charge_power_w": charge_w,
            "allowed_current_a": np.clip(inputs.request_a[:, None], -charge_a, discharge_a),
        }


def _with_margins(model: DiscreteModel, history: History, readings: Readings) -> Cells:
    """A cell with no thermistor is colder than its neighbour. With no neighbour it is frozen."""
    sigmas, x = model.config.power.margin_sigmas, history.x
    fitted = readings.status & Status.SWITCHED_OFF == 0
    missing = readings.status & Status.TEMPERATURE_MISSING != 0
    borrowed_c = readings.temperature_c - BORROWED_COLDER_MDEGC / 1e3
    lent = (fitted & ~missing).any(axis=1, keepdims=True)
    guess_c = np.where(lent, borrowed_c, MIN_TEMPERATURE_MDEGC / 1e3)
    temperature_c = np.where(missing, guess_c, readings.temperature_c)
    error_v = model.error.at("model_error_v", x[:, :, SOC], temperature_c)
    share = LOAD_MARGIN_PER_ERROR * error_v / mean_ocv_v(model.cell)
    for at in (at for name in ("impedance", "r0") if (at := model.index(name)) >= 0):
        share = np.maximum(
            share, LOAD_MARGIN_PER_SIGMA * history.sigma[:, :, at] / (1 + x[:, :, at])
        )
    margin_soc = np.minimum(sigmas * np.minimum(history.sigma[:, :, SOC], 1.0), MAX_MARGIN_SOC)
    margins = margin_soc, sigmas * error_v, sigmas * np.minimum(share, MAX_LOAD_MARGIN)
    return Cells(x, fitted.astype(float), temperature_c, *margins)


def _most_a(model: DiscreteModel, search: Search, cells: Cells, inputs: Inputs) -> Floats:
    """By the SOC window, the temperature and the measured voltage. With no cell it is zero."""
    options, soc, sign = model.config.power, cells.x[:, :, SOC], search.sign
    room = sign * (soc - (options.min_soc if sign > 0 else options.max_soc)) - cells.margin_soc
    if (at := model.index("capacity")) >= 0:
        room /= 1 + cells.x[:, :, at]
    by_soc_a = room.clip(0, 2) * model.cell.capacity_ah * 3600 / search.horizon_s
    column = "most_discharge_a" if sign > 0 else "most_charge_a"
    most_a = np.minimum(by_soc_a, model.current_limits.at(column, soc, cells.temperature_c))
    read_uv = inputs.counts()["voltage_uV"]
    closed = (read_uv != MISSING_UV) & (sign * (read_uv - round(search.limit_v * 1e6)) <= 0)
    fitted = cells.fitted > 0
    least_a = np.where(closed, 0.0, most_a).min(axis=1, where=fitted, initial=search.top_a)
    return np.asarray(least_a * fitted.any(axis=1))


@part
def end_voltage_v(
    cell: CellType, search: Search, x: Floats, size_a: float, temperature_c: float
) -> tuple[float, float]:
    """h(f(x)) for a current that is held over the horizon, and the overpotential in that.

    Each state is taken the cautious way. The SOC that it ends at is left in `search.end`.
    """
    now, end, sign = search.now, search.end, search.sign
    for i in range(len(x)):  # the question is of the true current and voltage
        now[i] = 0.0 if cell.states[i].role == _SENSOR_BIAS else x[i]
    horizon = Interval(sign * size_a, temperature_c, search.horizon_s, 0.0, False, 0.0, 0.0)
    # Resistance soars towards empty, so the tables are read at the lower end.
    lower_soc = min(now[SOC], next_soc(cell.settings, cell.at, horizon, now))
    model = model_at(cell, horizon, lower_soc, horizon.current_a)
    model.f(now, end)
    for i in range(len(x)):
        role = cell.states[i].role
        if role == _RELAXATION:  # one that would recover is at its worst now
            end[i] = sign * max(sign * end[i], sign * now[i])
        elif role == _RESISTANCE_ERROR:  # these two are guesses, heeded only as warnings
            end[i] = max(now[i], 0.0)
        elif role == _VOLTAGE_ERROR:
            end[i] = sign * min(sign * now[i], 0.0)
    return model.h(end), model.limited(model.overpotential_v(end))


@part
def _try_current(
    cell: CellType, search: Search, cells: Cells, k: int, size_a: float
) -> tuple[float, float]:
    """The least headroom of any cell before its voltage limit, and the string's voltage."""
    least_v, string_v, sign, ocv = cell.settings.limit_v, 0.0, search.sign, cell.tables.ocv
    for n in range(cells.x.shape[1]):
        if not cells.fitted[k, n]:
            continue
        temperature_c = cells.temperature_c[k, n]
        voltage_v, load_v = end_voltage_v(cell, search, cells.x[k, n], size_a, temperature_c)
        soc, cautious_soc = search.end[SOC], search.end[SOC] - sign * cells.margin_soc[k, n]
        by_soc_v = sign * (read(ocv, soc, temperature_c) - read(ocv, cautious_soc, temperature_c))
        margin_v = cells.margin_v[k, n] + by_soc_v
        margin_v += cells.margin_share[k, n] * max(sign * load_v, 0.0)
        voltage_v = clip(voltage_v, 0.0, search.range_v)
        least_v = min(least_v, sign * (voltage_v - search.limit_v) - margin_v)
        string_v += voltage_v
    return max(least_v, -cell.settings.limit_v), string_v


@part
def _seek(cell: CellType, search: Search, cells: Cells, k: int) -> float:
    """Halve the square root of the current, which is finest at small limits; then interpolate."""
    safe, unsafe, short_v = 0.0, 1.0, -_try_current(cell, search, cells, k, search.top_a)[0]
    if short_v <= 0:
        return search.top_a
    spare_v = max(_try_current(cell, search, cells, k, 0.0)[0], 0.0)
    for _ in range(POWER_HALVINGS):
        middle = (safe + unsafe) / 2
        headroom_v = _try_current(cell, search, cells, k, search.top_a * middle**2)[0]
        if headroom_v > 0:
            safe, spare_v = middle, headroom_v
        else:
            unsafe, short_v = middle, -headroom_v
    along = spare_v / max(spare_v + short_v, MIN_HEADROOM_V)
    return search.top_a * (safe**2 + (unsafe**2 - safe**2) * along)


@kernel
def _find_limits(
    cell: CellType,
    search: Search,
    cells: Cells,
    caps: _Caps,
    kept: Floats,
    limit_a: Floats,
    power_w: Floats,
) -> None:
    """`kept` holds what the last search found: the current, and the string's voltage."""
    for k in range(len(limit_a)):
        if caps.due[k]:
            kept[0] = _seek(cell, search, cells, k)
        limit_a[k] = caps.share[k] * min(kept[0], caps.most_a[k])
        if caps.due[k]:
            kept[1] = _try_current(cell, search, cells, k, limit_a[k])[1]
        power_w[k] = limit_a[k] * kept[1]
