"""The default filter's states and noises, from `[sensors]`, `[charger]` and `[life_tuning]`."""

import math
from typing import Any, NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C, Grid
from bms_core.estimator.config import Config
from bms_core.estimator.states import (
    Role,
    State,
    mean_ocv_v,
    model_error,
    overpotential_limit_v,
    power_of_two_above,
)

_UNKNOWN_SOC_SIGMA = 0.3  # of a SOC that may be anywhere; a plain tuning may be wider still
_TYPICAL_SOC = 0.6
_WORST_SIGMAS = 2.0  # a datasheet's worst error, in standard deviations
_LEAST_OFFSET_C = 1e-4  # self-discharge alone looks like so much
_OFFSET_DRIFT_PER_SQRT_H = 0.02  # of the worst offset
_FADE_GROWTH = 0.15  # a cell that has lost capacity is likely to have lost more, or to do so
_MOST_BIAS_SIGMAS = 6.0  # or a bias learnt from a fault could hide a wrong SOC for weeks
_LASTING_TIME_S = 30 * 86400.0
_LEAST_POLARISATION = 2.8e-4  # of the OCV
_LEAST_NOISE = 3e-4  # of the OCV
MAX_GROWN = 0.1  # a state's walk grows with the state up to this
MAX_DOUBT_SOC = 0.25  # that a misfit can stand for
_DOUBT_TIME_S = 600.0  # over which SOC's sigma grows to that
_TYPICAL_SLOPE = 0.2  # of the OCV over the whole SOC, as a share of the OCV
_MIN_SLOPE_V = 0.02
# The OCV's slope must hold over so many sigmas of SOC, or a plateau's edge claims too much. Outside
# these SOCs the OCV is steep enough to be believed, and the chord shrinks to nothing.
_CHORD_SIGMAS, CHORD_SOCS, CHORD_FADE_SOC, LEAST_CHORD_SOC = 2.5, (0.03, 0.9), 0.05, 0.01
CHORD_FROM_SIGMA = 0.03  # only what sigma has above this counts
# A load may have ended just before a start. Near the upper voltage limit it cannot have been
# large, as a charge would have crossed the limit, and after a discharge the cell would be overfull.
UNSEEN_LOAD_C, _UNSEEN_PER_V_BELOW_LIMIT = 0.7, 0.25


class LifeTerms(NamedTuple):
    """What only the life filter has. For the others each is zero."""

    error_soc: float = 0.0
    error_hysteresis_share: float = 0.0
    resistance_sigma_per_v: float = 0.0  # of the model's error
    polarisation_gain: float = 0.0
    polarisation_share: float = 0.0
    overpotential_noise_gain: float = 0.0
    least_unseen_share: float = 0.0  # of the load before a start, even at the voltage limit
    unseen_per_v: float = 0.0  # below that limit
    max_voltage_v: float = 0.0
    chord_sigmas: float = 0.0
    misfit_limit: float = 0.0
    doubt_soc_per_v: float = 0.0  # of the misfit beyond its limit
    doubt_per_step: float = 0.0  # the share of that SOC's square that a step adds to the variance
    full_soc: float = 0.0  # at the end of a charge
    full_sigma: float = 0.0
    full_sigma_per_v: float = 0.0  # of the overpotential that is left then


def life_states(config: Config, cell: Cell) -> tuple[State, ...]:
    """SOC may leave 0 to 1 within a step, as the overshoot tells of the other states too."""
    life, limit_v = cell.life, overpotential_limit_v(cell)
    walk = _per_sqrt_soc(life.soc_noise_per_sqrt_cycle)
    sigma = min(cell.tuning.initial_soc_sigma, _UNKNOWN_SOC_SIGMA)
    soc = State("soc", Role.CHARGE, "", -0.25, 1.25, 1.0, sigma, **walk)
    hysteresis = [State("hysteresis", Role.HYSTERESIS, "", -1.0, 1.0, 2.0, 1.0)]
    volts = "V", -limit_v, limit_v, limit_v
    pairs = range(1, len(cell.impedance.rc) + 1)
    return (
        soc,
        _offset(config, cell),
        *_health(config, cell),
        *_model_errors(config, cell),
        *hysteresis * bool(cell.hysteresis),
        *(State(f"rc{number}", Role.RELAXATION, *volts, corrected=False) for number in pairs),
        State("misfit", Role.MISFIT, *volts, fade_time_s=life.misfit_time_s, corrected=False),
    )


def _per_sqrt_soc(per_sqrt_cycle: float) -> dict[str, Any]:
    return {"walk_per_sqrt_soc": per_sqrt_cycle / math.sqrt(2)}


def _cap(largest_sigma: float) -> float:
    return power_of_two_above(1.5 * largest_sigma)


def _offset(config: Config, cell: Cell) -> State:
    worst_a = max(config.current_offset_a, _LEAST_OFFSET_C * cell.capacity_ah)
    limit_a = min(max(10 * worst_a, cell.capacity_ah), 2000)
    walk_a = _OFFSET_DRIFT_PER_SQRT_H * worst_a * math.sqrt(config.filter_dt_s / 3600)
    spread = _cap(worst_a), worst_a / _WORST_SIGMAS, walk_a
    return State("current_bias", Role.SENSOR_BIAS, "A", -limit_a, limit_a, *spread)


def _health(config: Config, cell: Cell) -> tuple[State, State]:
    """A gain error of the current sensor cannot be told from a change of capacity."""
    life, role = cell.life, Role.PARAMETER
    sigma = math.hypot(life.capacity_sigma, config.sensors.current_gain_error / _WORST_SIGMAS)
    walk = _per_sqrt_soc(life.capacity_noise_per_sqrt_cycle)
    walk["walk_growth"] = _FADE_GROWTH
    capacity = State("capacity", role, "", -0.25, 1.5, _cap(max(sigma, 0.08)), sigma, **walk)
    sigma, walk = life.impedance_sigma, _per_sqrt_soc(life.impedance_noise_per_sqrt_cycle)
    return capacity, State("impedance", role, "", -0.75, 3.0, _cap(sigma), sigma, **walk)


def _model_errors(config: Config, cell: Cell) -> tuple[State, ...]:
    life, limit_v, ocv_v = cell.life, overpotential_limit_v(cell), mean_ocv_v(cell)
    error = model_error(config, cell)
    lasting_v = life.lasting_error_gain * error.at("voltage_v", _TYPICAL_SOC, ROOM_TEMPERATURE_C)
    lasting_v = np.hypot(config.sensors.voltage_offset_v / _WORST_SIGMAS, lasting_v)
    sigma_v = float(lasting_v.clip(1e-4, limit_v / 8))
    most_v = min(_MOST_BIAS_SIGMAS * sigma_v, limit_v / 4)
    bias = -most_v, most_v, _cap(sigma_v), sigma_v
    relative = life.resistance_error_gain * error.columns["voltage_v"].max() / ocv_v
    resistance = -1.0, 4.0, _cap(np.clip(relative, 0.01, 1.3))
    polarisation = -limit_v, limit_v, limit_v / 4, _LEAST_POLARISATION * ocv_v
    added, scaling = Role.VOLTAGE_ERROR, Role.RESISTANCE_ERROR
    return (
        State("voltage_bias", Role.SENSOR_BIAS, "V", *bias, fade_time_s=_LASTING_TIME_S),
        # It does not fade at rest, so it is held to four sigmas, or it could hide a wrong SOC.
        State("error", added, "", -4.0, 4.0, 2.0, 1.0, fade_soc=life.error_span_soc),
        State("resistance", scaling, "", *resistance, fade_time_s=life.resistance_time_s),
        State("polarisation", added, "V", *polarisation, fade_time_s=life.polarisation_time_s),
    )


def life_noise(config: Config, cell: Cell, impedance: Grid) -> Grid:
    """A plain filter's columns. The sensors' noise is per sample, and the model's is for 1 s."""
    life, sensors, dt_s = cell.life, config.sensors, config.filter_dt_s
    noise_a, noise_v = (
        each / math.sqrt(config.turn_steps)
        for each in (sensors.current_noise_a, sensors.voltage_noise_v)
    )
    count_noise = noise_a * dt_s / (3600 * cell.capacity_ah)
    drop_noise_v = noise_a * np.median(impedance.columns["r0_ohm"])
    least_v = _LEAST_NOISE * mean_ocv_v(cell) / math.sqrt(dt_s)
    columns = {
        "soc_noise": math.hypot(life.soc_noise_per_sqrt_h * math.sqrt(dt_s / 3600), count_noise),
        "rc_noise_v": 0.0,
        "voltage_noise_v": math.hypot(noise_v, drop_noise_v, least_v),
        "error_noise_gain": life.error_noise_gain / math.sqrt(dt_s),
        "error_state_gain": life.error_state_gain,
        "resistance_sigma": 0.0,
    }
    axes = np.array([0.5]), np.array([ROOM_TEMPERATURE_C])
    return Grid(*axes, {name: np.full((1, 1), value) for name, value in columns.items()})


def life_terms(config: Config, cell: Cell, ocv: Grid, full_soc: float, error: Grid) -> LifeTerms:
    life, ocv_v = cell.life, mean_ocv_v(cell)
    slope_v = max(float(ocv.at("slope_v", full_soc, ROOM_TEMPERATURE_C)), _MIN_SLOPE_V)
    # Below 100 %, the charger's SOC is only as good as the OCV that it is read from.
    unsure = float(error.at("voltage_v", full_soc, ROOM_TEMPERATURE_C)) / slope_v
    return LifeTerms(
        error_soc=life.error_soc,
        error_hysteresis_share=life.error_hysteresis_share,
        resistance_sigma_per_v=life.resistance_error_gain / ocv_v,
        polarisation_gain=life.polarisation_gain,
        polarisation_share=life.polarisation_share,
        overpotential_noise_gain=life.overpotential_noise_gain / math.sqrt(config.filter_dt_s),
        least_unseen_share=min(life.initial_load_c / UNSEEN_LOAD_C, 1.0),
        unseen_per_v=_UNSEEN_PER_V_BELOW_LIMIT,
        chord_sigmas=_CHORD_SIGMAS,
        max_voltage_v=cell.limits.max_voltage_v,
        misfit_limit=life.misfit_limit,
        doubt_soc_per_v=1 / (_TYPICAL_SLOPE * ocv_v),
        doubt_per_step=config.filter_dt_s / _DOUBT_TIME_S,
        full_soc=full_soc,
        full_sigma=life.full_sigma + min(unsure, 1 - full_soc),
        full_sigma_per_v=2 / slope_v,  # the ohmic half of it is gone once the current stops
    )
