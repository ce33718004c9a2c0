"""A `DiscreteModel` as the plain arrays and numbers that Numba can take."""

from typing import Any, NamedTuple

import numpy as np

from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import Guards
from bms_core.reference.lookup import Lookup, lookup
from bms_core.support.numeric import Floats, Ints

# Column positions, in the order that `discretise` makes them.
OCV, SLOPE = 0, 1
R0, R0_CHARGE_EXTRA, R_KINETIC, PAIR_R, PAIR_DECAY, PAIR_RATE = range(6)
PAIR_COLUMNS = 4
SOC_NOISE, RC_NOISE, VOLTAGE_NOISE, ERROR_NOISE_GAIN, ERROR_STATE_GAIN, RESISTANCE_SIGMA = range(6)


class Model(NamedTuple):
    """A field ending in `_at` is a position in the state vector, or -1."""

    ocv: Lookup
    inverse_ocv: Lookup
    impedance: Lookup
    hysteresis: Lookup
    error: Lookup
    noise: Lookup
    start: Lookup
    guards: Guards
    low: Floats
    high: Floats
    max_sigma: Floats
    max_sensitivity: Floats
    start_sigma: Floats
    walk_sigma: Floats
    split: int
    rc_pairs: int
    hysteresis_at: int
    error_at: int
    resistance_at: int
    current_bias_at: int
    voltage_bias_at: int
    capacity_at: int
    r0_at: int
    pair_r_at: Ints
    pair_tau_at: Ints
    dt_s: float
    soc_per_discharge_a: float
    soc_per_charge_a: float
    kinetic_current_a: float
    hysteresis_per_soc: float
    hysteresis_sigma: float
    error_decay: float
    error_time_s: float
    resistance_decay: float
    resistance_time_s: float
    slope_error: float
    innovation_limit_sigmas: float
    sleep_noise_per_sqrt_day: float
    anchor_noise_v: float
    sigma_spread: float
    centre_weight_extra: float
    every_steps: int
    square_root: bool
    r0_is_learnt_alone: bool
    coupled: bool  # whether one state drives another
    corrects: bool
    sensor_faults: bool
    timing: bool


class Work(NamedTuple):
    """The model's coefficients for one step, and room to compute in."""

    ocv: Floats
    impedance: Floats
    noise: Floats
    jacobian: Floats
    process_variance: Floats
    weights: Floats  # the voltage's derivative by each state
    cross: Floats
    change: Floats
    points_v: Floats
    root: Floats
    matrix: Floats


def pack(model: DiscreteModel) -> Model:
    config, pairs = model.config, range(1, model.rc_pairs + 1)
    fields: dict[str, Any] = {
        "pair_r_at": np.array([model.index(f"r{number}") for number in pairs]),
        "pair_tau_at": np.array([model.index(f"tau{number}") for number in pairs]),
        "dt_s": config.dt_s,
        "every_steps": config.adapt.every_steps,
        "coupled": config.bias.current or config.filter.startswith("joint"),
        "corrects": config.filter != "cc",
        "timing": config.firmware.timing,
        "sensor_faults": config.firmware.sensor_faults,
    }
    for name in set(Model._fields) - set(fields):
        if name.endswith("_at"):
            fields[name] = model.index(name.removesuffix("_at"))
        elif hasattr(model.states[0], name):
            fields[name] = np.array([getattr(state, name) for state in model.states], float)
        else:
            value = getattr(model if hasattr(model, name) else model.cell.tuning, name)
            fields[name] = lookup(value) if isinstance(value, Grid) else value
    return Model(**fields)


def new_work(model: Model) -> Work:
    n = len(model.low)
    columns = [table.values.shape[2] for table in (model.ocv, model.impedance, model.noise)]
    shapes = [*columns, (n, n), n, n, n, n, 2 * n + 1, (n, n), (n, 2 * n)]
    return Work(*map(np.zeros, shapes))
