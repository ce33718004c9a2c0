"""The gauge: the charge left until cut-off at the recent load and temperature, and what follows.

Charges are shares of a new cell's capacity, and currents are C-rates.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.gauge import (
    END_SOC,
    FAR_DRIFT_PER_S,
    FAR_SOC,
    FAR_WIDTH_SOC,
    FASTEST_PER_S,
    KNEE_SOC,
    KNEE_WIDTH_SOC,
    LEAST_MEAN_C,
    LEFT_PER_HEIGHT,
    LEFT_PER_SQUARED_HEIGHT,
    LOAD_SPAN_SOC,
    MAX_EMPTY_SHIFT_SOC,
    MAX_LATE_STEPS,
    MAX_LOAD_C,
    MAX_PACE,
    MAX_TIME_S,
    MEAN_CURRENT_TIME_S,
    MIN_FULL_SOC,
    REST_DEADBAND_SOC,
    REST_DRIFT_PER_S,
    START_LOAD_C,
    USUAL_LOAD_WIDTH_C,
)
from bms_core.estimator.guards import MAX_INPUT, MIN_USABLE_WINDOW, Guards
from bms_core.estimator.status import ABSENT, VOLTAGE_FAULTS, Status
from bms_core.reference.filter.matrices import clip
from bms_core.reference.cell.model import SOC
from bms_core.reference.supervisor.history import History
from bms_core.reference.supervisor.sensors import Charge, Readings
from bms_core.reference.cell.tables import Table, read, table_of
from bms_core.support.compiled import inlined, kernel, record
from bms_core.support.numeric import Floats


class _Memory:
    shown: float  # negative until something is shown
    load_c: float
    mean_c: float
    empty_shift: float  # how much sooner than in the table the cell was last seen to empty
    full_soc: float  # where the last charge ended
    cycles: float
    peak_uv: int  # of this charge
    peak_ua: int
    taper_steps: int


class _Constants(NamedTuple):
    guards: Guards
    dt_s: float
    capacity_ah: float
    min_voltage_v: float
    span_v: float
    empty_soc: Table
    cv_soc: Table
    cv_s: Table


class _String(NamedTuple):
    """The extremes over the cells that are present, by [step]."""

    soc: Floats  # these two by [step, cell]; SOC is NaN for a cell that is not present
    health: Floats
    current_ua: Floats
    elapsed_s: Floats
    lowest_soc: Floats
    highest_soc: Floats
    coldest_c: Floats
    resistance_factor: Floats
    lowest_uv: Floats
    highest_uv: Floats  # 0 if no voltage can be read
    told_full: Floats
    jumps: Floats  # the display does, for a cell that has started again


class Gauge:
    def __init__(self, model: DiscreteModel) -> None:
        self._model, limits = model, model.cell.limits
        self._memory = record(_Memory, shown=-1.0, load_c=START_LOAD_C, full_soc=model.full_soc)
        self._constants = _Constants(
            model.guards,
            model.config.dt_s,
            model.cell.capacity_ah,
            limits.min_voltage_v,
            limits.max_voltage_v - limits.min_voltage_v,
            *(table_of(model.gauge, [name]) for name in _Constants._fields[-3:]),
        )

    def run(self, found: Outputs, cells: History, readings: Readings) -> Outputs:
        out = np.empty((len(readings.late_s), 6))
        _follow(self._constants, self._string(found, cells, readings), self._memory, out)
        shown, held, window, to_empty_s, to_full_s, cycles = out.T
        return {
            "display_soc": shown,
            "remaining_ah": np.minimum(held * self._model.cell.capacity_ah, MAX_INPUT),
            "full_ah": np.minimum(window * self._model.cell.capacity_ah, MAX_INPUT),
            "time_to_empty_s": np.rint(to_empty_s).astype(np.int64),
            "time_to_full_s": np.rint(to_full_s).astype(np.int64),
            "cycle_count": cycles.astype(np.int64),
        }

    def _string(self, found: Outputs, cells: History, readings: Readings) -> _String:
        status, soc, dt_s = readings.status, cells.x[:, :, SOC], self._model.config.dt_s
        present = status & ABSENT == 0
        read_well = present & (status & (VOLTAGE_FAULTS | Status.VOLTAGE_SPIKE) == 0)
        learnt = [at for name in ("impedance", "r0") if (at := self._model.index(name)) >= 0]
        factor = 1 + cells.x[:, :, learnt].sum(axis=2)
        voltage_uv = np.rint(readings.voltage_v * 1e6)
        return _String(
            soc=np.where(present, soc, np.nan),
            health=np.ones(soc.shape) * found.get("soh_capacity", 1.0),
            current_ua=np.rint(readings.string_current_a * 1e6),
            elapsed_s=dt_s + np.minimum(readings.late_s, MAX_LATE_STEPS * dt_s),
            lowest_soc=soc.min(axis=1, where=present, initial=1.0),
            highest_soc=soc.max(axis=1, where=present, initial=0.0),
            coldest_c=readings.temperature_c.min(axis=1, where=present, initial=200.0),
            resistance_factor=factor.max(axis=1, where=present, initial=0.0),
            lowest_uv=voltage_uv.min(axis=1, where=read_well, initial=np.inf),
            highest_uv=voltage_uv.max(axis=1, where=read_well, initial=0.0),
            told_full=(present & (readings.charge == Charge.COMPLETE)).any(axis=1).astype(float),
            jumps=((status & Status.RESTARTED).any(axis=1) | ~present.any(axis=1)).astype(float),
        )


@inlined
def _has_tapered(guards: Guards, memory: _Memory, current_ua: float, highest_uv: float) -> bool:
    """At the charger's voltage; or near it, if the voltage held while the current halved."""
    charging = current_ua < -guards.stopped_ua
    memory.peak_uv = max(memory.peak_uv, int(highest_uv)) if charging else 0
    memory.peak_ua = max(memory.peak_ua, int(-current_ua)) if charging else 0
    held = highest_uv >= max(memory.peak_uv - guards.held_uv, guards.near_full_uv)
    at_top = highest_uv >= guards.full_uv or (held and -current_ua <= memory.peak_ua // 2)
    tapering = charging and -current_ua <= guards.taper_ua and at_top
    memory.taper_steps = min(memory.taper_steps + 1, guards.gauge_taper_steps) if tapering else 0
    return memory.taper_steps == guards.gauge_taper_steps


@inlined
def _learn_empty(memory: _Memory, over_table: float, height: float, weight: float) -> None:
    """Keep what is left between the least and the most that the voltage's height allows."""
    highest = over_table - LEFT_PER_HEIGHT * height
    shift = clip(memory.empty_shift, highest - LEFT_PER_SQUARED_HEIGHT * height**2, highest)
    shift = clip(shift, -MAX_EMPTY_SHIFT_SOC, MAX_EMPTY_SHIFT_SOC)
    memory.empty_shift += weight * (shift - memory.empty_shift)


@inlined
def _held_and_room(string: _String, k: int, empty: float, full: float) -> tuple[float, float]:
    """What the string can give until a cell is empty, and take until one is full."""
    held = room = math.inf
    for n in range(string.soc.shape[1]):
        soc, health = string.soc[k, n], string.health[k, n]
        if not math.isnan(soc):
            held, room = min(held, (soc - empty) * health), min(room, (full - soc) * health)
    return (0.0, 0.0) if math.isinf(held) else (held, max(room, 0.0))


@inlined
def _display_move(
    shown: float, held: float, room: float, drawn: float, knee: float, dt_s: float
) -> float:
    """With the charge, at the pace that takes the display to an end when the string gets there."""
    if drawn > 0:
        move = (shown + END_SOC) * drawn / (held + END_SOC)
        return -min(move, MAX_PACE * drawn + knee * FASTEST_PER_S * dt_s)
    return (1 - shown + END_SOC) * -drawn / (room + END_SOC)


@inlined
def _display_drift(shown: float, target: float, unloaded: float, rests: bool) -> float:
    """Per second. Under load it takes a large gap, as a cold cell's target swings widely."""
    up = clip((target - shown - FAR_SOC) / FAR_WIDTH_SOC, 0.0, 1.0)
    down = clip((shown - unloaded - FAR_SOC) / FAR_WIDTH_SOC, 0.0, 1.0)
    gap = (target - shown) / REST_DEADBAND_SOC
    beyond = clip(gap, -2.0, 2.0) - clip(gap, -1.0, 1.0)
    return FAR_DRIFT_PER_S * (up - down) + REST_DRIFT_PER_S * beyond * rests


@kernel
def _follow(constants: _Constants, string: _String, memory: _Memory, out: Floats) -> None:
    guards, dt_s, ua_per_c = constants.guards, constants.dt_s, constants.capacity_ah * 1e6
    fastest = FASTEST_PER_S * dt_s
    for k in range(len(out)):
        current_ua, lowest_soc = string.current_ua[k], string.lowest_soc[k]
        coldest_c, factor = string.coldest_c[k], string.resistance_factor[k]
        rests = abs(current_ua) <= guards.stopped_ua
        rate_c = 0.0 if rests else current_ua / ua_per_c
        drawn = clip(rate_c * string.elapsed_s[k] / 3600, -1.0, 1.0)
        memory.cycles += max(drawn, 0.0)
        memory.mean_c += -math.expm1(-dt_s / MEAN_CURRENT_TIME_S) * (rate_c - memory.mean_c)
        share = clip(drawn / LOAD_SPAN_SOC, 0.0, 1.0)
        memory.load_c += share * (min(rate_c, MAX_LOAD_C) - memory.load_c)

        # A higher resistance acts as a higher load.
        table_soc = read(constants.empty_soc, memory.load_c * factor, coldest_c)
        knee = clip((KNEE_SOC - lowest_soc) / KNEE_WIDTH_SOC, 0.0, 1.0)
        if rate_c > 0 and string.highest_uv[k] > 0:
            height = (string.lowest_uv[k] / 1e6 - constants.min_voltage_v) / constants.span_v
            usual = clip((2 * memory.load_c - rate_c) / USUAL_LOAD_WIDTH_C, 0.0, 1.0)
            _learn_empty(memory, lowest_soc - table_soc, clip(height, 0.0, 1.0), knee * usual)
        is_full = _has_tapered(guards, memory, current_ua, string.highest_uv[k])
        is_full |= string.told_full[k] > 0
        memory.full_soc = max(string.highest_soc[k], MIN_FULL_SOC if is_full else memory.full_soc)
        empty_soc = clip(table_soc + memory.empty_shift, 0.0, 1.0)
        held, room = _held_and_room(string, k, empty_soc, memory.full_soc)
        window = max(held + room, 0.0)
        held = max(held, 0.0)
        target = min(held / max(window, MIN_USABLE_WINDOW), 1.0)

        if memory.shown < 0 or string.jumps[k]:
            memory.shown = target
        move = _display_move(memory.shown, held, room, drawn, knee, dt_s)
        move += dt_s * _display_drift(memory.shown, target, max(lowest_soc, target), rests)
        move = fastest if is_full else clip(move, -fastest, fastest)
        memory.shown = clip(memory.shown + move, 0.0, 1.0)

        least_c, size_c = max(guards.stopped_ua / ua_per_c, LEAST_MEAN_C), abs(memory.mean_c)
        to_empty_s = to_full_s = -1.0
        if memory.mean_c > least_c:
            to_empty_s = min(3600 * held / size_c, MAX_TIME_S)
        elif memory.mean_c < -least_c:
            in_cv = max(memory.full_soc - read(constants.cv_soc, size_c * factor, coldest_c), 0.0)
            to_full_s = min(3600 * max(room - in_cv, 0.0) / size_c, MAX_TIME_S)
            to_full_s += read(constants.cv_s, size_c * factor, coldest_c)
        to_full_s = 0.0 if is_full else to_full_s
        out[k, 0], out[k, 1], out[k, 2] = memory.shown, held, window
        out[k, 3], out[k, 4], out[k, 5] = to_empty_s, to_full_s, memory.cycles
